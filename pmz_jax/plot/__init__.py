"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from ._recordings import autocorrelation, diffusion, free_energy, histogram, timescales
from ._results import (
    closure,
    density,
    equilibrium,
    forecast,
    marginals,
    paths,
    probability,
    report,
)

__all__ = [
    "autocorrelation",
    "closure",
    "density",
    "diffusion",
    "equilibrium",
    "forecast",
    "free_energy",
    "histogram",
    "marginals",
    "paths",
    "probability",
    "report",
    "timescales",
]
