"""Recorded data: reading it, fitting a model to it, and reporting on the fit."""
