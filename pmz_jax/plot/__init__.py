"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from ._inference import calibration, estimate, sensitivity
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
from ._surrogates import surrogate

__all__ = [
    "autocorrelation",
    "calibration",
    "closure",
    "density",
    "diffusion",
    "equilibrium",
    "estimate",
    "forecast",
    "free_energy",
    "histogram",
    "marginals",
    "paths",
    "probability",
    "report",
    "sensitivity",
    "surrogate",
    "timescales",
]
