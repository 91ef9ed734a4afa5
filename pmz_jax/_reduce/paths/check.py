"""Measuring a map on fresh paths, at its snapshots and between them."""

import numpy as np
from jaxtyping import Float

from ..._core.inputs import Numbers
from ..._core.numerics.linalg import ratio
from ..._core.results import as_result
from ..._laws.statistics.ordered import largest_distance, ordered, scale_of
from ..._surrogates.path_error import path_scale
from ..._surrogates.paths.cover import Cover
from ..._surrogates.paths.map import PathMap
from ..._surrogates.paths.surrogate import Accuracy
from .examples import Batch, Source

# A few paths carry much of a mean square, so this many standard errors are added to it.
_CONFIDENCE = 2.5
_SHOWN = 5  # The ordinary paths that are kept for a plot.
# Starts are grouped by their distance, up to these shares of the law's.
_SHELLS = (0, 0.5, 0.8, 0.95, 0.99)


def relative_errors(
    gaps: Float[np.ndarray, "paths times m"], scale: Numbers
) -> Float[np.ndarray, "times m"]:
    """A bound on the root mean square of the `gaps`, in units of `scale`."""
    squares = np.minimum(np.abs(ratio(gaps, scale)), 1e9) ** 2
    squares = np.where(np.isfinite(gaps), squares, 1e18)
    return np.sqrt(squares.mean(0) + _CONFIDENCE * squares.std(0) / len(gaps) ** 0.5)


def measure(
    path_map: PathMap,
    cover: Cover,
    source: Source,
    fresh: Batch,
    floor: Float[np.ndarray, "times m"],
    tolerance: float,
    reaches: bool,
) -> Accuracy:
    """The accuracy of a map, as NumPy arrays.

    Args:
        path_map: The map, on the host.
        cover: The starts that it has learned from.
        source: What `fresh` came from.
        fresh: Paths that it has not learned from.
        floor: The error of those paths themselves.
        tolerance: It decides the horizon.
        reaches: Whether far starts count too, in their own standard deviations.
    """
    times, far, dtype = source.times.solved(), fresh.far, fresh.x.dtype
    ys, true = np.asarray(path_map(times, fresh.x)), fresh.plain().ys
    gaps, scale = ys - fresh.ys, path_scale(true)
    errors = np.hypot(relative_errors(gaps[~far], scale), ratio(floor, scale))
    worst = errors.max(1)
    if reaches and far.sum() > 1:
        wide = np.maximum(path_scale(fresh.ys[far]), scale)
        worst = np.maximum(worst, relative_errors(gaps[far], wide).max(1))
    held = np.logical_and.accumulate(worst <= tolerance).sum()
    sizes = np.sqrt(np.mean(ratio(gaps, errors * scale).astype(float) ** 2, (1, 2)))
    distances = np.asarray(cover.distance(path_map.encoder(fresh.x)))
    # Each snapshot takes the largest error of itself and the checks beside it.
    padded = np.pad(errors, ((1, 1), (0, 0)), "edge")
    beside = np.maximum(np.maximum(padded[:-2], padded[2:]), errors)[::2]
    beside[0] = errors[0]
    rows = [*np.flatnonzero(~far)[:_SHOWN], np.argmax(np.where(far, -1, sizes))]
    sorted_true = ordered(true)
    growth = _growth(distances, sizes, far)
    local = np.interp(distances, *growth)[:, None, None] * errors * scale
    # The error at a single start has a heavier tail than a normal law's.
    tail = np.quantile(np.abs(ratio(gaps, local))[~far][:, ::4], 0.995, axis=0).max()
    figures = (
        worst.max(),
        largest_distance(ordered(ys[~far]), sorted_true, scale_of(sorted_true)),
        times[max(held - 1, 0)],
        beside * scale[::2],
        scale[::2],
        growth,
        max(tail, 2.8),
        fresh.x[rows],
        fresh.ys[rows, ::2],
    )
    arrays: list[Numbers] = [np.asarray(x, dtype) for x in figures]
    return Accuracy(*arrays, result=as_result(source.failure))


def _growth(distances: np.ndarray, sizes: np.ndarray, far: np.ndarray) -> np.ndarray:
    """A table of the typical size of an error against the distance of its start."""
    shells = np.searchsorted(np.quantile(distances[~far], _SHELLS[1:]), distances)
    used = [shells == k for k in np.unique(shells)]
    knots = [distances[rows].mean() for rows in used]
    factors = np.maximum.accumulate([np.sqrt(np.mean(sizes[x] ** 2)) for x in used])
    # The stated errors are bounds, so the factors must average one over the law.
    mean = np.sqrt(np.mean(np.interp(distances[~far], knots, factors) ** 2))
    factors = factors / mean if mean > 0 else np.ones(len(knots))
    # Nothing is known beyond the last shell, so the error is taken to grow steeply.
    return np.array([[*knots, 2 * knots[-1] + 1], [*factors, 30 * factors[-1]]])
