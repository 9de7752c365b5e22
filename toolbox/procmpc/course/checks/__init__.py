"""The exercise checks: ``ch01`` for chapter 1 and so on, each imported at its first use."""
