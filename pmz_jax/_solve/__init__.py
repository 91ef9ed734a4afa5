"""The driver, and the loops, solvers and noise with which it solves paths."""
