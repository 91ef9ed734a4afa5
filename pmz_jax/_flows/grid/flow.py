"""A flow that is held as masses on a grid, and how far it can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._base.derivatives import constant
from ..._base.inputs import is_traced
from ..._base.numerics.interpolation import interpolate
from ..._base.periods import Periods, is_periodic
from ..._base.results import RESULTS, warn_if_above
from ..._laws.gridded import Gridded
from ..base import AbstractStoredFlow

TRUSTED_GRID = 0.01
"""The `error` above which a result on a grid warns."""

TRUSTED_BOUNDARY = 1e-3


class GridFlow(AbstractStoredFlow):
    """What `evolve` returns for a `Grid`. Its laws are `Gridded`.

    Attributes:
        bounds: The low and the high end of each variable.
        boundary_mass: The most mass that was ever in the outer hundredth of the cells.
    """

    bounds: Float[Array, "state 2"]
    masses: Float[Array, "grid ..."]
    boundary_mass: Float[Array, ""]

    def law_at_row(self, row: ArrayLike) -> Gridded:
        return Gridded(self.bounds, self.masses[row])

    def _between(self, elapsed: Float[Array, ""], points: int) -> Gridded:
        line = self.record.timeline
        masses = interpolate(
            line.snapshots,
            self.masses,
            elapsed,
            points,
            line.snapshot_rows,
            line.breaks,
        )
        masses = jnp.where(masses < 0, 0, masses)
        return Gridded(self.bounds, masses / masses.sum())


def boundary_mass(masses: Float[Array, "*cells"], periods: Periods) -> Float[Array, ""]:
    edge = np.ones(masses.shape, bool)
    walls = zip(masses.shape, is_periodic(periods, masses.ndim), strict=True)
    edge[
        tuple(
            slice(k, n - k)
            for n, circle in walls
            for k in [0 if circle else -(-n // 100)]
        )
    ] = False
    return jax.lax.stop_gradient(jnp.where(edge, masses, 0).sum())


def grid_distance(fine: Gridded, coarse: Gridded) -> Float[Array, " state"]:
    """The Wasserstein-1 error of each variable, judged by a grid of half the cells."""
    fine, coarse = constant((fine, coarse))
    count = min(coarse.masses.shape)
    edges = jnp.linspace(fine.bounds[:, 0], fine.bounds[:, 1], count + 1)
    gaps = fine.tail_function()(edges)[0] - coarse.tail_function()(edges)[0]
    # The errors are as one to four at second order. Dividing by two allows for less.
    return jnp.abs(gaps).sum(0) * (edges[1] - edges[0]) / 2


def warn_of_grid(error: Array, boundary: Array, result: RESULTS) -> None:
    if not is_traced(boundary) and boundary > TRUSTED_BOUNDARY:
        message = (
            "A mass of {error} reaches the bounds of the grid, which reflect it. "
            "Unless that is meant, pass wider ones, as in `Grid(cells, bounds=(low, "
            "high))`."
        )
        warn_if_above(boundary, TRUSTED_BOUNDARY, result, message)
    else:
        message = (
            "The grid is too coarse: against a coarser one, its error is about "
            "{error}. Pass more cells, as in `method=Grid(2 * cells)`, or narrower "
            "`bounds`."
        )
        warn_if_above(error, TRUSTED_GRID, result, message)
