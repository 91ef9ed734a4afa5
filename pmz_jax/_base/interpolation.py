"""Interpolation between snapshots."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

T = TypeVar("T")


def stencil(
    snapshots: Float[Array, " snapshots"],
    t: Float[Array, ""],
    points: int,
    breaks: Float[Array, " breaks"] | None = None,
) -> tuple[Int[Array, " points"], Float[Array, " points"], Int[Array, " 2"]]:
    """The Lagrange rows and weights at `t`, and the two rows that bracket it.

    No stencil crosses one of `breaks`, or uses repeats of the last snapshot. Where
    that leaves fewer than `points` rows, the rest have no weight.
    """
    points = min(points, len(snapshots))
    sign = jnp.where(snapshots[-1] < snapshots[0], -1, 1).astype(snapshots.dtype)
    forward = sign * snapshots
    # Comparing with every time beats a binary search on a short table.
    method = "compare_all" if len(snapshots) <= 256 else "scan_unrolled"
    find = functools.partial(jnp.searchsorted, forward, method=method)
    first, last = 0, find(forward[-1])
    if breaks is not None:
        passed = sign * breaks <= sign * t
        before = jnp.max(jnp.where(passed, sign * breaks, -jnp.inf))
        following = jnp.min(jnp.where(passed, jnp.inf, sign * breaks))
        first = jnp.minimum(find(before), last)
        last = jnp.clip(find(following) - 1, first, last)
    after = jnp.minimum(jnp.maximum(find(sign * t, side="right"), first + 1), last)
    low = jnp.maximum(jnp.minimum(after - (points + 1) // 2, last + 1 - points), first)
    rows = low + jnp.arange(points)
    used, rows = rows <= last, jnp.minimum(rows, last)
    near = snapshots[rows]
    gaps = jnp.where(used, near[:, None] - near[None, :], 0)
    factors = jnp.where(gaps == 0, 1, (t - near) / jnp.where(gaps == 0, 1, gaps))
    weights = jnp.where(used, jnp.prod(factors, axis=1), 0)
    return rows, weights, jnp.stack([jnp.maximum(after - 1, first), after])


def interpolate(
    snapshots: Float[Array, " snapshots"],
    values: T,
    t: Float[Array, ""],
    points: int,
    places: Int[Array, " snapshots"] | None = None,
    breaks: Float[Array, " breaks"] | None = None,
) -> T:
    """The polynomial through the `points` snapshots nearest to `t`.

    Snapshot `k` has row `k` of `values`, or row `places[k]`.
    """
    rows, weights, bracket = stencil(snapshots, t, points, breaks)
    if places is not None:
        rows, bracket = places[rows], places[bracket]

    def blend(table: Array) -> Array:
        base = table[bracket[0]]  # Blending differences keeps constants exact.
        shaped = jnp.expand_dims(weights, range(1, table.ndim)).astype(table.dtype)
        return base + jnp.sum(shaped * (table[rows] - base), axis=0)

    return jax.tree.map(blend, values)


def durations(snapshots: Float[Array, " snapshots"]) -> Float[Array, " snapshots"]:
    """The length of time that each knot stands for, by the trapezoid rule."""
    widths = jnp.abs(jnp.diff(snapshots))
    return (jnp.pad(widths, (0, 1)) + jnp.pad(widths, (1, 0))) / 2
