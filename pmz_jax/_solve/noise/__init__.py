"""The Wiener increments of a batch of paths."""
