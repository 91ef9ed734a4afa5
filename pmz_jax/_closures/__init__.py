"""Regressing the dynamics on the resolved variables."""
