"""Statistics of a question's paths that are taken on the host, by sorting."""

import numpy as np
from jaxtyping import ArrayLike, Float

from .._laws.statistics.histogram import error_scale, table_scores

Ordered = Float[np.ndarray, "times m paths"]
"""The values of equally likely paths, sorted at each time."""


def ordered(ys: Float[ArrayLike, "paths times m"]) -> Ordered:
    ys = np.asarray(ys)
    found = np.empty((*ys.shape[1:], len(ys)), ys.dtype)
    for first in range(0, len(ys), 512):  # A piece that fits the cache turns faster.
        found[..., first : first + 512] = np.moveaxis(ys[first : first + 512], 0, -1)
    found.sort()
    return found


def scale_of(values: Ordered) -> Float[np.ndarray, "times m"]:
    """What a distance between two laws is divided by."""
    stride = max(values.shape[-1] >> 14, 1)
    few = values[..., stride // 2 :: stride]
    means, stds = few.mean(-1, dtype=float), few.std(-1, dtype=float)
    return error_scale(means.astype(values.dtype), stds.astype(values.dtype))


def largest_distance(values: Ordered, true: Ordered, scale: np.ndarray) -> float:
    """The largest Wasserstein-1 distance, in units of `scale`.

    The number of paths in `true` must be a multiple of that in `values`.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        copies = np.repeat(values, true.shape[-1] // values.shape[-1], axis=-1)
        gaps = np.abs(np.subtract(copies, true, out=copies), out=copies).mean(-1)
    gaps = np.where(np.isfinite(gaps), gaps, np.inf).astype(float)
    return float(np.divide(gaps, scale, out=np.zeros_like(gaps), where=scale > 0).max())


def describe(
    ys: Float[np.ndarray, "paths times m"],
    weights: Float[np.ndarray, " paths"],
    intervals: int,
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "times m scores"], np.ndarray]:
    """The mean, the spread, the `quantile_table` and the two extremes."""
    from scipy.special import ndtr, ndtri  # Slow to import.

    ys, weights = ys[weights > 0], weights[weights > 0].astype(float)
    weights = weights / weights.sum()
    if equal := np.ptp(weights) == 0:
        values, mass = ordered(ys), weights
    else:
        turned = np.moveaxis(ys, 0, -1)
        order = np.argsort(turned)
        values, mass = np.take_along_axis(turned, order, -1), weights[order]
    middle = values[..., len(weights) // 2, None].astype(float)
    gaps = values - middle
    shift = np.vecdot(gaps, mass)
    gaps -= shift[..., None]
    z = table_scores(intervals)

    def lower_half(gaps: np.ndarray, mass: np.ndarray) -> np.ndarray:
        # Past the last four paths, the quantiles continue like a normal tail.
        edge = ndtri(np.clip(4 * mass[0], 1e-12, 0.02))
        levels = ndtr(np.append(np.maximum(z, edge), edge + 0.5))
        below = even if equal else np.cumsum(mass) - mass / 2
        found = np.interp(levels, below, gaps)
        return found[:-1] + 2 * (found[-1] - found[0]) * np.minimum(z - edge, 0)

    even = np.cumsum(weights) - weights / 2
    table = np.empty((*values.shape[:-1], len(z)))
    for place in np.ndindex(values.shape[:-1]):
        own = mass if equal else mass[place]
        low, high = (
            lower_half(gaps[place], own),
            lower_half(-gaps[place][::-1], own[::-1]),
        )
        table[place] = np.where(z <= 0, low, -high[::-1])
    extremes = gaps[..., [0, -1]]
    return (
        middle[..., 0] + shift,
        np.sqrt(np.vecdot(gaps * gaps, mass)),
        table,
        extremes,
    )
