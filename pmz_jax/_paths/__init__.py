"""Solving a system from a batch of starts."""
