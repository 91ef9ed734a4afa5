"""The calls that build a surrogate, refine it to a tolerance, and examine it."""
