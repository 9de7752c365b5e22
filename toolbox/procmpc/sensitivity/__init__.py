"""KKT systems, the parametric update, and advanced-step control."""
