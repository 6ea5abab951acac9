"""An experiment's settings, checked once, and the floor that they assume of the bandit."""
