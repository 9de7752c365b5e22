"""Model predictive controllers."""
