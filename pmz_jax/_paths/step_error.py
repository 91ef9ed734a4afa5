"""Checks on paths that succeeded: were the default steps short, and did any stray?"""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Float

from .._base.derivatives import constant
from .._base.inputs import concrete
from .._base.linalg import safe_divide
from .._base.results import RESULTS, warn, warn_if_above
from .._systems.noise import noise_size
from .plan import DEFAULT_SDE_STEPS
from .problem import Problem
from .runge_kutta import diffuse, pack, unpack

_PATHS = 32


def step_error(problem: Problem, y0: Float[Array, "batch state"]) -> Float[Array, ""]:
    """Euler's error on the drift, relative to how far paths move and spread.

    A few paths take the drift by both Euler's and Heun's methods, under one fixed
    noise. The error is zero if the user chose the steps.
    """
    if not problem.plan.default_dt or not len(y0):
        return jnp.zeros((), y0.dtype)
    system, clock, y0 = constant((problem.system, problem.clock, y0))
    x0 = y0[jnp.linspace(0, len(y0) - 1, _PATHS).astype(int)]
    width = clock.elapsed[-1] / DEFAULT_SDE_STEPS
    shape = (_PATHS, noise_size(system, clock, x0[0]))
    drift = jax.vmap(system.drift_from, (None, 0))

    def step(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        euler, heun, gap, reach = carry
        # Both stages are inside the step, so a jump in time at its end is no error.
        now, later = (
            system.tabulate(clock.origin, (k + c) * width) for c in (0.01, 0.99)
        )
        dw = jnp.sqrt(width) * jr.rademacher(jr.fold_in(jr.key(0), k), shape, x0.dtype)
        kick = unpack(
            jax.vmap(lambda y, dw: diffuse(system, now, y, dw))(pack(heun), dw)
        )
        slope, guide = jnp.split(drift(now, jnp.concatenate([euler, heun])), 2)
        euler = euler + width * slope + kick
        heun = heun + width / 2 * (guide + drift(later, heun + width * guide)) + kick
        gap = jnp.maximum(gap, jnp.mean((euler - heun) ** 2, axis=0))
        reach = jnp.maximum(reach, jnp.mean((heun - x0) ** 2, axis=0))
        return constant((euler, heun, gap, reach)), None

    start = (x0, x0, jnp.zeros_like(x0[0]), jnp.var(x0, axis=0))
    steps = jnp.arange(DEFAULT_SDE_STEPS, dtype=jnp.int32)
    (_, _, gap, reach), _ = jax.lax.scan(step, start, steps)
    return jnp.nan_to_num(jnp.sqrt(safe_divide(gap, reach).max()), nan=1.0)


def warn_of_long_steps(error: Array, result: RESULTS) -> None:
    warn_if_above(
        error,
        0.02,
        result,
        f"The default {DEFAULT_SDE_STEPS} steps are too long for this drift: their "
        "relative error is about {error}. Pass a smaller `dt`.",
    )


def warn_of_strays(strays: ArrayLike, paths: int) -> None:
    if count := concrete(strays):
        warn(
            f"{count} of {paths} paths ran far away from the flow's nodes; `simulate` "
            "marks them in `strayed`. The closure pushes outward where it has no data: "
            "use a lower degree, `Splines`, or more nodes."
        )
