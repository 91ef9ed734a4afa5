"""Adaptive steps that a whole batch shares, for a check of its law.

The steps suit the typical path, not each one. In return the program holds the system
once, and compiles several times sooner than that of `SharedGrids`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._base.numerics.linalg import safe_divide
from ..._base.results import RESULTS, Codes, code_if
from ..._systems.tabulated import tabulation
from ..noise.kinds import Ids
from ..problem import AbstractIntegrator, Keep, Problem, Starts
from ..stepping.runge_kutta import (
    looped_slopes,
    stage,
    tabulate_stages,
    used_stages,
    weighted,
)
from ..stepping.tolerances import step_factor, tabulated_bound

# The tolerance is this share of the spread, which is a hundredth of any error that a
# check looks for.
_RTOL = 1e-4


class _State(NamedTuple):
    """The batch `y` at `t`, on its way to stop `k`, and the states at earlier stops."""

    t: Float[Array, ""]
    y: Starts
    width: Float[Array, ""]
    k: Int[Array, ""]
    ys: Float[Array, "stops batch state"]
    steps: Int[Array, ""]


class SharedSteps(AbstractIntegrator):
    """Shared adaptive steps of a tabulated ODE, without derivatives."""

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        stops = problem.plan.stops.elapsed
        longest, sign = jnp.abs(stops[-1]) / 32, jnp.sign(stops[-1])

        def advance(state: _State) -> _State:
            t, y, width, k, ys, steps = state
            arrives = width >= jnp.abs(stops[k] - t)
            end = jnp.where(arrives, stops[k], t + sign * width)
            new, error = _step(problem, t, end - t, y)
            passed = error < 1
            reached = jnp.where(arrives, problem.plan.stops.arrival(k - 1), jnp.nan)
            new = jax.vmap(problem.dosed, (None, 0))(reached, new)
            factor = step_factor(error, order=5, low=0.2, high=5)
            width = jnp.where(passed & arrives, width, jnp.abs(end - t) * factor)
            t, y = jnp.where(passed, end, t), jnp.where(passed, new, y)
            ys, k = ys.at[k].set(y), k + (passed & arrives)
            return _State(t, y, jnp.minimum(width, longest), k, ys, steps + 1)

        def unfinished(state: _State) -> Array:
            return (state.k < len(stops)) & (
                state.steps < problem.plan.max_steps + len(stops)
            )

        ys = jnp.full((len(stops), *y0.shape), jnp.nan, y0.dtype).at[0].set(y0)
        start = _State(stops[0], y0, longest, jnp.int32(1), ys, jnp.int32(0))
        ys = jax.lax.while_loop(unfinished, advance, start).ys
        ys = problem.plan.stops.reported(jnp.moveaxis(ys, 0, 1))
        kept = jax.vmap(jax.vmap(keep), (None, 0))(problem.clock.elapsed, ys)
        return kept, code_if(~jnp.isfinite(ys).all((1, 2)), RESULTS.diverged)


def _step(problem: Problem, t: Array, width: Array, y: Starts) -> tuple[Starts, Array]:
    """One step, and its mean error over the tolerance."""
    system, table = problem.system, used_stages(problem.plan.solver, estimate=True)
    rows = tabulate_stages(problem, t, width, estimate=True)

    def slope(i: Array, x: Starts) -> Starts:
        return jax.vmap(system.drift_from, (None, 0))(stage(rows, i), x)

    slopes = looped_slopes(table, slope, width, y)
    change, error = (
        weighted(width * weights.astype(y.dtype), slopes)
        for weights in (table.weights, table.errors)
    )
    spread = jnp.asarray(tabulation(system).spread(stage(rows, -1)), y.dtype)
    bound = tabulated_bound(_RTOL, spread, 0.01 * change, y)
    # A path that is lost already must not hold up the others.
    ratios = jnp.nan_to_num(safe_divide(jnp.abs(error), bound), nan=100)
    ratios = jnp.where(jnp.isfinite(y), jnp.minimum(ratios, 100), 0)
    return y + change, ratios.mean(0).max()
