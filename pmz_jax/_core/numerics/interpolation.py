"""Lagrange interpolation between snapshots, in JAX or in NumPy."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..inputs import array_module
from .linalg import clip, safe_divide

T = TypeVar("T")


class Stencil(NamedTuple):
    """The Lagrange `rows` and `weights` at a time, and the two rows that bracket it."""

    rows: Int[Array, "*times points"]
    weights: Float[Array, "*times points"]
    bracket: Int[Array, "*times 2"]

    def blend(self, values: T) -> T:
        """Interpolate along the first axis of each array."""
        xp, (tables, tree) = array_module(self, values), jax.tree.flatten(values)
        rows = xp.concatenate([self.rows, self.bracket[..., :1]], -1).T
        sizes = [math.prod(x.shape[1:]) for x in tables]
        # Joined into one array, the tables make one loop to compile instead of several
        # each.
        near = xp.concatenate(
            [
                _take(x, rows).reshape(*rows.shape, size)
                for x, size in zip(tables, sizes, strict=True)
            ],
            -1,
        )
        # Blending differences keeps constants exact.
        changes = self.weights.T.astype(near.dtype)[..., None] * (near[:-1] - near[-1])
        blended = near[-1] + functools.reduce(operator.add, changes)
        parts = zip(xp.split(blended, np.cumsum(sizes)[:-1], -1), tables, strict=True)
        return tree.unflatten(
            part.reshape(rows.shape[1:] + x.shape[1:]) for part, x in parts
        )


def _take(table: Array, rows: Int[Array, "*rows"]) -> Array:
    if array_module(table, rows) is np:
        return table[rows]
    return jnp.asarray(table).at[rows].get(mode="clip", wrap_negative_indices=False)


def _search(table: Array, x: Array, side: str = "left") -> Int[Array, "..."]:
    """`searchsorted`, in the form that XLA fuses if the arrays are JAX's."""
    xp = array_module(table, x)
    method = {"method": "scan_unrolled"} if xp is jnp else {}
    return xp.searchsorted(table, x, side=side, **method)


def _counts(
    forward: Float[Array, " snapshots"], t: Float[Array, "*times"], bounds: list[Array]
) -> Int[Array, "counts ..."]:
    """How many snapshots are at most `t`, and then how many are below each bound."""
    xp = array_module(forward, t, bounds)
    times = xp.stack(xp.broadcast_arrays(t, *bounds))
    if xp is jnp and len(forward) <= 256:  # Comparing with all beats a binary search.
        column = forward.reshape(-1, *[1] * times.ndim)
        closed = (np.arange(len(times)) == 0).reshape(-1, *[1] * t.ndim)
        return jnp.sum((column < times) | closed & (column == times), 0, jnp.int32)
    at_most, below = _search(forward, times[:1], "right"), _search(forward, times[1:])
    return xp.concatenate([at_most, below])


def stencil(
    snapshots: Float[Array, " snapshots"],
    t: Float[Array, "*times"],
    points: int,
    breaks: Float[Array, " breaks"] | None = None,
) -> Stencil:
    """The stencil of the polynomial through the `points` snapshots nearest to `t`.

    `t` is one time or a vector of them. No stencil crosses one of `breaks`, or uses
    repeats of the last snapshot. Where that leaves fewer than `points` rows, the rest
    have no weight.
    """
    xp, points = array_module(snapshots, t, breaks), min(points, len(snapshots))
    sign = xp.where(snapshots[-1] < snapshots[0], -1, 1).astype(snapshots.dtype)
    bounds = [sign * snapshots[-1]]
    if breaks is not None:
        passed = sign * breaks <= sign * t[..., None]
        bounds.append(xp.where(passed, sign * breaks, -np.inf).max(-1))
        bounds.append(xp.where(passed, np.inf, sign * breaks).min(-1))
    after, last, *piece = _counts(sign * snapshots, sign * t, bounds)
    first = 0
    if piece:
        first = xp.minimum(piece[0], last)
        last = xp.clip(piece[1] - 1, first, last)
    after = xp.minimum(xp.maximum(after, first + 1), last)
    low = xp.maximum(xp.minimum(after - (points + 1) // 2, last + 1 - points), first)
    rows = low[..., None] + np.arange(points, dtype=np.int32)
    used, rows = rows <= last[..., None], xp.minimum(rows, last[..., None])
    near = _take(snapshots, rows)
    gaps = xp.where(used[..., None, :], near[..., None] - near[..., None, :], 0)
    away = (t[..., None] - near)[..., None, :]
    factors = xp.where(gaps == 0, 1, away / xp.where(gaps == 0, 1, gaps))
    weights = xp.where(used, factors.prod(-1), 0)
    return Stencil(rows, weights, xp.stack([xp.maximum(after - 1, first), after], -1))


def interpolate(
    snapshots: Float[Array, " snapshots"],
    values: T,
    t: Float[Array, ""],
    points: int,
    places: Int[Array, " snapshots"],
    breaks: Float[Array, " breaks"] | None,
) -> T:
    """Blend by the `stencil` at `t`, where snapshot `k` has row `places[k]`."""
    rows, weights, bracket = stencil(snapshots, t, points, breaks)
    return Stencil(places[rows], weights, places[bracket]).blend(values)


def between(
    snapshots: Float[Array, " snapshots"],
    values: Float[Array, "snapshots m m"],
    t: Float[Array, "*times"],
    bracket: Int[Array, "*times 2"],
) -> Float[Array, "*times m m"]:
    """The `values` at `t` on the straight line through the two rows of `bracket`."""
    (start, end), (before, after) = (_take(x, bracket.T) for x in (snapshots, values))
    return before + safe_divide(t - start, end - start)[..., None, None] * (
        after - before
    )


def continued_interp(x: Array, xs: Array, ys: Array) -> Array:
    """`interp` at any scale, continued along the first and last pieces."""
    xp = array_module(x, xs, ys)
    right = xp.clip(_search(xs, x, "right"), 1, len(xs) - 1)
    share = safe_divide(x - xs[right - 1], xs[right] - xs[right - 1])
    return ys[right - 1] + share * (ys[right] - ys[right - 1])


def place_among(
    marks: Float[Array, " marks"], ts: Float[Array, " times"]
) -> Float[Array, " times"]:
    """The fractional index of each time among increasing `marks`, within their ends."""
    few = marks.size * ts.size <= 2**16
    passed = jnp.searchsorted(
        marks, ts, "right", method="compare_all" if few else "scan"
    )
    left = jnp.clip(passed - 1, 0, len(marks) - 2)
    start, end = _take(marks, left), _take(marks, left + 1)
    return left + jnp.clip(safe_divide(ts - start, end - start), 0, 1)


def at_place(
    marks: Float[Array, " marks"], places: Float[Array, " times"]
) -> Float[Array, " times"]:
    """The inverse of `place_among`."""
    left = jnp.minimum(places.astype(jnp.int32), len(marks) - 2)
    start, end = _take(marks, left), _take(marks, left + 1)
    return start + (places - left) * (end - start)


def durations(snapshots: Float[Array, " snapshots"]) -> Float[Array, " snapshots"]:
    """The length of time that each snapshot stands for, by the trapezoid rule."""
    widths = jnp.abs(jnp.diff(snapshots))
    return (jnp.pad(widths, (0, 1)) + jnp.pad(widths, (1, 0))) / 2


def continued(
    fn: Callable[[Array], Array], u: Array, low: ArrayLike, high: ArrayLike
) -> Array:
    """`fn` within the bounds and its tangent beyond, so that growth is linear."""
    inside = clip(u, low, high)
    return jnp.add(*jax.jvp(fn, (inside,), (u - inside,)))


def count_below(
    table: Array, x: ArrayLike, inclusive: bool = False
) -> Int[Array, "..."]:
    """How many entries of a sorted `table` are below each `x`, or `inclusive` of it."""
    if not len(table):
        return jnp.zeros(jnp.shape(x), jnp.int32)
    # Comparing with every entry fuses, which beats bisection in a short table.
    method = "compare_all" if len(table) <= 16 else "scan_unrolled"
    return jnp.searchsorted(table, x, "right" if inclusive else "left", method=method)
