"""The default adaptive steps of a whole batch, or of one path, in one loop.

Under `vmap`, diffrax's loops put the batch first, and each stage reads all the others.
These are the same steps, by diffrax's tableau and interpolant. This module can go when
the benchmark of the full model is as fast without it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from ..._base.derivatives import when_differentiated, without_derivatives
from ..._base.internals import any_of_batch
from ..._base.numerics.linalg import epsilon, total
from ..._base.results import RESULTS, Codes, all_finite, code_if, first_failure
from ..._base.transforms import where_rows
from ..._systems.base import State
from ..noise.kinds import Ids
from ..planning.plan import Plan
from ..planning.solver_time import solver_time
from ..problem import AbstractIntegrator, Keep, Problem, Starts, cache_chunk
from ..stepping.controllers import Adaptive, Measure
from ..stepping.equation import Equation
from ..stepping.runge_kutta import batch_axis, dense_weights, looped_slopes, used_stages
from ..stepping.tolerances import StepLimits, state_scale, step_limits
from .diffeqsolve import integrate_for_derivatives

T = TypeVar("T")

Columns = Float[Array, "_ _"]
"""A batch of states, along its `batch_axis`."""

Times = Float[Array, " batch"]

_CACHE_CHUNK = 2**15  # Numbers in a chunk of states whose stages fit a CPU's cache.
_ORDER = 5


class _State(NamedTuple):
    """Each path is at `t` with `y` and its `slope`, and will try a step to `end`."""

    t: Times
    end: Times
    y: Columns
    slope: Columns
    control: PyTree
    codes: Codes
    reported: Int[Array, " batch"]
    kept: PyTree
    steps: Int[Array, ""]


def has_default_steps(plan: Plan) -> bool:
    """Whether `Stepper` takes the steps that the plan asks for."""
    free = plan.controller is None and plan.schedule is None
    return free and type(plan.solver) is diffrax.Tsit5 and plan.stops.jumps is None


class AdaptiveBatch(AbstractIntegrator):
    """Each path takes its own steps of `Tsit5`. Derivatives are left to diffrax."""

    def largest_chunk(self, dim: int) -> int:
        return cache_chunk(_CACHE_CHUNK, dim)

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        limits = step_limits(problem, y0[0])
        scale = jax.vmap(lambda x: state_scale(problem, jnp.abs(x), x, limits))(y0)

        def plain() -> tuple[PyTree, Codes]:
            paths = Equation(problem.drift, y0, scale, keep=keep)
            return Stepper(problem, paths, limits).solve()

        def careful(x: State, scale: State) -> tuple[PyTree, Codes]:
            path = Equation(problem.drift, x, scale, keep=keep)
            return integrate_for_derivatives(problem, path, limits)

        if not problem.traced:
            return plain()
        found = without_derivatives(plain)
        return when_differentiated(found, jax.vmap(careful)(y0, scale))


class Stepper:
    """Solves an equation for vectors, whose `y0` and `scale` hold a batch of them.

    States are in units of their scale, and times in units of the span.
    """

    def __init__(self, problem: Problem, equation: Equation, limits: StepLimits):
        self.plan, self.equation, self.limits = problem.plan, equation, limits
        self.axis = batch_axis(equation.y0.shape[1])
        self.each = functools.partial(jax.vmap, in_axes=self.axis, out_axes=self.axis)
        self.scale = jnp.moveaxis(equation.scale, 0, self.axis)
        self.time = solver_time(problem.clock, self.plan, in_spans=True)
        self.ts = self.time.ts
        self.budget = limits.max_steps(self.plan)
        self.table = used_stages(self.plan.solver, estimate=True)
        self.slopes = jax.jit(self.each(self._field))
        # One path has nothing to fuse, and a loop over its stages compiles sooner.
        self.alone = len(equation.y0) == 1

    def solve(self) -> tuple[PyTree, Codes]:
        """What is kept of each path, and how it ended."""
        return self.run(lambda *_: None, None)[:2]

    def run(self, note: Callable[[T, Times], T], notes: T) -> tuple[PyTree, Codes, T]:
        """`solve`, and fold the times after each try of a step into `notes`."""
        meter = self.plan.meter

        def advance(carry: tuple[_State, PyTree, T]) -> tuple[_State, PyTree, T]:
            state = self._advance(carry[0])
            return state, meter.step(carry[1], state.t.min()), note(carry[2], state.t)

        state, shown, notes = jax.lax.while_loop(
            lambda c: any_of_batch(self._active(c[0])) & (c[0].steps < self.budget),
            advance,
            (self._start(), meter.init(), notes),
        )
        meter.close(shown)
        kept = self._finish(state)
        codes = first_failure(
            state.codes,
            code_if(self._active(state), RESULTS.max_steps_reached),
            code_if(~jax.vmap(all_finite)(kept), RESULTS.diverged),
        )
        return kept, codes, notes

    def _field(self, t: Array, y: Array, scale: Array) -> Array:
        unit = self.time.unit
        return self.equation.field(t * unit, y * scale) * (unit / scale)

    def _controller(self, scale: Array) -> Adaptive:
        budget = self.budget if self.plan.default_max_steps else None
        return Adaptive(self.limits, Measure(self.equation.measure, scale), budget)

    def _across(self, x: Shaped[Array, " batch"]) -> Array:
        """One value for each path, for all its variables."""
        return jnp.expand_dims(x, 1 + self.axis)

    def _report(self, t: Times, y: Columns) -> PyTree:
        return jax.vmap(self.equation.keep, self.axis)(
            t * self.time.unit, y * self.scale
        )

    def _active(self, state: _State) -> Bool[Array, " batch"]:
        return (state.t < self.ts[-1]) & (state.codes == 0)

    def _clipped(self, t: Times, end: Times, accepted: Array | bool) -> Times:
        """As in diffrax, no step ends within round-off of the last time."""
        last = self.ts[-1]
        near = end > last * (1 - 50 * epsilon(end))
        return jnp.where(near, jnp.where(accepted, last, (t + last) / 2), end)

    def _start(self) -> _State:
        y0 = self.equation.y0
        t, y = jnp.zeros_like(y0[:, 0]), jnp.moveaxis(y0, 0, self.axis) / self.scale

        def first_step(t: Array, y: Array, scale: Array) -> PyTree:
            def field(terms: None, t: Array, y: Array, args: None) -> Array:
                return self._field(t, y, scale)

            return self._controller(scale).init(
                None, t, t + 1, y, None, None, field, _ORDER
            )

        end, control = self.each(first_step)(t, y, self.scale)
        kept = jax.tree.map(
            lambda x: jnp.repeat(x[:, None], len(self.ts), 1), self._report(t, y)
        )
        return _State(
            t,
            self._clipped(t, end, True),
            y,
            jnp.zeros_like(y) if self.alone else self.slopes(t, y, self.scale),
            control,
            code_if(~jnp.isfinite(y0).all(1), RESULTS.invalid_input),
            jnp.full(len(t), jnp.sum(self.ts <= 0), jnp.int32),
            kept,
            jnp.int32(0),
        )

    def _change(
        self, state: _State, weights: np.ndarray, slopes: list[Columns]
    ) -> Columns:
        pairs = zip(weights.tolist(), slopes, strict=True)
        return self._across(state.end - state.t) * total(w * k for w, k in pairs if w)

    def _unrolled_stages(self, state: _State) -> tuple[list[Columns], Columns]:
        """The slopes, and the next states."""
        width, slopes, y = state.end - state.t, [state.slope], state.y
        fractions = self.table.times[1:].tolist()
        for fraction, weights in zip(fractions, self.table.lower, strict=True):
            t = state.end if fraction == 1 else state.t + fraction * width
            y = state.y + self._change(state, weights, slopes)
            # A branch that is never taken keeps XLA from repeating earlier stages.
            slopes.append(
                jax.lax.cond(
                    state.steps < 0, lambda t, y, s: -y, self.slopes, t, y, self.scale
                )
            )
        return slopes, y

    def _looped_stages(self, state: _State) -> tuple[list[Columns], Columns]:
        """The same for one path, whose very first slope is found here too."""
        (t,), (end,), scale = state.t, state.end, self.scale.ravel()
        fractions = self.table.times.astype(t.dtype)
        times = jnp.where(fractions == 1, end, t + fractions * (end - t))

        def slope(i: Array, y: Columns) -> Columns:
            return self._field(times[i], y.ravel(), scale).reshape(y.shape)

        known = (state.steps > 0, state.slope)
        slopes = list(looped_slopes(self.table, slope, end - t, state.y, known))
        return slopes, state.y + self._change(state, self.table.weights, slopes)

    def _advance(self, state: _State) -> _State:
        stages = self._looped_stages if self.alone else self._unrolled_stages
        slopes, y = stages(state)
        error = self._change(state, self.table.errors, slopes)

        def decide(*args: PyTree) -> PyTree:
            t, end, old, new, error, control, scale = args
            accepted, t, end, _, control, result = self._controller(
                scale
            ).adapt_step_size(t, end, old, new, None, error, _ORDER, control)
            stalled = result == diffrax.RESULTS.dt_min_reached
            hopeless = result == diffrax.RESULTS.max_steps_reached
            codes = first_failure(
                code_if(hopeless, RESULTS.max_steps_reached),
                code_if(stalled, RESULTS.diverged),
            )
            return accepted, t, end, control, codes

        accepted, t, end, control, codes = self.each(decide)(
            state.t, state.end, state.y, y, error, state.control, self.scale
        )
        active = self._active(state)
        moved = accepted & active
        t = jnp.where(moved, t, state.t)
        reported, kept = self._save(state, slopes, t)
        return _State(
            t,
            jnp.where(active, self._clipped(t, end, accepted), t),
            jnp.where(self._across(moved), y, state.y),
            jnp.where(self._across(moved), slopes[-1], slopes[0]),
            control,
            jnp.where(active, codes, state.codes),
            reported,
            kept,
            state.steps + 1,
        )

    def _save(self, state: _State, slopes: list[Columns], t: Times) -> PyTree:
        """Interpolate at the times before the last that the paths have passed."""
        count, width = len(self.ts), state.end - state.t
        if count == 2:
            return state.reported, state.kept

        def due(reported: Array) -> Array:
            return (reported < count - 1) & (self.ts[reported] <= t)

        def save(found: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            reported, kept = found
            now, at = due(reported), self.ts[reported]
            shares = dense_weights((at - state.t) / width)
            pairs = zip(width * shares, slopes, strict=True)
            y = state.y + total(self._across(w) * k for w, k in pairs)
            place = jnp.arange(len(t)), jnp.where(now, reported, count)
            kept = jax.tree.map(
                lambda a, b: a.at[place].set(b, mode="drop"), kept, self._report(at, y)
            )
            return reported + now, kept

        return jax.lax.while_loop(
            lambda found: any_of_batch(due(found[0])),
            save,
            (state.reported, state.kept),
        )

    def _finish(self, state: _State) -> PyTree:
        """What a path did not reach is infinite, as in diffrax."""
        last = self._report(state.t, state.y)
        kept = jax.tree.map(lambda a, b: a.at[:, -1].set(b), state.kept, last)
        reached = jnp.arange(len(self.ts)) < state.reported[:, None]
        return where_rows(reached | (state.t >= self.ts[-1])[:, None], kept, jnp.inf)
