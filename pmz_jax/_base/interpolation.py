"""Interpolation between snapshots."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

T = TypeVar("T")


def stencil(
    snapshots: Float[Array, " snapshots"], t: Float[Array, ""], points: int
) -> tuple[Int[Array, " points"], Float[Array, " points"], Int[Array, " 2"]]:
    """The Lagrange rows and weights at `t`, and the two rows that bracket it."""
    size = len(snapshots)
    points = min(points, size)
    sign = jnp.where(snapshots[-1] < snapshots[0], -1, 1).astype(snapshots.dtype)
    # Comparing with every time beats a binary search on a short table.
    method = "compare_all" if size <= 256 else "scan_unrolled"
    after = jnp.searchsorted(sign * snapshots, sign * t, side="right", method=method)
    after = jnp.clip(after, min(1, size - 1), size - 1)
    rows = jnp.clip(after - (points + 1) // 2, 0, size - points) + jnp.arange(points)
    near = snapshots[rows]
    gaps = near[:, None] - near[None, :]
    factors = jnp.where(gaps == 0, 1, (t - near) / jnp.where(gaps == 0, 1, gaps))
    return (
        rows,
        jnp.prod(factors, axis=1),
        jnp.stack([jnp.maximum(after - 1, 0), after]),
    )


def interpolate(
    snapshots: Float[Array, " snapshots"],
    values: T,
    t: Float[Array, ""],
    points: int,
    places: Int[Array, " snapshots"] | None = None,
) -> T:
    """The polynomial through the `points` snapshots nearest to `t`.

    Snapshot `k` has row `k` of `values`, or row `places[k]`.
    """
    rows, weights, bracket = stencil(snapshots, t, points)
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
