"""One step of a solver, and the control of its error."""
