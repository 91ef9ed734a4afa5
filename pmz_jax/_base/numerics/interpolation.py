"""Interpolation between snapshots."""

import functools
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .linalg import safe_divide, total

T = TypeVar("T")


class Stencil(NamedTuple):
    """The Lagrange `rows` and `weights` at a time, and the two rows that bracket it."""

    rows: Int[Array, " points"]
    weights: Float[Array, " points"]
    bracket: Int[Array, " 2"]

    def blend(self, values: T) -> T:
        """Interpolate along the first axis of each array."""
        tables, tree = jax.tree.flatten(values)
        rows = jnp.append(self.rows, self.bracket[0])
        # As one array, they make one loop to compile instead of several each.
        near = jnp.hstack([_take(x, rows).reshape(len(rows), -1) for x in tables])
        # Blending differences keeps constants exact.
        changes = self.weights.astype(near.dtype)[:, None] * (near[:-1] - near[-1])
        ends = np.cumsum([math.prod(x.shape[1:]) for x in tables])
        parts = zip(
            jnp.split(near[-1] + total(changes), ends[:-1]), tables, strict=True
        )
        return tree.unflatten(part.reshape(x.shape[1:]) for part, x in parts)


def _take(table: Array, rows: Int[Array, " rows"]) -> Array:
    return table.at[rows].get(mode="clip", wrap_negative_indices=False)


def _counts(
    forward: Float[Array, " snapshots"], t: Float[Array, ""], bounds: list[Array]
) -> Int[Array, " counts"]:
    """How many snapshots are at most `t`, and then how many are below each bound."""
    times = jnp.stack([t, *bounds])
    closed = np.arange(len(times)) == 0
    if len(forward) <= 256:  # Comparing with every time beats a binary search.
        column = forward[:, None]
        return jnp.sum((column < times) | closed & (column == times), 0, jnp.int32)
    find = functools.partial(jnp.searchsorted, forward, method="scan_unrolled")
    return jnp.append(find(t, side="right"), find(times[1:]))


def stencil(
    snapshots: Float[Array, " snapshots"],
    t: Float[Array, ""],
    points: int,
    breaks: Float[Array, " breaks"] | None = None,
) -> Stencil:
    """That of the polynomial through the `points` snapshots nearest to `t`.

    No stencil crosses one of `breaks`, or uses repeats of the last snapshot. Where
    that leaves fewer than `points` rows, the rest have no weight.
    """
    points = min(points, len(snapshots))
    sign = jnp.where(snapshots[-1] < snapshots[0], -1, 1).astype(snapshots.dtype)
    bounds = [sign * snapshots[-1]]
    if breaks is not None:
        passed = sign * breaks <= sign * t
        bounds.append(jnp.max(jnp.where(passed, sign * breaks, -jnp.inf)))
        bounds.append(jnp.min(jnp.where(passed, jnp.inf, sign * breaks)))
    after, last, *piece = _counts(sign * snapshots, sign * t, bounds)
    first = 0
    if piece:
        first = jnp.minimum(piece[0], last)
        last = jnp.clip(piece[1] - 1, first, last)
    after = jnp.minimum(jnp.maximum(after, first + 1), last)
    low = jnp.maximum(jnp.minimum(after - (points + 1) // 2, last + 1 - points), first)
    rows = low + np.arange(points, dtype=np.int32)
    used, rows = rows <= last, jnp.minimum(rows, last)
    near = _take(snapshots, rows)
    gaps = jnp.where(used, near[:, None] - near[None, :], 0)
    factors = jnp.where(gaps == 0, 1, (t - near) / jnp.where(gaps == 0, 1, gaps))
    weights = jnp.where(used, jnp.prod(factors, axis=1), 0)
    return Stencil(rows, weights, jnp.stack([jnp.maximum(after - 1, first), after]))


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
    t: Float[Array, ""],
    bracket: Int[Array, " 2"],
) -> Float[Array, "m m"]:
    """On the straight line through the two rows of `bracket`."""
    (start, end), (before, after) = _take(snapshots, bracket), _take(values, bracket)
    return before + safe_divide(t - start, end - start) * (after - before)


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
    """The length of time that each knot stands for, by the trapezoid rule."""
    widths = jnp.abs(jnp.diff(snapshots))
    return (jnp.pad(widths, (0, 1)) + jnp.pad(widths, (1, 0))) / 2
