"""The surrogate that maps a start of an ODE to its path."""
