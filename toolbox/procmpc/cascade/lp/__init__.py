"""The machinery under `TargetLP`: its solvers, its results and its sensitivity."""
