"""The layer that turns normal scores into observed paths, for every question."""
