"""Choosing a solver, or the steps of an SDE, once a model has shown that it is stiff.

A solve starts with `Tsit5`, which notices stiffness at almost no cost and then stops.
Only a stiff model therefore compiles a second program.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.inputs import on_host
from .._base.results import RESULTS, Codes, number_of
from .._base.transforms import compiled
from .explain import first_starts
from .planning.plan import DEFAULT_MAX_STEPS, SolverOptions
from .problem import Problem, Starts
from .step_error import TRUSTED_STEPS, StepErrors
from .stepping.chebyshev import Chebyshev, power_iteration
from .stepping.rosenbrock import Rosenbrock

T = TypeVar("T")

_LARGE = 64  # Variables, beyond which factoring costs more than extra stages do.
_COMPILING = 3e7  # Steps of one variable that take as long as compiling a solver.
_CHEBYSHEV_PATIENCE = 8192  # Projected steps, beyond which `Rosenbrock` takes over.
# The largest product of a default step and the spectral radius that is made stable.
# Beyond it, the stable steps would number in the millions.
_MAX_EXCESS = 1024
_STABLE = 0.25  # The product of an Euler step and the spectral radius to aim for.


def watching(problem: Problem, options: SolverOptions, work: int) -> Problem:
    """`problem`, made to stop if it is stiff, unless the user has chosen its steps.

    `work` is the number of paths times that of their variables.
    """
    plan = problem.plan
    chosen = options.get("solver") is not None or plan.controller is not None
    if problem.traced or plan.schedule is not None:
        return problem
    if chosen:
        # `settings` hand back a solver that was found with a patience. Giving it an
        # infinite one here reuses its compiled program.
        found = isinstance(plan.solver, Chebyshev) and plan.controller is None
        return _with(problem, plan.solver, math.inf) if found else problem
    most = min(DEFAULT_MAX_STEPS, plan.max_steps) / 4
    return _with(problem, plan.solver, min(max(_COMPILING / max(work, 1), 200), most))


def run_stably(
    problem: Problem,
    options: SolverOptions,
    starts: Starts,
    run: Callable[[Problem], tuple[T, Codes, StepErrors]],
) -> tuple[Problem, T, StepErrors]:
    """Call `run`, and again with another solver or shorter steps if it is stiff."""
    problem = watching(problem, options, starts.size)
    out, codes, errors = run(problem)
    if problem.traced:
        return problem, out, errors
    while is_stiff(codes):
        problem = stiffer(problem, starts.shape[1])
        out, codes, errors = run(problem)
    doubtful = problem.plan.default_dt and (
        on_host(codes).any() or on_host(errors)[0] > TRUSTED_STEPS
    )
    if doubtful and (shorter := stabilised(problem, first_starts(starts)[0])):
        problem, (out, codes, errors) = shorter, run(shorter)
    return problem, out, errors


def is_stiff(codes: Codes | np.ndarray) -> bool:
    return bool((on_host(codes) == number_of(RESULTS.stiff)).any())


def stiffer(problem: Problem, size: int) -> Problem:
    """The same solve by the next solver to try, for a state of `size` entries."""
    moving = size - problem.system.constant_entries(size, problem.clock.ts.dtype).sum()
    if moving > _LARGE and not isinstance(problem.plan.solver, Chebyshev):
        return _with(problem, Chebyshev(), _CHEBYSHEV_PATIENCE)
    return _with(problem, Rosenbrock(), None)


def _with(
    problem: Problem, solver: diffrax.AbstractSolver, patience: float | None
) -> Problem:
    dtype = problem.clock.ts.dtype
    steps = None if patience is None else jax.device_put(np.asarray(patience, dtype))
    plan = dataclasses.replace(problem.plan, solver=solver, patience=steps)
    return eqx.tree_at(lambda problem: problem.plan, problem, plan)


def stabilised(problem: Problem, starts: Starts) -> Problem | None:
    """With steps that are stable near `starts`, if an SDE's default steps are not."""
    plan = problem.plan
    if plan.dt is None or plan.schedule is None or not len(starts):
        return None
    excess = float(plan.dt) * float(_spectral_radius(problem, starts[:16]))
    if not 1 < excess < _MAX_EXCESS:
        return None
    return dataclasses.replace(problem, plan=plan.divided(math.ceil(excess / _STABLE)))


@compiled
def _spectral_radius(problem: Problem, starts: Starts) -> Float[Array, ""]:
    x = problem.whole_starts(starts, jax.numpy.arange(len(starts), dtype="uint32"))
    drift = jax.vmap(lambda x: problem.drift(problem.clock.elapsed[0], x), 1, 1)
    return power_iteration(drift, x.T, None, 32)[0].max()
