"""The loop that refines an answer to a tolerance, and a folder for each question."""
