"""The general path: one solve through `diffrax.diffeqsolve`, with any solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jaxtyping import Array, Float, PyTree

from .._base.clock import Clock
from .._base.linalg import epsilon, safe_divide
from .._base.results import RESULTS, Codes, all_finite, code_if, first_failure
from .._systems import AbstractSystem, State, dense_noise, has_additive_noise
from .plan import Plan

Field = Callable[[Float[Array, ""], Array], Array]
"""A function of the elapsed time and the state."""

_MAX_DENSE = 64  # Some solvers take only a matrix; a large diagonal stays an operator.


class _Landing(diffrax.AbstractStepSizeController):
    """The steps of a `Schedule`. Unlike `diffrax.StepTo`, their count may be traced."""

    ts: Float[Array, " times"]
    taken: Float[Array, " times"]

    def wrap(self, direction: Any) -> "_Landing":
        return _Landing(self.ts * direction, self.taken)

    def _edge(self, step: Array) -> Array:
        return jnp.interp(step.astype(self.ts.dtype), self.taken, self.ts)

    def init(self, *args: Any, **kwargs: Any) -> Any:
        return self._edge(jnp.int32(1)), jnp.int32(1)

    def adapt_step_size(self, t0: Any, t1: Any, *args: Any) -> Any:
        step = args[-1] + 1  # The controller's state is the number of the step.
        return True, t1, self._edge(step), False, step, diffrax.RESULTS.successful


class _Adaptive(diffrax.PIDController):
    """Gives up when a rejected step is too short to move the clock, as at a blow-up.

    A fixed `dtmin` cannot do this: in float32 it would also stop a stiff start.
    """

    def adapt_step_size(self, t0: Any, t1: Any, *args: Any, **kwargs: Any) -> Any:
        keep, *rest, result = super().adapt_step_size(t0, t1, *args, **kwargs)
        stalled = jnp.logical_not(keep) & (t1 - t0 <= epsilon(t0) * (4 * t0 + 1e-15))
        results = diffrax.RESULTS
        return keep, *rest, results.where(stalled, results.dt_min_reached, result)


def tolerances(x: Array) -> tuple[float, float]:
    """The default relative tolerance, and the absolute one for a state of size one."""
    return (1e-8, 1e-10) if x.dtype == jnp.float64 else (1e-5, 1e-6)


def state_scale(field: Field, size: State, x: State, span: Float[Array, ""]) -> State:
    """A typical size for each variable: `size`, or where that is zero a guess.

    The guess is how far the drift, and its response to the other variables, would
    move the variable before any of the others changes much.
    """
    x, size, span = jax.lax.stop_gradient((x, size, span))
    # Uneven nudges keep the terms of a balanced drift from cancelling.
    nudge = 0.01 * (0.5 + np.arange(len(x)) * 0.618034 % 1).astype(x.dtype)

    def guess(size: State, fraction: Array) -> tuple[State, None]:
        pair = jnp.stack([x, x + nudge * size])
        here, near = jax.lax.stop_gradient(
            jax.vmap(field, (None, 0))(fraction * span, pair)
        )
        rate = jnp.nan_to_num(jnp.abs(here) + 100 * jnp.abs(near - here), posinf=0)
        time = jnp.minimum(jnp.abs(span), 1 / jnp.max(safe_divide(rate, size)))
        return jnp.where(size > 0, size, time * rate), None

    size, _ = jax.lax.scan(guess, size, jnp.array([0, 0.382, 0.146, 0.854], x.dtype))
    smallest = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return jnp.where(size > 0, size, jnp.where(jnp.isfinite(smallest), smallest, 1))


def integrate(
    field: Field,
    y0: Array,
    clock: Clock,
    plan: Plan,
    scale: Array,
    keep: Field | None = None,
    noise: tuple[Callable[[Array, Array], Any], diffrax.AbstractPath] | None = None,
) -> tuple[PyTree, Codes]:
    """Solve `dy = field dt + noise`, reporting `keep` or `y` at the clock's times.

    With the default controller the state is measured in `scale` and the time in its
    span, so that steps do not depend on units. A user's controller or Brownian path
    sees the problem as the user posed it.
    """
    rtol, atol = tolerances(y0)
    solver, controller, dt0 = plan.solver, plan.controller, None
    span = jax.lax.stop_gradient(clock.elapsed[-1])
    start, unit, ts = 0.0, jnp.ones_like(span), clock.elapsed
    if controller is None and noise is None:
        unit = jnp.where(span == 0, 1, span)
        ts = clock.elapsed / unit
    else:
        scale = jnp.ones_like(span)
        if controller is not None or _is_shared(noise):
            start, ts = clock.ts[0], clock.ts

    if plan.schedule is not None:
        taken = jnp.cumsum(jnp.pad(plan.schedule.counts, (1, 0))).astype(ts.dtype)
        controller = _Landing(ts, taken)
        solver = _with_tolerances(solver, rtol, atol)
    elif controller is None:
        controller = _Adaptive(rtol, atol, optimistix.max_norm)
    elif plan.dt is not None:
        dt0 = jnp.where(span < 0, -plan.dt, plan.dt)

    def scaled(t: Any, y: Array, args: None) -> Array:
        return field(((t - start) * unit).astype(y.dtype), y * scale) * (unit / scale)

    def report(t: Any, y: Array, args: None = None) -> PyTree:
        elapsed = ((t - start) * unit).astype(y.dtype)
        return y * scale if keep is None else keep(elapsed, y * scale)

    backsolve = isinstance(plan.adjoint, diffrax.BacksolveAdjoint)
    if backsolve and noise is not None:
        raise ValueError("`adjoint=BacksolveAdjoint()` does not serve SDEs here.")
    terms: Any = diffrax.ODETerm(
        _Explicit.of(scaled, ts[0], y0) if backsolve else scaled
    )
    if noise is not None:
        diffusion, path = noise
        control = diffrax.ControlTerm(
            lambda t, y, args: diffusion(jnp.asarray(t - start, y.dtype), y), path
        )
        terms = diffrax.MultiTerm(terms, control)

    # diffrax asserts that times are in order; `Plan.status` reports when they are not.
    valid = clock.ordered(forward_only=False) & all_finite(y0)
    ts = jnp.where(valid, ts, 0)
    inline = keep is not None and not backsolve
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        ts[0],
        ts[-1],
        dt0,
        y0 / scale,
        saveat=diffrax.SaveAt(ts=ts, fn=report) if inline else diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        adjoint=plan.adjoint,
        max_steps=plan.max_steps,
        throw=False,
        progress_meter=plan.meter,
    )
    ys: Any = solution.ys
    kept = ys if inline else jax.vmap(report)(ts, ys)
    result, theirs = solution.result, diffrax.RESULTS
    stalled = result == theirs.dt_min_reached
    finite = all_finite(kept) & all_finite(ys)
    return kept, first_failure(
        code_if(result == theirs.max_steps_reached, RESULTS.max_steps_reached),
        code_if((result != theirs.successful) & ~stalled, RESULTS.solver_failed),
        code_if(stalled | ~finite, RESULTS.diverged),
    )


class _Explicit(eqx.Module):
    """A vector field with its closure as leaves, which a backward solve needs."""

    converted: Any

    @classmethod
    def of(cls, field: Callable[..., Array], t: Array, y: Array) -> "_Explicit":
        return cls(eqx.filter_closure_convert(lambda t, y: field(t, y, None), t, y))

    def __call__(self, t: Any, y: Array, args: Any) -> Array:
        return self.converted(jnp.asarray(t, y.dtype), y)


class SharedPath(diffrax.AbstractPath):
    """Marks a user's path, which runs on the user's clock, as a vector."""

    path: diffrax.AbstractPath
    dtype: Any = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=-np.inf)
    t1: float = eqx.field(static=True, default=np.inf)

    def evaluate(
        self, t0: Any, t1: Any = None, left: bool = True, **kwargs: Any
    ) -> Any:
        value = self.path.evaluate(t0, t1, left=left, **kwargs)
        return jax.tree.map(lambda x: jnp.asarray(x, self.dtype), value)


def _is_shared(noise: Any) -> bool:
    return noise is not None and isinstance(noise[1], SharedPath)


def _with_tolerances(solver: Any, rtol: float, atol: float) -> diffrax.AbstractSolver:
    """Give an implicit solver the tolerances that fixed steps do not supply."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder: Any = solver.root_finder
    if eqx.is_array_like(finder.rtol):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (100 * rtol, 100 * atol, optimistix.max_norm),
    )


def sde_fields(
    system: AbstractSystem, clock: Clock, solver: diffrax.AbstractSolver, x0: State
) -> tuple[Field, Callable[[Array, Array], Any]]:
    """The drift and the diffusion with which `solver` finds the Itô solution."""
    additive = has_additive_noise(
        system, system.tabulate(clock.origin, clock.elapsed[0]), x0
    )
    inner: Any = getattr(solver, "solver", solver)
    if not additive and isinstance(inner, diffrax.SEA | diffrax.ShARK | diffrax.SRA1):
        raise ValueError(
            f"`solver={type(inner).__name__}()` needs noise that does not depend on "
            "the state. Use `diffrax.GeneralShARK()`, `diffrax.Heun()` or the default."
        )

    def drift(t: Array, x: State) -> State:
        row = system.tabulate(clock.origin, t)
        value = system.drift_from(row, x)
        if additive or isinstance(solver, diffrax.AbstractItoSolver):
            return value

        # The Stratonovich equation with this drift has the Itô solution.
        def matrix(x: State) -> Array:
            return dense_noise(system.noise_from(row, x), len(x))

        columns = matrix(x).T
        slopes = jax.vmap(lambda j, v: jax.jvp(matrix, (x,), (v,))[1][:, j])
        return value - slopes(jnp.arange(len(columns)), columns).sum(0) / 2

    def diffusion(t: Array, x: State) -> Any:
        noise = system.noise_from(system.tabulate(clock.origin, t), x)
        if noise.ndim < 2 and len(x) > _MAX_DENSE:
            return lineax.DiagonalLinearOperator(jnp.broadcast_to(noise, x.shape))
        return dense_noise(noise, len(x))

    return drift, diffusion
