"""The rates of recorded paths that came without a model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.numerics.interpolation import stencil
from .._core.periods import select_periods, shortest
from .._flows.resolved import AbstractResolvedFlow
from .._laws.base import Nodes
from .._laws.nodes import NodeRequest
from .._solve.observe import Observations, Rates


class AbstractRecordedRates(AbstractResolvedFlow):
    states: Float[Array, "grid nodes state"]
    weights: Float[Array, " nodes"]
    steps: Float[Array, " grid"]
    """To the next time of the grid. A step is zero at a gap, and at the end."""

    def _changes(self, later: Array, y: Array) -> Array:
        periods = select_periods(self.record.periods, self.observable.indices)
        return shortest(later - y, periods)

    def _resolved(self, rows: Array) -> Float[Array, "rows nodes m"]:
        return jax.vmap(jax.vmap(self.observable))(self.states[rows])

    def sample(self, row: ArrayLike) -> Nodes:
        return jax.vmap(self.observable)(self.states[row]), self.weights


class Increments(AbstractRecordedRates):
    """Rates for noisy paths: the forward increment over one recorded step."""

    increments: ClassVar[bool] = True

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        # The last time before a gap or the end has no increment of its own.
        row = jnp.where(self.steps[row] > 0, row, jnp.maximum(row - 1, 0))
        row = jnp.minimum(row, len(self.steps) - 2)
        grid = self.record.timeline.grid
        y, after = self._resolved(row + jnp.arange(2))
        step = jnp.full(
            len(y),
            jnp.where(self.steps[row] > 0, self.steps[row], grid[row + 1] - grid[row]),
        )
        rates = Rates(y, self._changes(after, y) / step[:, None], None)
        return Observations(rates, self.weights, step, self.states[row])


class Differences(AbstractRecordedRates):
    """Rates for smooth paths: the slope of the polynomial through five near frames."""

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        grid = self.record.timeline.grid
        count = min(5, len(grid))
        # Among the stencils that hold the row, this takes the most central that crosses
        # no gap.
        offsets = np.argsort(np.abs(np.arange(count) - count // 2), kind="stable")
        firsts = jnp.clip(row - offsets, 0, len(grid) - count)
        gaps = jnp.sum(self.steps[firsts[:, None] + np.arange(count - 1)] == 0, axis=1)
        rows = firsts[jnp.argmin(gaps)] + jnp.arange(count)
        slopes = jax.jacfwd(lambda t: stencil(grid[rows], t, count)[1])(grid[row])
        y = jax.vmap(self.observable)(self.states[row])
        rates = Rates(
            y, jnp.tensordot(slopes, self._changes(self._resolved(rows), y), 1), None
        )
        return Observations(rates, self.weights, states=self.states[row])
