"""Results, input checks and the numerical helpers that every layer shares."""
