"""Brownian paths for diffrax's solvers."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from .._base.times import Clock
from .plan import Plan


class SharedPath(diffrax.AbstractPath):
    """Marks a user's path, which runs on the user's clock, as a vector."""

    path: diffrax.AbstractPath
    dtype: DTypeLike = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=-np.inf)
    t1: float = eqx.field(static=True, default=np.inf)

    def evaluate(
        self, t0: Any, t1: Any = None, left: bool = True, **kwargs: Any
    ) -> Any:
        value = self.path.evaluate(t0, t1, left=left, **kwargs)
        return jax.tree.map(lambda x: jnp.asarray(x, self.dtype), value)


def keyed_path(
    key: PRNGKeyArray, size: int, clock: Clock, plan: Plan
) -> diffrax.AbstractPath:
    clock = jax.lax.stop_gradient(clock)
    ts = clock.elapsed if plan.controller is None else clock.ts
    span = jnp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1)
    inner = getattr(plan.solver, "solver", plan.solver)
    needs_area = isinstance(inner, diffrax.AbstractSRK)
    return diffrax.VirtualBrownianTree(
        ts[0],
        jnp.where(ts[-1] > ts[0], ts[-1], ts[0] + 1 + jnp.abs(ts[0])),
        span / (4 * plan.max_steps),
        jax.ShapeDtypeStruct((size,), ts.dtype),
        key,
        diffrax.SpaceTimeLevyArea if needs_area else diffrax.BrownianIncrement,
    )
