"""The functions that a closure combines, and its tables."""
