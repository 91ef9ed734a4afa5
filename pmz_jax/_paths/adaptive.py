"""The default adaptive steps of a whole batch in one loop.

Under `vmap`, diffrax's loops put the batch first, and each stage reads all the others.
These are the same steps, by diffrax's tableau and interpolant. This module can go when
the benchmark of the full model is as fast without it.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from .._base.linalg import epsilon, total
from .._base.results import RESULTS, Codes, all_finite, code_if, first_failure
from .._base.transforms import where_rows
from .controllers import Adaptive
from .noise import Ids
from .problem import AbstractIntegrator, Keep, Problem, Starts, cache_chunk
from .runge_kutta import batch_axis, used_stages
from .solver_time import solver_time
from .tolerances import state_scale, step_limits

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


class AdaptiveBatch(AbstractIntegrator):
    """Each path takes its own steps of `Tsit5`. It has no derivatives and no jumps."""

    def largest_chunk(self, dim: int) -> int:
        return cache_chunk(_CACHE_CHUNK, dim)

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        steps, meter = _Stepper(problem, y0, keep), problem.plan.meter

        def advance(carry: tuple[_State, PyTree]) -> tuple[_State, PyTree]:
            state = steps.advance(carry[0])
            return state, meter.step(carry[1], state.t.min())

        state, shown = jax.lax.while_loop(
            lambda c: steps.active(c[0]).any() & (c[0].steps < steps.budget),
            advance,
            (steps.start(y0), meter.init()),
        )
        meter.close(shown)
        kept = steps.finish(state)
        return kept, first_failure(
            state.codes,
            code_if(steps.active(state), RESULTS.max_steps_reached),
            code_if(~jax.vmap(all_finite)(kept), RESULTS.diverged),
        )


class _Stepper:
    """States are in units of their scale, and times in units of the span."""

    def __init__(self, problem: Problem, y0: Starts, keep: Keep):
        plan, limits = problem.plan, step_limits(problem, y0[0])
        self.problem, self.keep, self.axis = problem, keep, batch_axis(y0.shape[1])
        self.each = functools.partial(jax.vmap, in_axes=self.axis, out_axes=self.axis)
        self.y0 = jnp.moveaxis(y0, 0, self.axis)
        self.time = solver_time(problem.clock, plan, in_spans=True)
        self.ts = self.time.ts
        self.scale = self.each(lambda x: state_scale(problem, jnp.abs(x), x, limits))(
            self.y0
        )
        self.budget = limits.max_steps(plan)
        self.controller = Adaptive(
            limits, jnp.abs, self.budget if plan.default_max_steps else None
        )
        self.slopes = jax.jit(self.each(self._field))

    def _field(self, t: Array, y: Array, scale: Array) -> Array:
        unit = self.time.unit
        return self.problem.drift(t * unit, y * scale) * (unit / scale)

    def _across(self, x: Shaped[Array, " batch"]) -> Array:
        """One value for each path, for all its variables."""
        return jnp.expand_dims(x, 1 + self.axis)

    def _report(self, t: Times, y: Columns) -> PyTree:
        return jax.vmap(self.keep, self.axis)(t * self.time.unit, y * self.scale)

    def active(self, state: _State) -> Bool[Array, " batch"]:
        return (state.t < self.ts[-1]) & (state.codes == 0)

    def _clipped(self, t: Times, end: Times, accepted: Array | bool) -> Times:
        """As in diffrax, no step ends within round-off of the last time."""
        last = self.ts[-1]
        near = end > last * (1 - 50 * epsilon(end))
        return jnp.where(near, jnp.where(accepted, last, (t + last) / 2), end)

    def start(self, y0: Starts) -> _State:
        t, y = jnp.zeros_like(y0[:, 0]), self.y0 / self.scale

        def first_step(t: Array, y: Array, scale: Array) -> PyTree:
            def field(terms: None, t: Array, y: Array, args: None) -> Array:
                return self._field(t, y, scale)

            return self.controller.init(None, t, t + 1, y, None, None, field, _ORDER)

        end, control = self.each(first_step)(t, y, self.scale)
        kept = jax.tree.map(
            lambda x: jnp.repeat(x[:, None], len(self.ts), 1), self._report(t, y)
        )
        return _State(
            t,
            self._clipped(t, end, True),
            y,
            self.slopes(t, y, self.scale),
            control,
            code_if(~jnp.isfinite(y0).all(1), RESULTS.invalid_input),
            jnp.full(len(t), jnp.sum(self.ts <= 0), jnp.int32),
            kept,
            jnp.int32(0),
        )

    def _stages(self, state: _State) -> tuple[list[Columns], Columns, Columns]:
        """The slopes, the next states and their errors."""
        table = used_stages(self.problem.plan.solver, estimate=True)
        width, slopes, y = state.end - state.t, [state.slope], state.y

        def change(weights: np.ndarray) -> Columns:
            pairs = zip(weights.tolist(), slopes, strict=True)
            return self._across(width) * total(w * k for w, k in pairs if w)

        for fraction, weights in zip(
            table.times[1:].tolist(), table.lower, strict=True
        ):
            t = state.end if fraction == 1 else state.t + fraction * width
            y = state.y + change(weights)
            # A branch that is never taken keeps XLA from repeating earlier stages.
            slopes.append(
                jax.lax.cond(
                    state.steps < 0, lambda t, y, s: -y, self.slopes, t, y, self.scale
                )
            )
        return slopes, y, change(table.errors)

    def advance(self, state: _State) -> _State:
        slopes, y, error = self._stages(state)

        def decide(*args: PyTree) -> PyTree:
            t, end, old, new, error, control = args
            accepted, t, end, _, control, result = self.controller.adapt_step_size(
                t, end, old, new, None, error, _ORDER, control
            )
            stalled = result == diffrax.RESULTS.dt_min_reached
            hopeless = result == diffrax.RESULTS.max_steps_reached
            codes = first_failure(
                code_if(hopeless, RESULTS.max_steps_reached),
                code_if(stalled, RESULTS.diverged),
            )
            return accepted, t, end, control, codes

        accepted, t, end, control, codes = self.each(decide)(
            state.t, state.end, state.y, y, error, state.control
        )
        active = self.active(state)
        moved = accepted & active
        t = jnp.where(moved, t, state.t)
        reported, kept = self._save(state, slopes, t)
        return _State(
            t,
            jnp.where(active, self._clipped(t, end, accepted), t),
            jnp.where(self._across(moved), y, state.y),
            jnp.where(self._across(moved), slopes[-1], state.slope),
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
        eye = jnp.eye(len(slopes), dtype=t.dtype)
        weights = diffrax.Tsit5.interpolation_cls(
            t0=0, t1=1, y0=0 * eye[0], y1=eye[0], k=eye
        )

        def due(reported: Array) -> Array:
            return (reported < count - 1) & (self.ts[reported] <= t)

        def save(found: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            reported, kept = found
            now, at = due(reported), self.ts[reported]
            shares = jax.vmap(weights.evaluate, out_axes=1)((at - state.t) / width)
            pairs = zip(width * shares, slopes, strict=True)
            y = state.y + total(self._across(w) * k for w, k in pairs)
            place = jnp.arange(len(t)), jnp.where(now, reported, count)
            kept = jax.tree.map(
                lambda a, b: a.at[place].set(b, mode="drop"), kept, self._report(at, y)
            )
            return reported + now, kept

        return jax.lax.while_loop(
            lambda found: due(found[0]).any(), save, (state.reported, state.kept)
        )

    def finish(self, state: _State) -> PyTree:
        """What a path did not reach is infinite, as in diffrax."""
        last = self._report(state.t, state.y)
        kept = jax.tree.map(lambda a, b: a.at[:, -1].set(b), state.kept, last)
        reached = jnp.arange(len(self.ts)) < state.reported[:, None]
        return where_rows(reached | (state.t >= self.ts[-1])[:, None], kept, jnp.inf)
