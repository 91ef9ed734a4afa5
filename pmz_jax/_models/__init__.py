"""Ordinary and stochastic differential equations."""
