"""The step size controllers behind the default steps of a diffrax solver."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.linalg import epsilon


class Scheduled(diffrax.AbstractStepSizeController):
    """The steps of a `Schedule`. Unlike `diffrax.StepTo`, their count may be traced."""

    ts: Float[Array, " times"]
    taken: Float[Array, " times"]

    def wrap(self, direction: Any) -> "Scheduled":
        return Scheduled(self.ts * direction, self.taken)

    def _edge(self, step: Array) -> Array:
        return jnp.interp(step.astype(self.ts.dtype), self.taken, self.ts)

    def init(self, *args: Any, **kwargs: Any) -> Any:
        return self._edge(jnp.int32(1)), jnp.int32(1)

    def adapt_step_size(self, t0: Any, t1: Any, *args: Any) -> Any:
        step = args[-1] + 1  # The controller's state is the number of the step.
        return True, t1, self._edge(step), False, step, diffrax.RESULTS.successful


class Adaptive(diffrax.PIDController):
    """Gives up when a rejected step is too short to move the clock, as at a blow-up.

    A fixed `dtmin` cannot do this: in float32 it would also stop a stiff start.
    """

    def adapt_step_size(self, t0: Any, t1: Any, *args: Any, **kwargs: Any) -> Any:
        keep, *rest, result = super().adapt_step_size(t0, t1, *args, **kwargs)
        stalled = jnp.logical_not(keep) & (t1 - t0 <= epsilon(t0) * (4 * t0 + 1e-15))
        results = diffrax.RESULTS
        return keep, *rest, results.where(stalled, results.dt_min_reached, result)
