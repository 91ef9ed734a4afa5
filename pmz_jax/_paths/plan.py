"""Reading the solver options, and laying out the steps."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.clock import Clock
from .._base.inputs import Data, as_array, as_count, check_type, is_traced, require
from .._base.limits import MAX_STEPS, check_size
from .._base.linalg import epsilon
from .._base.results import RESULTS, Codes, code_if, first_failure

DEFAULT_SDE_STEPS = 1000
DEFAULT_MAX_STEPS = 16384
WORD = 32
"""Two-point increments take one bit each, so a block of steps fits in a word."""
GROUP = 4
"""Gaussian increments take a word each, so one hash serves a group of steps."""


class Schedule(eqx.Module):
    """How many equal steps cross each interval between reported times.

    Steps run in blocks of `block`, the last of an interval padded with empty steps.
    An interval has up to `blocks` of them, which is `None` if `counts` is traced.
    With a `group` above one, that many steps share a pass over the batch. Groups are
    counted from the first time, so the first block of an interval is padded too.
    """

    counts: Int[Array, " intervals"]
    block: int = eqx.field(static=True)
    blocks: int | None = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)
    group: int = eqx.field(static=True, default=1)


class Plan(eqx.Module):
    """The solver options, checked. Steps are fixed if there is a `schedule`."""

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint
    meter: diffrax.AbstractProgressMeter
    dt: Float[Array, ""] | None
    schedule: Schedule | None
    max_steps: int = eqx.field(static=True)
    default_dt: bool = eqx.field(static=True)

    def status(self, clock: Clock, stochastic: bool) -> Codes:
        """Whether traced times and steps are valid."""
        valid = clock.ordered(forward_only=stochastic)
        if self.dt is not None:
            valid = valid & ~jnp.isnan(self.dt)
        steps = 0 if self.schedule is None else self.schedule.counts.sum(dtype=float)
        return first_failure(
            code_if(~valid, RESULTS.invalid_input),
            code_if(steps > self.max_steps, RESULTS.max_steps_reached),
        )

    def grouped(self) -> "Plan":
        """The same steps in groups, unless most of them would be padding."""
        if self.schedule is None or self.schedule.blocks is None:
            return self
        counts = np.asarray(self.schedule.counts)
        if counts.sum() < GROUP / 2 * len(counts):
            return self
        return dataclasses.replace(self, schedule=_lay_out(counts, GROUP))

    def silent(self) -> "Plan":
        return eqx.tree_at(lambda plan: plan.meter, self, diffrax.NoProgressMeter())


def make_plan(
    clock: Clock,
    *,
    stochastic: bool,
    dt: Data,
    solver: diffrax.AbstractSolver | None,
    stepsize_controller: diffrax.AbstractStepSizeController | None,
    adjoint: diffrax.AbstractAdjoint | None,
    max_steps: int | None,
    progress_meter: diffrax.AbstractProgressMeter | None,
    adaptive_max_steps: int = DEFAULT_MAX_STEPS,
) -> Plan:
    """Check the options that every solve takes, and fill in their defaults."""
    if solver is None:
        solver = diffrax.Euler() if stochastic else diffrax.Tsit5()
    if adjoint is None:
        adjoint = diffrax.RecursiveCheckpointAdjoint()
    check_type("solver", solver, diffrax.AbstractSolver, "like `diffrax.Tsit5()`")
    check_type("adjoint", adjoint, diffrax.AbstractAdjoint, "a diffrax adjoint")
    if stochastic:
        _check_sde_solver(solver)
    controller = stepsize_controller
    if isinstance(controller, diffrax.ConstantStepSize):
        controller = None
        if dt is None and not stochastic:
            raise ValueError("`ConstantStepSize` needs a `dt`.")
    if controller is not None:
        kind = diffrax.AbstractStepSizeController
        check_type("stepsize_controller", controller, kind, "a diffrax controller")

    default_dt = dt is None and controller is None and stochastic
    if default_dt:
        with jax.ensure_compile_time_eval():
            span = jnp.abs(clock.elapsed[-1])
            dt = jnp.where(span > 0, span / DEFAULT_SDE_STEPS, 1)
    elif dt is not None:
        step = as_array("dt", dt, clock.ts.dtype)
        if step.ndim:
            raise ValueError(f"`dt` must be a scalar, but has shape {step.shape}.")
        dt = require(
            lambda: step > 0,
            step,
            "`dt` must be positive, also for decreasing times, but is {value}.",
        )
    fixed = dt is not None and controller is None
    adaptive = controller is None or isinstance(
        controller, diffrax.AbstractAdaptiveStepSizeController
    )
    if (
        adaptive
        and not fixed
        and not isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        raise ValueError(
            f"`solver={type(solver).__name__}()` cannot adapt its steps. Pass `dt` "
            "and no `stepsize_controller`, or use an adaptive solver."
        )

    schedule = _schedule(clock, dt) if fixed and dt is not None else None
    if max_steps is not None:
        max_steps = as_count("max_steps", max_steps)
    elif schedule is not None and schedule.blocks is not None:
        # A power of two, so that a slightly different `dt` does not recompile.
        max_steps = 1 << int(np.sum(np.asarray(schedule.counts))).bit_length()
    else:
        max_steps = DEFAULT_MAX_STEPS if fixed else adaptive_max_steps
    meter = as_meter(progress_meter)
    return Plan(solver, controller, adjoint, meter, dt, schedule, max_steps, default_dt)


def as_meter(meter: Any) -> diffrax.AbstractProgressMeter:
    if meter is None:
        return diffrax.NoProgressMeter()
    kind = diffrax.AbstractProgressMeter
    check_type("progress_meter", meter, kind, "like `diffrax.TqdmProgressMeter()`")
    return meter


def _check_sde_solver(solver: diffrax.AbstractSolver) -> None:
    known = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)
    if not isinstance(solver, known) or isinstance(
        solver, diffrax.AbstractFosterLangevinSRK
    ):
        raise ValueError(
            f"`solver={type(solver).__name__}()` is not known to converge to the Itô "
            "or the Stratonovich solution of a general SDE. Use `diffrax.Euler()`, "
            "`diffrax.Heun()`, `diffrax.ItoMilstein()` or `diffrax.SPaRK()`."
        )


def _schedule(clock: Clock, dt: Array) -> Schedule:
    def steps(xp: Any, elapsed: Any, start: Any, dt: Any) -> Any:
        # Rounding in `ts` must not turn ten steps into eleven.
        rounding = 2.4e-7 * abs(elapsed[-1]) + 2 * epsilon(clock.ts) * abs(start)
        ratio = xp.abs(xp.diff(elapsed)) / dt
        counts = xp.ceil(ratio - xp.minimum(rounding / dt, 0.01))
        return xp.where(ratio > 0, xp.maximum(counts, 1), 0)

    given = (clock.elapsed, clock.origin, dt)
    if is_traced(given):
        counts = steps(jnp, *jax.lax.stop_gradient((clock.elapsed, clock.ts[0], dt)))
        counts = jnp.minimum(counts, MAX_STEPS).astype(jnp.int32)
        return Schedule(counts, 4, None, True)
    elapsed, origin, step = (np.asarray(x, float) for x in given)
    counts = steps(np, elapsed, origin[0], step)
    check_size("steps", int(counts.sum()), MAX_STEPS, "Use a longer `dt`.")
    return _lay_out(counts.astype(np.int32), 1)


def _lay_out(counts: Int[np.ndarray, " intervals"], group: int) -> Schedule:
    padded = counts + (np.cumsum(counts) - counts) % group
    # Starting a block costs about as much as two steps.
    sizes, repeats = np.unique(padded, return_counts=True)
    block = min(
        range(WORD, 0, -group), key=lambda n: repeats @ np.ceil(sizes / n) * (n + 2)
    )
    blocks = np.ceil(padded / block)
    most = int(blocks.max(initial=0))
    ragged = bool((blocks < most).any())
    with jax.ensure_compile_time_eval():
        return Schedule(jnp.asarray(counts), block, most, ragged, group)
