"""The law of the full state as it evolves."""
