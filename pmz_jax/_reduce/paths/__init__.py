"""Building a surrogate that keeps the paths of an ODE, to a tolerance."""
