"""The keywords that every solve takes, and the starts that it solves from."""

from typing import Any, TypedDict

import diffrax
import jax
from jaxtyping import Array

from .._base.clock import Clock, read_times
from .._base.inputs import Data, as_array, float_dtype, is_traced
from .._systems import AbstractSystem, check_fits, check_system
from .batch import Problem
from .noise import read_noise
from .plan import make_plan


class SolverOptions(TypedDict, total=False):
    """The diffrax options that whatever solves an equation takes as keywords.

    Attributes:
        solver: By default `Tsit5` for an ODE or a Galerkin flow, and `Euler` for
            paths of an SDE. For a Stratonovich solver the drift is converted.
        stepsize_controller: By default an ODE without `dt` adapts its steps, with
            tolerances from the dtype and the size of each variable.
        adjoint: How derivatives are taken. The default gives reverse mode;
            `ForwardMode()` gives forward mode, and `DirectAdjoint()` both.
        max_steps: By default what `dt` needs; without `dt`, 16,384 for paths and
            4,096 for a Galerkin flow.
        progress_meter: For example `diffrax.TqdmProgressMeter()`. Silent by default.
    """

    solver: diffrax.AbstractSolver | None
    stepsize_controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint | None
    max_steps: int | None
    progress_meter: diffrax.AbstractProgressMeter | None


def read_options(options: SolverOptions) -> dict[str, Any]:
    known = list(SolverOptions.__annotations__)
    for name in options:
        if name not in known:
            raise TypeError(
                f"Unexpected keyword argument `{name}`. Beside those in the signature, "
                f"the keywords are: {', '.join(known)}."
            )
    return {name: options.get(name) for name in known}


def read_problem(
    system: AbstractSystem,
    clock: Clock,
    dt: Data,
    throw: bool,
    options: SolverOptions,
    *noise: Any,
    allow_both: bool = False,
    starts: Array | None = None,
) -> Problem:
    """Check a solve of paths. `noise` is `key`, `brownian` and `increments`."""
    system._check_times(clock)
    plan = make_plan(
        clock, stochastic=system.stochastic, dt=dt, **read_options(options)
    )
    wiener = read_noise(system, clock, plan, *noise, allow_both=allow_both)
    if wiener is not None and wiener.gaussian and system._workload == "scalar":
        plan = plan.grouped()
    traced = starts is None or is_traced((system, clock, starts))
    return Problem(system, clock, plan, wiener, bool(throw), traced)


def read_starts(y0: Data, dtype: Any) -> tuple[Array, bool]:
    """`y0` as a batch, and whether it was one start."""
    starts = as_array("y0", y0, dtype)
    if starts.ndim > 2 or starts.shape[-1:] == (0,):
        raise ValueError(
            "`y0` must have shape `(m,)` for one start or `(batch, m)` for many, but "
            f"has shape {starts.shape}."
        )
    if starts.ndim == 2:
        return starts, False
    with jax.ensure_compile_time_eval():
        return starts.reshape(1, -1), True


def describe_starts(size: int, single: bool) -> str:
    """What `y0` said about the size of the state, for an error message."""
    if single:
        return (
            f"`y0` has shape ({size},), which is one start of {size} variables. For a "
            "batch of starts of one variable, pass `y0[:, None]`."
        )
    return f"`y0` has {size} variables in its last axis."


def read_paths(system: AbstractSystem, y0: Data, ts: Data) -> tuple[Array, bool, Clock]:
    """The starts, whether there was only one, and the times, all in one dtype."""
    check_system(system)
    dtype = float_dtype(y0, default=system._preferred_dtype())
    starts, single = read_starts(y0, dtype)
    return starts, single, read_times(ts, dtype, sde=system.stochastic)


def check_starts(problem: Problem, starts: Array, single: bool) -> None:
    size = starts.shape[1]
    check_fits(problem.system, problem.clock, size, describe_starts(size, single))
