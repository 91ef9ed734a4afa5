"""Factorisations, splines and interpolation."""
