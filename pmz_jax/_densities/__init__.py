"""Laws on a grid: in time, in equilibrium, and until a first passage."""
