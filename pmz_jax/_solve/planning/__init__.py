"""The solver options, and the times that steps land on."""
