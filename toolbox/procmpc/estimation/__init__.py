"""State estimation, and the corrections that make NMPC offset-free."""
