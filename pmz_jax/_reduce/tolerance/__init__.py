"""Refining a surrogate until its law is within a tolerance."""
