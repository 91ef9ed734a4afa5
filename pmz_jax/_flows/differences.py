"""The rates of recorded paths that came without a model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base.interpolation import stencil
from .._laws.base import Nodes
from .._laws.nodes import NodeRequest
from .observe import Observations, Rates
from .resolved import AbstractResolvedFlow


class AbstractRecordedRates(AbstractResolvedFlow):
    states: Float[Array, "grid nodes state"]
    weights: Float[Array, " nodes"]

    def _resolved(self, rows: Array) -> Float[Array, "rows nodes m"]:
        return jax.vmap(jax.vmap(self.observable))(self.states[rows])

    def sample(self, row: ArrayLike) -> Nodes:
        return jax.vmap(self.observable)(self.states[row]), self.weights


class Increments(AbstractRecordedRates):
    """Noisy paths: the forward increment over one recorded step."""

    increments: ClassVar[bool] = True

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        grid = self.record.timeline.grid
        row = jnp.minimum(row, len(grid) - 2)  # The last time has no increment.
        y, after = self._resolved(row + jnp.arange(2))
        step = jnp.full(len(y), grid[row + 1] - grid[row])
        rates = Rates(y, (after - y) / step[:, None], None)
        return Observations(rates, self.weights, step, self.states[row])


class Differences(AbstractRecordedRates):
    """Smooth paths: the slope of the polynomial through the five nearest records."""

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        grid = self.record.timeline.grid
        count = min(5, len(grid))
        rows = jnp.clip(row - count // 2, 0, len(grid) - count) + jnp.arange(count)
        slopes = jax.jacfwd(lambda t: stencil(grid[rows], t, count)[1])(grid[row])
        y = jax.vmap(self.observable)(self.states[row])
        rates = Rates(y, jnp.tensordot(slopes, self._resolved(rows) - y, 1), None)
        return Observations(rates, self.weights, states=self.states[row])
