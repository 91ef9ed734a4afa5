"""How far a surrogate's paths are from the model's, in NumPy or under a trace.

Both samples have the shape `(paths, times, m)`, and the same start in each row.
"""

import math

import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Numbers, namespace
from .._core.numerics.linalg import epsilon, ratio, root

TRUSTED_PATHS = 0.1
"""The `path_error` above which a surrogate of the law is doubted about paths."""

_LEAST_SPREAD = 0.05  # A standard deviation counts as at least this share of its peak.
_GROUPS = 4  # Noisy paths are compared within this many groups of similar starts.


def path_scale(
    true: Numbers, weights: Numbers | None = None
) -> Float[Array, "times m"]:
    """The unit of a path's error: the standard deviation at each time, with a floor.

    A variable that has no spread at any time is judged by its size.
    """
    xp = namespace(true, weights)
    gaps = true - true[0]
    mean = xp.average(gaps, 0, weights)
    std, size = _root_mean_square(gaps - mean, weights), xp.abs(true[0] + mean).max(0)
    peak = xp.where(std.max(0) > 4 * epsilon(true) * size, std.max(0), 20 * size)
    return xp.maximum(std, _LEAST_SPREAD * peak)


def _root_mean_square(x: Numbers, weights: Numbers | None) -> Array:
    xp = namespace(x, weights)
    top = xp.abs(x).max(0)  # Dividing by it keeps the squares within float32's range.
    return top * root(xp.average(ratio(x, top) ** 2, 0, weights))


def path_distance(ys: Numbers, true: Numbers, weights: Numbers | None = None) -> Array:
    """The largest root mean square distance between paths without noise."""
    xp, scale = namespace(ys, true, weights), path_scale(true, weights)
    error = ratio(_root_mean_square(ys - true, weights), scale).max()
    return xp.where(xp.isfinite(ys).all(), error, np.inf)


def summary_distance(ys: Numbers, true: Numbers, distinct: Numbers) -> Array:
    """The largest Wasserstein-1 distance among summaries of whole noisy paths.

    It is averaged over groups of similar starts, so it sees how the summaries depend on
    the start. The error of sampling is taken off in quadrature. `distinct` is the
    number of different paths in `true`.
    """
    xp, size = namespace(ys, true, distinct), len(ys) // _GROUPS
    order = xp.argsort(true[: _GROUPS * size, 0, 0])
    both = xp.stack([_summaries(ys), _summaries(true)])[:, order]
    scale = xp.maximum(both[1].std(0), _LEAST_SPREAD * path_scale(true).max(0))
    ours, theirs = xp.sort(both.reshape(2, _GROUPS, size, *both.shape[2:]), 2)
    gap = xp.abs(ours - theirs).mean((0, 1))
    # An empirical distribution function has a normal error of variance F (1 - F) / n.
    below = (np.arange(1, size) / size)[:, None, None]
    width = (np.sqrt(below * (1 - below)) * xp.diff(theirs, axis=1)).sum(1).mean(0)
    variance = 2 / math.pi * (1 / size + _GROUPS / xp.minimum(distinct, len(ys)))
    error = root(
        xp.maximum(ratio(gap, scale) ** 2 - variance * ratio(width, scale) ** 2, 0)
    )
    return xp.where(xp.isfinite(ys).all(), error.max(), np.inf)


def _summaries(ys: Numbers) -> Float[Array, "paths summaries m"]:
    """Some values, increments over lags that double, the extremes and the mean."""
    xp, last = namespace(ys), ys.shape[1] - 1
    lags = 2 ** np.arange(last.bit_length())
    values = ys[:, np.array([last // 8, last // 2, last])]
    whole = xp.stack([ys.max(1), ys.min(1), ys.mean(1)], 1)
    return xp.concatenate([values, ys[:, -1:] - ys[:, last - lags], whole], 1)
