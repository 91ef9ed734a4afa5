"""Means over paths, with their errors."""
