"""Conditional means, baselines and diagnostics."""
