"""The law of a function of the state, tabulated against the given starts."""
