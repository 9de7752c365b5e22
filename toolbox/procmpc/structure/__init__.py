"""How inputs reach an economic cost, and which of them an economic MPC should move."""
