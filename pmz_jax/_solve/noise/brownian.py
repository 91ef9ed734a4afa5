"""Brownian paths for diffrax's solvers."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ..planning.plan import Plan, unwrapped
from ..planning.solver_time import SolverTime


class SharedPath(diffrax.AbstractBrownianPath):
    """A user's path, on the solver's clock, which is `shift` behind the user's."""

    path: diffrax.AbstractPath
    shift: Float[Array, ""]
    levy_area: type = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=-np.inf)
    t1: float = eqx.field(static=True, default=np.inf)

    def __init__(self, path: diffrax.AbstractPath, shift: Float[Array, ""]):
        self.path, self.shift = path, shift
        self.levy_area = getattr(path, "levy_area", diffrax.BrownianIncrement)

    def evaluate(
        self,
        t0: Array,
        t1: Array | None = None,
        left: bool = True,
        **kwargs: bool,
    ) -> PyTree:
        low, high = extent(self.path)
        times = (jnp.clip(t + self.shift, low, high) for t in (t0, t1) if t is not None)
        value = self.path.evaluate(*times, left=left, **kwargs)
        return jax.tree.map(lambda x: jnp.asarray(x, self.shift.dtype), value)


def extent(path: diffrax.AbstractPath) -> tuple[ArrayLike, ArrayLike]:
    return getattr(path, "t0", -np.inf), getattr(path, "t1", np.inf)


class _StepIncrements(diffrax.AbstractBrownianPath):
    """An independent increment for each interval: exact, if no two steps overlap."""

    key: PRNGKeyArray
    shape: jax.ShapeDtypeStruct = eqx.field(static=True)
    levy_area: type = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=-np.inf)
    t1: float = eqx.field(static=True, default=np.inf)

    def evaluate(
        self,
        t0: Array,
        t1: Array | None = None,
        left: bool = True,
        **kwargs: bool,
    ) -> PyTree:
        # This path is safe to differentiate, because the steps are fixed. diffrax would
        # not know that, so the path is hidden from it.
        path = diffrax.UnsafeBrownianPath(self.shape, self.key, self.levy_area)
        return path.evaluate(*jax.lax.stop_gradient((t0, t1)), left=left, **kwargs)


def keyed_path(
    key: PRNGKeyArray, size: int, time: SolverTime, plan: Plan
) -> diffrax.AbstractPath:
    ts = jax.lax.stop_gradient(time.ts)
    shape = jax.ShapeDtypeStruct((size,), ts.dtype)
    needs_area = isinstance(unwrapped(plan.solver), diffrax.AbstractSRK)
    area = diffrax.SpaceTimeLevyArea if needs_area else diffrax.BrownianIncrement
    if plan.schedule is not None:
        return _StepIncrements(key=key, shape=shape, levy_area=area)
    # The tree resolves a quarter of the mean step at `max_steps`, and a quarter of
    # every interval between reported times.
    span = jnp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1)
    given = [ts, getattr(plan.controller, "ts", ts)]
    gaps = jnp.concatenate([jnp.diff(t).astype(ts.dtype) for t in given])
    finest = jnp.min(jnp.where(gaps > 0, gaps, span), initial=span / plan.max_steps)
    return diffrax.VirtualBrownianTree(
        ts[0], ts[0] + span, finest / 4, shape, key, area
    )
