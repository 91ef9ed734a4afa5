"""Saying why a solve failed, with only such advice as the user has not taken."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.inputs import Data, Numbers
from .._core.results import RESULTS, code, number_of
from .._core.times import Origin
from .._core.transforms import compiled
from .._models.base import AbstractSystem, Noise, State
from .noise.kinds import Ids
from .planning.plan import is_implicit
from .problem import Problem, Starts
from .stepping.rosenbrock import Rosenbrock

# The most paths that are solved again to find the cause of a failure.
_RETRIED = 4096


class Explanation(NamedTuple):
    """The `explain` of `raise_if_failed` for a solve.

    Attributes:
        problem: What was solved.
        starts: Gives starts among which some fail, and their numbers.
        also: Advice to add.
    """

    problem: Problem
    starts: Callable[[], tuple[Starts, Ids]] | None = None
    also: str = ""

    def __call__(self, number: int, known: bool) -> str | None:
        plan, scope = self.problem.plan, self.problem.system.state_scope()
        diverged = number == number_of(RESULTS.diverged)
        if (
            known
            and self.starts
            and not (scope.hidden or scope.shown)
            and (diverged or number == number_of(RESULTS.invalid_input))
        ):
            x0, ids = self.starts()
            if cause := _overflow(self.problem, x0) or (
                diverged and _nan(self.problem, x0, ids)
            ):
                return cause
        if diverged:
            cause = "The solution diverged: it blew up"
            cause += "." if known and self.starts else ", or the model gave NaN."
            cause += " If the model itself stays finite, the solver is at fault."
        elif number == number_of(RESULTS.max_steps_reached):
            cause = "The step limit was reached, or was going to be. Raise `max_steps`."
        elif number == number_of(RESULTS.solver_failed):
            cause = "The solver could not take a step."
        else:
            return None
        shorter = plan.schedule is not None and number != code(
            RESULTS.max_steps_reached
        )
        return " ".join(filter(None, [cause, *self._remedies(shorter), self.also]))

    def _remedies(self, shorter: bool) -> Iterator[str]:
        plan, noisy = self.problem.plan, self.problem.noise is not None
        if shorter:
            yield (
                "Use a smaller `dt`."
                if noisy
                else "Use a smaller `dt`, or leave it out."
            )
        implicit = is_implicit(plan.solver) or isinstance(plan.solver, Rosenbrock)
        if not implicit and not noisy:
            yield (
                "If the system is stiff, pass `solver=pmz.Rosenbrock()`, or "
                "`solver=pmz.Chebyshev()` if it is large and diffusive."
            )
        elif implicit and self.problem.clock.ts.dtype == jnp.float32:
            yield "float32 may be too coarse for a stiff model: set `jax_enable_x64`."


def first_starts(x0: Numbers, codes: Numbers | None = None) -> tuple[Starts, Ids]:
    """Starts for an `Explanation`: those that failed, if their `codes` are known."""
    if isinstance(x0, jax.Array) and not x0.is_fully_addressable:
        return jnp.zeros((0, x0.shape[1]), x0.dtype), jnp.zeros(0, jnp.uint32)
    rows = (np.arange(len(x0)) if codes is None else np.flatnonzero(codes))[:_RETRIED]
    return jnp.asarray(np.asarray(x0)[rows]), jnp.asarray(rows, jnp.uint32)


def _overflow(problem: Problem, x0: Starts) -> str | None:
    if jnp.isinf(x0).any():
        what = "The start overflows: its law reaches values"
    elif jnp.isinf(_first_drifts(problem, x0)).any():
        what = "The start overflows: the drift there is"
    else:
        return None
    remedy = "Rescale the variables, or check the start"
    if x0.dtype == jnp.float32:
        remedy += ", or turn on `jax_enable_x64`"
    return f"{what} too large for {x0.dtype}. {remedy}."


@compiled
def _first_drifts(problem: Problem, x0: Starts) -> Starts:
    return jax.vmap(problem.drift, (None, 0))(problem.clock.elapsed[0], x0)


class Guarded(AbstractSystem):
    """A system with zero in place of NaN, in its drift and in its noise as asked."""

    system: AbstractSystem
    guards: Bool[Array, " 2"]

    @property
    def stochastic(self) -> bool:
        return self.system.stochastic

    def drift(self, t: Data, x: Data) -> State:
        return self.system.drift(t, x)

    def tabulate(self, origin: Origin, elapsed: Float[Array, ""]) -> PyTree:
        return self.system.tabulate(origin, elapsed)

    def drift_from(self, row: PyTree, x: State) -> State:
        return self._guard(0, self.system.drift_from(row, x), x)

    def noise_from(self, row: PyTree, x: State) -> Noise:
        return self._guard(1, self.system.noise_from(row, x), x)

    def after_dose(self, number: Int[Array, ""], x: State) -> State:
        return self.system.after_dose(number, x)

    def _guard(self, which: int, value: Array, x: State) -> Array:
        # Near an overflow NaN is a difference of infinities, and so a blow-up.
        moderate = jnp.abs(x).max() < jnp.finfo(x.dtype).max ** 0.25
        return jnp.where(self.guards[which] & moderate & jnp.isnan(value), 0, value)


@compiled
def _survivors(problem: Problem, x0: Starts, ids: Ids, guards: Array) -> Int[Array, ""]:
    guarded = dataclasses.replace(
        problem.silent(),
        system=Guarded(problem.system, guards),
        noise=problem.noise and problem.noise.plain(),
    )
    _, codes = guarded.solve(x0, ids, lambda t, x: x.sum())
    return jnp.sum(codes == 0)


def _nan(problem: Problem, x0: Starts, ids: Ids) -> str | None:
    """Solve again with NaN replaced. If that rescues paths, NaN was the cause."""
    if not len(x0) or problem.system.step_hints().smooth:
        return None
    guards = jnp.array([[False, False], [False, True], [True, True]])
    plain, noise, both = (_survivors(problem, x0, ids, guard) for guard in guards)
    if both <= plain:
        return None
    name = "diffusion" if noise > plain else "drift"
    return (
        f"The `{name}` gave NaN at a finite state, as the square root, the logarithm "
        "or a power of a negative number does. A step can overshoot zero even if the "
        "true solution does not. Guard it, as in `jnp.sqrt(jnp.maximum(x, 1e-12))`."
    )
