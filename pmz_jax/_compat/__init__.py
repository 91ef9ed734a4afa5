"""What depends on the internals of JAX, XLA, equinox or diffrax, and all threads."""
