"""The law of a start, given measurements."""
