"""The probability of a rare event in the full model."""
