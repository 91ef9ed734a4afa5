"""A closure at one time, as it is stored."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.inputs import array_module
from ..._core.numerics.interpolation import between, stencil

Coords = Float[Array, " m"]


class Frame(NamedTuple):
    """The coordinates of a basis: `y = centre + lower @ u`, with `u` in a box."""

    centre: Coords
    lower: Float[Array, "m m"]
    low: Coords
    high: Coords


class Series(NamedTuple):
    """`level` plus a combination of the basis, which is absent for a constant."""

    level: Float[Array, " k"]
    coeffs: Float[Array, "size k"] | None

    def plus(self, coeffs: Float[Array, "size k"]) -> "Series":
        return Series(
            self.level, coeffs if self.coeffs is None else self.coeffs + coeffs
        )


class Table(NamedTuple):
    """A closure at one time. `variance` is the lower triangle of `σσᵀ`."""

    frame: Frame
    drift: Series
    variance: Series | None


def table_at(
    snapshots: Float[Array, " snapshots"],
    tables: Table,
    t: Float[Array, "*times"],
    points: int,
    breaks: Float[Array, " breaks"] | None,
) -> Table:
    """Interpolate the frame and the coefficients alike, through `points` snapshots.

    A drift that is linear and constant in time is then exact at every time, because
    its coefficients are a fixed linear function of the frame.
    """
    on_host = array_module(snapshots, tables, t) is np
    return (_blended if on_host else _traced_once)(snapshots, tables, t, points, breaks)


def _blended(
    snapshots: Array, tables: Table, t: Array, points: int, breaks: Array | None
) -> Table:
    near = stencil(snapshots, t, points, breaks)
    table = near.blend(tables)
    if points == 1:
        return table
    xp, lower = array_module(table), table.frame.lower
    # A high order can overshoot below zero where a spread collapses or first appears.
    safe = between(snapshots, tables.frame.lower, t, near.bracket)
    pivots = xp.where(safe > 0, xp.maximum(lower, safe / 4), 0)
    lower = xp.where(np.eye(lower.shape[-1], dtype=bool), pivots, lower)
    return table._replace(frame=table.frame._replace(lower=lower))


_traced_once = eqx.filter_jit(_blended)  # One solve tabulates in many places.
