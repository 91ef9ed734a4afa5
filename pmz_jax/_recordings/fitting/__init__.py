"""Stationary surrogates of recordings that came without a model."""
