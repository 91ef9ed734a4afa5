"""Turning the arguments of a solve into a `Problem`."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._base.inputs import Data, as_array, float_dtype, is_traced
from .._base.internals import is_eager
from .._base.keyed import Naming, States, in_order, join_values, labels_for
from .._base.names import frame_labels
from .._base.times import Clock
from .._systems.base import AbstractSystem, check_fits, check_system
from .._systems.tabulated import tabulation
from .devices import with_whole_rows
from .integrators.adaptive import AdaptiveBatch, has_default_steps
from .integrators.diffeqsolve import Diffeqsolve
from .integrators.exact import ExactPaths
from .integrators.fixed import FixedSteps
from .integrators.shared_grid import SharedGrids
from .noise.kinds import NoiseSource, read_noise
from .planning.plan import (
    DEFAULT_SDE_STEPS,
    Plan,
    SolverOptions,
    is_explicit,
    make_plan,
)
from .problem import AbstractIntegrator, Problem


def read_problem(
    system: AbstractSystem,
    clock: Clock,
    dt: Data | None,
    throw: bool,
    options: SolverOptions,
    source: NoiseSource,
    jumps: Float[Array, " jumps"] | None = None,
) -> Problem:
    """Check a solve of paths. `jumps` stands in for those that the system declares."""
    jumps = system.jumps_since(clock.origin) if jumps is None else jumps
    tables = tabulation(system)
    tables.check_times(clock)
    if dt is None and options.get("stepsize_controller") is None:
        dt = _own_step(tables.longest_step, clock)
    doses = system.doses_since(clock.origin)
    plan = make_plan(clock, jumps, system.stochastic, dt, options, doses=doses)
    # Compensated sums are needed only in float32, and over 128 steps. Fewer cannot lose
    # more than the default tolerance.
    if clock.ts.dtype == np.float32 and plan.max_steps > 128:
        plan = dataclasses.replace(
            plan, compensated=plan.max_steps > 2**14 or tables.needs_compensated_sums()
        )
    noise = read_noise(system, clock, plan, source)
    if noise is not None and tables.hints.fuse_stages:
        plan, noise = noise.grouped(plan)
    integrator = choose_integrator(system, clock, plan)
    return Problem(system, clock, plan, noise, integrator, bool(throw), not is_eager())


def _own_step(longest: Array | None, clock: Clock) -> float | None:
    """A system's own step, where the default would be longer."""
    if longest is None or is_traced((longest, clock)):
        return None
    step, span = float(longest), abs(np.asarray(clock.elapsed)[-1])
    return step if 0 < step < span / DEFAULT_SDE_STEPS else None


def choose_integrator(
    system: AbstractSystem, clock: Clock, plan: Plan
) -> AbstractIntegrator:
    """The fastest integrator that gives what the plan's solver would under diffrax."""
    explicit = is_explicit(plan.solver, system.stochastic)
    if (explicit and plan.schedule is not None) or len(clock.ts) == 1:
        return FixedSteps()
    if (
        plan.controller is None
        and plan.schedule is None
        and tabulation(system).has_exact_paths
    ):
        return ExactPaths()
    if explicit and plan.controller is None and tabulation(system).has_snapshots:
        return SharedGrids()
    if has_default_steps(plan) and not system.stochastic:
        return AdaptiveBatch()
    return Diffeqsolve()


def read_starts(y0: Data, dtype: DTypeLike) -> tuple[Array, bool]:
    """`y0` as a batch, and whether it was one start."""
    starts = with_whole_rows(as_array("y0", y0, dtype))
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


class NamedStarts(NamedTuple):
    """A batch of starts in an array, and the system for such arrays."""

    system: AbstractSystem
    starts: Array
    single: bool
    naming: Naming


def read_named_starts(system: AbstractSystem, y0: States) -> NamedStarts:
    check_system(system)
    tables = tabulation(system)
    naming = Naming(tables.labels or frame_labels(y0), isinstance(y0, Mapping))
    if isinstance(y0, Mapping) and not (tables.labels or tables.has_domain):
        shapes = system.variable_shapes(y0)
        naming = Naming(labels_for("y0", shapes), True)
        y0 = join_values("y0", y0, shapes)
    y0 = in_order("y0", y0, naming.labels, tables.dtype)
    starts, single = read_starts(y0, float_dtype(y0, default=tables.dtype))
    return NamedStarts(system.with_names(naming, starts.dtype), starts, single, naming)


def check_starts(problem: Problem, starts: Array, single: bool) -> None:
    size = starts.shape[1]
    check_fits(
        problem.system,
        problem.clock,
        size + tabulation(problem.system).hidden,
        describe_starts(size, single),
    )
