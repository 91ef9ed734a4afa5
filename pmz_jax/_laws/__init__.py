"""Probability laws on the state."""
