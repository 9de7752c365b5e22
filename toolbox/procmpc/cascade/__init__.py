"""LP-MPC: linear models, linear MPC, the target LP above it, and where the pair settles."""
