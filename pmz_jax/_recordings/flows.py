"""A recording as a flow, whose runs may or may not share their times."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.numerics.linalg import safe_divide
from .._flows.base import AbstractFlow, AbstractStoredFlow, Run
from .._flows.nodal import AbstractNodalFlow
from .._flows.resolved import AbstractResolvedFlow
from .._flows.timeline import Timeline
from .._laws.discrete import Empirical
from .._laws.nodes import NodeRequest
from .._models.base import AbstractSystem
from .._solve.observe import Observable, Observations, Observer
from .differences import Differences, Increments
from .frames import Frames
from .runs import Sampling


class AlignedFlow(AbstractNodalFlow):
    """Runs at the same times. Without a `sampling`, those are the flow's own."""

    sampling: Sampling | None = None

    @property
    def runs(self) -> list[Run] | None:
        if self.sampling is None and self.modelled:
            return None
        paths = np.asarray(self.states).swapaxes(0, 1)
        return [run for path in paths for run in self._sampling().split(path)]

    def frames(self) -> Frames:
        xs = jnp.swapaxes(self.states, 0, 1).reshape(-1, self.states.shape[2])
        steps, followed = self._sampling().tiled(len(self.weights))
        return Frames(xs, steps, followed, self.record.periods, self.rough)

    def resolve(self, observable: Observable) -> AbstractResolvedFlow:
        if self.modelled:
            return super().resolve(observable)
        # An increment is mostly noise, the more so the shorter its step, so its closure
        # holds over that step alone.
        kind, points = (Increments, 1) if self.rough else (Differences, self._stencil)
        data = self.states, self.weights, self._sampling().steps
        return kind(self.record, observable, points, self._nodes, *data)

    def _sampling(self) -> Sampling:
        return self.sampling or Sampling.on(self.record.timeline.clock)


class RaggedFlow(AbstractStoredFlow):
    """Runs of any lengths. Its law at a time is that of the runs that span the time.

    Attributes:
        elapsed: The time of each frame, on the flow's own clock.
        spans: The first and the last frame of each run.
    """

    states: Float[Array, "frames state"]
    sampling: Sampling
    elapsed: Float[Array, " frames"]
    spans: Int[Array, "runs 2"]
    modelled: bool = eqx.field(static=True)
    rough: bool = eqx.field(static=True)

    @property
    def runs(self) -> list[Run]:
        return self.sampling.split(self.states)

    @property
    def shares_times(self) -> bool:
        return False

    def frames(self) -> Frames:
        steps, followed = self.sampling.tiled(1)
        return Frames(self.states, steps, followed, self.record.periods, self.rough)

    def with_system(self, system: AbstractSystem) -> Self:
        rough = system.stochastic
        return dataclasses.replace(self, system=system, modelled=True, rough=rough)

    def resolve(self, observable: Observable) -> AbstractResolvedFlow:
        if self.system is None:
            # The base class raises an error that says how to load the model.
            return super().resolve(observable)
        clock = self.record.timeline.clock
        line = Timeline.at(clock.with_elapsed(clock.elapsed[:1]))
        record = dataclasses.replace(self.record, timeline=line)
        return _PooledRates(record, observable, 1, len(self.states), self)

    def law_at_row(self, row: ArrayLike) -> Empirical:
        return self._between(self.record.timeline.grid[row], 1)

    def _between(self, elapsed: Float[Array, ""], points: int) -> Empirical:
        """The law of the latest frame of each run that spans the time.

        In a gap of all runs, it is the latest frame of the nearest run.
        """

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = high - (high - low) // 2
            reached = self.elapsed[middle] <= elapsed
            return jnp.where(reached, middle, low), jnp.where(
                reached, high, jnp.maximum(middle - 1, low)
            )

        first, last = self.spans.T
        rows, _ = jax.lax.fori_loop(
            0, len(self.states).bit_length(), halve, (first, last)
        )
        away = jnp.maximum(self.elapsed[first] - elapsed, elapsed - self.elapsed[last])
        present = away <= jnp.maximum(away.min(), 0)
        return Empirical(self.states[rows], present.astype(elapsed.dtype))


class _PooledRates(AbstractResolvedFlow):
    """The rates that the model gives at every frame, as if at one time."""

    flow: RaggedFlow

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        flow = self.flow
        assert flow.system is not None
        observer = Observer(self.observable, flow.system, flow.record.timeline.clock)
        widths = flow.sampling.steps + jnp.roll(flow.sampling.steps, 1)
        rates = jax.vmap(observer)(flow.elapsed, flow.states)
        return Observations(
            rates, safe_divide(widths, widths.sum()), states=flow.states
        )


def recorded_frames(flow: AbstractFlow, observable: Observable) -> Frames | None:
    """The frames of the resolved variables, if the flow is of data and has no model."""
    if not isinstance(flow, AlignedFlow | RaggedFlow) or flow.modelled:
        return None
    return flow.frames().seen_through(observable)
