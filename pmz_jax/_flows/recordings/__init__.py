"""Flows that come from data."""
