"""Which inputs make an output uncertain."""
