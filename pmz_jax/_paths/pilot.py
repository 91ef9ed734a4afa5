"""Checking that the default steps of an SDE are short enough for its drift."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.linalg import safe_divide
from .._base.results import RESULTS, warn_if_above
from .batch import Problem, numbered
from .plan import DEFAULT_SDE_STEPS

PILOTS = 16


def step_error(
    problem: Problem, *states: Float[Array, "batch state"]
) -> Float[Array, ""]:
    """Euler's error on the drift alone, relative to how far states move and spread.

    A few of `states` are carried over the whole span by Euler's and Heun's methods.
    The error is zero if the user chose the steps.
    """
    dtype = problem.clock.ts.dtype
    if not problem.plan.default_dt or not len(states[0]):
        return jnp.zeros((), dtype)
    system, clock = problem.system, problem.clock
    x0 = jnp.concatenate([x[:: -(-len(x) // PILOTS)] for x in states])
    x0 = jax.lax.stop_gradient(x0)
    finite = jnp.isfinite(x0).all(1)
    x0 = jnp.where(finite[:, None], x0, x0[jnp.argmax(finite)])
    width = jax.lax.stop_gradient(clock.elapsed[-1]) / DEFAULT_SDE_STEPS

    def drift(k: Array, x: Array) -> Array:
        row = system.tabulate(clock.origin, k * width)
        return jax.lax.stop_gradient(jax.vmap(system.drift_from, (None, 0))(row, x))

    def rms(x: Array) -> Array:
        return jnp.sqrt(jnp.mean(x**2, axis=0))

    def step(carry: Any, k: Array) -> tuple[Any, None]:
        euler, heun, gap, reach = carry
        euler = euler + width * drift(k, euler)
        slope = drift(k, heun)
        heun = heun + width / 2 * (slope + drift(k + 1, heun + width * slope))
        gap = jnp.maximum(gap, rms(euler - heun))
        return (euler, heun, gap, jnp.maximum(reach, rms(heun - x0))), None

    start = (x0, x0, jnp.zeros_like(x0[0]), jnp.std(x0, axis=0))
    steps = jnp.arange(DEFAULT_SDE_STEPS, dtype=dtype)
    (_, _, gap, reach), _ = jax.lax.scan(step, start, steps)
    return jnp.nan_to_num(jnp.max(safe_divide(gap, reach)), nan=1.0)


def pilot_error(problem: Problem, y0: Float[Array, "batch state"]) -> Float[Array, ""]:
    """`step_error` for a solve that keeps no last states: a few are found anew."""
    few = y0[:: -(-len(y0) // PILOTS)]
    if not problem.plan.default_dt:
        return step_error(problem, few)
    quiet = dataclasses.replace(problem, plan=problem.plan.silent(), throw=True)
    ys, _ = quiet.solve(few, numbered(0, len(few)))
    return step_error(problem, few, ys[:, -1])


def warn_of_long_steps(error: Array, result: RESULTS) -> None:
    warn_if_above(
        error,
        0.02,
        result,
        f"The default {DEFAULT_SDE_STEPS} steps are too long for this drift: their "
        "relative error is about {error}. Pass a smaller `dt`.",
    )
