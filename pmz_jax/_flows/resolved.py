"""A flow as seen through its resolved variables, which closures are fitted to."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from .._core.names import Labels
from .._core.periods import Periods
from .._core.results import RESULTS
from .._laws.base import AbstractLaw, Nodes
from .._laws.nodes import NodeRequest
from .._models.base import AbstractSystem
from .._solve.observe import Observable, Observations, Observer
from .timeline import Timeline

SAMPLE = 8192
"""Sobol points that stand for a law, to about 0.005 standard deviations."""


class Record(eqx.Module):
    """What a stored flow knows beside its laws."""

    timeline: Timeline
    error: Float[Array, ""]
    result: RESULTS
    fingerprint: UInt32[Array, ""]
    labels: Labels = eqx.field(static=True, default=None)
    periods: Periods = eqx.field(static=True, default=None)
    unit: str | None = eqx.field(static=True, default=None)


class AbstractResolvedFlow(eqx.Module):
    """The resolved variables and their rates, at weighted nodes of each time.

    Attributes:
        stencil: How many snapshots an interpolation in time goes through.
        nodes: How many there are, or `None` if a law supplies as many as are needed.
    """

    record: Record
    observable: Observable
    stencil: int = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)

    increments: ClassVar[bool] = False
    """Whether the rates are noisy increments of a recording."""

    @abc.abstractmethod
    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        """The rates at one `row` of the timeline's grid.

        A flow that can supply any number of nodes draws those that `request` asks for.
        """

    def sample(self, row: ArrayLike) -> Nodes:
        """Nodes that stand for the law of the resolved variables at one row."""
        seen = self.observe(row, NodeRequest(SAMPLE))
        return seen.rates.y, seen.weights

    def values(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The values `(nodes, snapshots, m)` and weights, if the host holds them."""
        return None

    def origin(self) -> tuple[AbstractSystem, AbstractLaw] | None:
        """The model and its start, unless the nodes are paths of that model already."""
        return None

    def model(self) -> tuple[Observer, int] | None:
        """What gives the rates, and the size of its state, unless they are recorded."""
        return None

    def constant_noise(self) -> bool:
        """Whether the resolved noise provably does not depend on the state."""
        model = self.model()
        return model is not None and model[0].constant_noise(model[1])

    def cost(self, request: NodeRequest) -> int:
        """About how many numbers one call of `observe` works on."""
        seen = jax.eval_shape(lambda: self.observe(0, request))
        if seen.states is None:
            return len(seen.weights)
        # Drawing nodes from a law takes many times their memory.
        return seen.states.size * (64 if self.nodes is None else 4)
