"""Closures that are regressed on the resolved variables, and their surrogates."""
