"""Equilibria and passage times, from the generator of a system on a grid."""
