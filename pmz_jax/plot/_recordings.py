"""Plots that compare a recording with its surrogate."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from .._core.inputs import check_type
from .._core.names import as_variable, label_of
from .._core.transforms import compiled
from .._flows.base import Run
from .._recordings.fitting.moments import spread_rows
from .._recordings.frames import Frames
from .._recordings.report import RecordingReport
from .._surrogates.surrogate import Surrogate
from ._axes import axes_for, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_SOURCES = ("recording", "surrogate")


def _read(report: RecordingReport, variable: int | str) -> tuple[int, str]:
    check_type(
        "report",
        report,
        RecordingReport,
        "the result of `diagnose` for a long recording",
    )
    index = as_variable("variable", variable, report.samples.shape[2], report.labels)
    return index, label_of(report.labels, index)


def _edges(values: np.ndarray) -> np.ndarray:
    return np.histogram_bin_edges(
        values, _BINS, tuple(np.nanquantile(values, [2e-4, 1 - 2e-4]))
    )


def _binned(x: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of `values` in each bin that holds a few."""
    counts, sums = (
        np.histogram(x, edges, weights=w)[0] for w in (None, values.astype(float))
    )
    return np.where(counts > 8, sums / np.maximum(counts, 1), np.nan)


def histogram(
    report: RecordingReport, variable: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The density of one variable in a recording, and under its surrogate.

    Args:
        report: From `diagnose`, for a long recording.
        variable: An index or a name.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        ```py
        pmz.plot.histogram(pmz.diagnose(flow, surrogate, key=key))
        ```
    """
    (index, name), ax = _read(report, variable), axes_for(ax)
    samples = np.asarray(report.samples[..., index])
    for values, source in zip(samples, _SOURCES, strict=True):
        density, edges = np.histogram(values, _edges(samples), density=True)
        ax.stairs(
            density, edges, label=source, fill=source == "recording", alpha=0.6, lw=1.5
        )
    return finish(ax, name, "density")


def free_energy(
    report: RecordingReport, variable: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """Minus the logarithm of the `histogram`, from its lowest point.

    Args:
        report: From `diagnose`, for a long recording.
        variable: An index or a name.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        ```py
        pmz.plot.free_energy(pmz.diagnose(flow, surrogate, key=key))
        ```
    """
    (index, name), ax = _read(report, variable), axes_for(ax)
    samples = np.asarray(report.samples[..., index])
    edges = _edges(samples)
    counts = np.array([np.histogram(values, edges)[0] for values in samples])
    energies = -np.log(np.where(counts > 2, counts, np.nan) / counts[0].max())
    for energy, source, style in zip(energies, _SOURCES, "o-", strict=True):
        ax.plot((edges[1:] + edges[:-1]) / 2, energy, style, ms=3, label=source)
    return finish(ax, name, "free energy / kT")


def diffusion(
    report: RecordingReport, variable: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The surrogate's diffusion coefficient, half its variance rate, along a variable.

    Args:
        report: From `diagnose`, for a long recording.
        variable: An index or a name. Any others are averaged over.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        ```py
        pmz.plot.diffusion(pmz.diagnose(flow, surrogate, key=key))
        ```
    """
    (index, name), ax = _read(report, variable), axes_for(ax)
    x = np.asarray(report.samples[0, :, index])
    values = np.asarray(report.diffusion[:, index])
    edges = _edges(x)
    profile = _binned(x, values, edges)
    ax.plot((edges[1:] + edges[:-1]) / 2, profile, "C1", label="surrogate")
    ax.set_ylim(0, 1.15 * np.nanmax(profile, initial=0) or 1)
    return finish(ax, name, "diffusion coefficient")


def autocorrelation(
    report: RecordingReport, variable: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The autocorrelation of a recording and of its surrogate, with the sampling error.

    Args:
        report: From `diagnose`, for a long recording.
        variable: An index or a name.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        ```py
        pmz.plot.autocorrelation(pmz.diagnose(flow, surrogate, key=key))
        ```
    """
    (index, name), ax = _read(report, variable), axes_for(ax)
    curves = np.asarray(report.autocorrelations[..., index])
    band = 2 * np.asarray(report.stderr[:, index])
    for curve, source, style in zip(curves, _SOURCES, "o-", strict=True):
        ax.plot(report.lags, curve, style, ms=3, label=source)
    ax.fill_between(
        report.lags,
        curves[0] - band,
        curves[0] + band,
        color="C0",
        alpha=0.2,
        lw=0,
        label="two standard errors",
    )
    return finish(ax, "lag", f"autocorrelation of {name}")


def timescales(
    report: RecordingReport, variable: int | str = 0, *, ax: "Axes | None" = None
) -> "Axes":
    """The time scale that the autocorrelation implies at each lag.

    Args:
        report: From `diagnose`, for a long recording.
        variable: An index or a name.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        ```py
        pmz.plot.timescales(pmz.diagnose(flow, surrogate, key=key))
        ```
    """
    (index, name), ax = _read(report, variable), axes_for(ax)
    for times, source, style in zip(
        report.timescales[..., index], _SOURCES, "o-", strict=True
    ):
        ax.semilogx(report.lags, times, style, ms=3, label=source)
    ax.set_ylim(bottom=0)
    return finish(ax, "lag", f"time scale of {name}")


def pooled_density(runs: list[Run], index: int, name: str, ax: "Axes") -> "Axes":
    values = np.concatenate([run.xs[:, index] for run in runs])
    edges = _edges(values)
    ax.stairs(
        np.histogram(values, edges, density=True)[0],
        edges,
        fill=True,
        color="0.8",
        label="all frames",
    )
    for k, part in enumerate(np.array_split(values, min(4, len(values))), 1):
        ax.stairs(
            np.histogram(part, edges)[0] / len(part) / np.diff(edges),
            edges,
            label=f"quarter {k}",
        )
    return finish(ax, name, "density")


@compiled
def _drifts(
    frames: Frames, surrogate: Surrogate, rows: np.ndarray
) -> tuple[Array, Array]:
    return frames.changes(), jax.vmap(lambda y: surrogate.drift(0, y))(frames.ys[rows])


def binned_drift(
    frames: Frames, surrogate: Surrogate, index: int, ax: "Axes"
) -> "Axes":
    steps, x = np.asarray(frames.steps), np.asarray(frames.ys[:, index])
    rows, inner, edges = spread_rows(len(x), 2**15), steps > 0, _edges(x)
    changes, fitted = (
        np.asarray(a)[:, index] for a in _drifts(frames, surrogate, rows)
    )
    middles = (edges[1:] + edges[:-1]) / 2
    seen = _binned(x[inner], changes[inner] / steps[inner], edges)
    ax.plot(middles, seen, "o", ms=3, label="mean increment, over its step")
    ax.plot(middles, _binned(x[rows], fitted, edges), label="closure")
    return finish(ax, label_of(surrogate.labels, index, "resolved variable"), "drift")
