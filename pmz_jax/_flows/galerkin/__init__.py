"""The Galerkin flow: one polynomial chaos expansion for each part of the start."""
