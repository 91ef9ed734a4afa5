"""Solving through `diffrax.diffeqsolve`, with any solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, PyTree

from .._base.results import RESULTS, Codes, all_finite, code_if, first_failure
from .._base.times import Clock
from .._systems.base import State
from .brownian import SharedPath
from .controllers import Adaptive, Scheduled
from .ito import sde_fields
from .noise import Ids
from .plan import Plan
from .problem import AbstractIntegrator, Keep, Problem, Starts
from .tolerances import Field, default_tolerances, state_scale

_CACHE_CHUNK = 2**16  # Numbers in a chunk of states that fits a CPU's cache.


class Diffeqsolve(AbstractIntegrator):
    """Each path takes its own steps."""

    def largest_chunk(self, dim: int) -> int:
        # Its many buffers must fit the cache, or a step costs three times as much.
        on_cpu = jax.default_backend() == "cpu"
        return max(256, _CACHE_CHUNK // dim) if on_cpu else super().largest_chunk(dim)

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        clock, plan = problem.clock, problem.plan

        def one(x: State, path: Array) -> tuple[PyTree, Codes]:
            if problem.noise is None:
                scale = state_scale(problem.drift, jnp.abs(x), x, clock.elapsed[-1])
                return integrate(problem.drift, x, clock, plan, scale, keep)
            drift, diffusion = sde_fields(problem.system, clock, plan.solver, x)
            noise = (diffusion, problem.noise.path(path, clock, plan))
            return integrate(drift, x, clock, plan, jnp.ones_like(x), keep, noise)

        return jax.vmap(one)(y0, ids)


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
    rtol, atol, _ = default_tolerances(y0)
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
        controller = Scheduled(ts, taken)
        solver = _with_tolerances(solver, rtol, atol)
    elif controller is None:
        controller = Adaptive(rtol, atol, optimistix.max_norm)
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
