"""Orthonormal families, index sets and quadrature rules."""
