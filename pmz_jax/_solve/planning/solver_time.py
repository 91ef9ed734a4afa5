"""The time that a diffrax solver sees."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core.numerics.interpolation import count_below
from ..._core.numerics.linalg import safe_divide
from ..._core.times import Clock, inside
from .plan import Plan
from .schedule import Stops


class SolverTime(eqx.Module):
    """The solver's time is `start + elapsed / unit`.

    A solver cannot be differentiated in where its steps land. So its `jumps` stay
    where they are, and the time between them is stretched to carry their derivatives.
    """

    clock: Clock
    stops: Stops
    start: Float[Array, ""]
    unit: Float[Array, ""]

    def of(self, elapsed: Array) -> Array:
        return self.start + elapsed / self.unit

    @property
    def shift(self) -> Float[Array, ""]:
        """How far the user's clock is ahead, if `unit` is one."""
        return jax.lax.stop_gradient(self.clock.ts[0]) - self.start

    @property
    def jumps(self) -> Float[Array, " jumps"] | None:
        """The solver's times of the jumps, with any at the end moved beyond it."""
        if (jumps := self.stops.jumps) is None:
            return None
        span = self.clock.elapsed[-1]
        jumps = jnp.where(jumps == span, 2 * span, jumps)
        return jax.lax.stop_gradient(self.of(jumps))

    @property
    def ts(self) -> Float[Array, " times"]:
        """The solver's times at which to report."""
        elapsed = self.clock.elapsed
        if self.stops.jumps is None:
            return self.of(elapsed)
        edges, sign = self._edges(), jnp.sign(elapsed[-1])
        motion = edges - jax.lax.stop_gradient(edges)
        return self.of(elapsed - jnp.interp(sign * elapsed, sign * edges, motion))

    def elapsed(
        self, t: ArrayLike, middle: Array | None = None
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The elapsed time, on the right side of any jump, and its rate of change.

        The side is that of the step's `middle`, which counts forward, if it is given.
        """
        elapsed = (jnp.asarray(t, self.unit.dtype) - self.start) * self.unit
        if (jumps := self.jumps) is None:
            return elapsed, self.unit
        forward = jnp.sign(self.clock.elapsed[-1] * self.unit)
        place = forward * t if middle is None else middle
        piece = count_below(forward * jumps, place, inclusive=True)
        ends = self._edges()[piece + jnp.arange(2)]
        low, high = known = jax.lax.stop_gradient(ends)
        motion = ends - known
        stretch = safe_divide(motion[1] - motion[0], high - low)
        elapsed = elapsed + motion[0] + stretch * (elapsed - low)
        return inside(self.clock.origin, elapsed, low, high), self.unit * (1 + stretch)

    def jump_near(self, t: Array) -> Float[Array, ""]:
        """The elapsed time of the jump that is nearest to the solver's time `t`."""
        assert self.jumps is not None and self.stops.jumps is not None
        # A solve with doses runs forward in time.
        return self.stops.jumps[count_below((self.jumps[1:] + self.jumps[:-1]) / 2, t)]

    def _edges(self) -> Float[Array, " edges"]:
        assert self.stops.jumps is not None
        ends = self.clock.elapsed
        return jnp.concatenate([ends[:1], self.stops.jumps, ends[-1:]])


def solver_time(clock: Clock, plan: Plan, in_spans: bool) -> SolverTime:
    """The clock for a solver. With `in_spans` the solve runs from zero to one.

    Otherwise a user's controller sees the user's clock, unless that is so far from zero
    that its rounding would move the steps.
    """
    stops = plan.stops
    span = jax.lax.stop_gradient(clock.elapsed[-1])
    zero, one = jnp.zeros_like(span), jnp.ones_like(span)
    if in_spans:
        return SolverTime(clock, stops, zero, jnp.where(span == 0, 1, span))
    first = jax.lax.stop_gradient(clock.ts[0])
    near = (jnp.abs(first) <= 8 * jnp.abs(span)) & (plan.controller is not None)
    return SolverTime(clock, stops, jnp.where(near, first, 0), one)
