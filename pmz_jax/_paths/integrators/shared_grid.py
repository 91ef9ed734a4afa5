"""Adaptive steps for a system that is costly to tabulate, such as a surrogate.

If each path chose its own times, each would interpolate the tables for itself, which
costs far more than the step. Instead all paths share a sequence of grids, each twice as
fine as the last, and a path takes the first grid on which its error test holds at
every step. Its result thus depends on no other path.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.derivatives import constant, when_differentiated, with_derivatives_of
from ..._base.internals import while_loop
from ..._base.limits import MAX_STEPS
from ..._base.numerics.interpolation import at_place, place_among
from ..._base.numerics.linalg import count_marks, golden_sequence
from ..._base.results import RESULTS, Codes, code_if, first_failure
from ..._base.transforms import where_rows
from ..._systems.tabulated import tabulation
from ..noise.kinds import Ids
from ..problem import AbstractIntegrator, Keep, Problem, Starts
from ..stepping.runge_kutta import (
    Packed,
    add,
    looped_slopes,
    pack,
    runge_kutta,
    stage,
    tabulate_stages,
    unpack,
    used_stages,
    weighted,
)
from ..stepping.tolerances import default_tolerances, tabulated_bound

_STRIDE = 4  # A step of the coarsest grid crosses so many snapshots.
_BUDGET = 32  # The most steps of the coarsest grid that count against `max_steps`.
_GROUP = 2**14  # The most paths that are solved together.

Trajectories = Float[Array, "batch times state"]
_Solved = tuple[Trajectories, Int[Array, " batch"]]


class _Progress(NamedTuple):
    """The paths so far, the level that each passed at, and the next level to try."""

    ys: Trajectories
    levels: Int[Array, " batch"]
    pending: Bool[Array, " batch"]
    level: Int[Array, ""]


class _Grid(NamedTuple):
    """The coarsest grid, which is even in snapshots.

    `places` says where each of the `stops` lies among the snapshots' times, `marks`.
    """

    stops: Float[Array, " stops"]
    marks: Float[Array, " snapshots"]
    places: Float[Array, " stops"]
    counts: Int[Array, " gaps"]

    @classmethod
    def of(cls, problem: Problem) -> "_Grid":
        stops = problem.plan.stops.elapsed
        marks = tabulation(problem.system).snapshots_since(problem.clock.origin)
        marks, elapsed = jax.lax.stop_gradient((marks.astype(stops.dtype), stops))
        places = place_among(marks, elapsed)
        counts = jnp.maximum(jnp.ceil(jnp.abs(jnp.diff(places)) / _STRIDE - 1e-3), 1)
        return cls(stops, marks, places, counts.astype(jnp.int32))

    def edges(self, k: Array, fraction: Array) -> Array:
        (first, last), (start, end) = (
            jax.lax.dynamic_slice_in_dim(x, k, 2, allow_negative_indices=False)
            for x in (self.places, self.stops)
        )
        inner = at_place(self.marks, first + fraction * (last - first))
        return jnp.where(fraction >= 1, end, jnp.where(fraction <= 0, start, inner))


def _solve_on_grid(
    problem: Problem, grid: _Grid, y0: Array, level: Array
) -> tuple[Trajectories, Bool[Array, " batch"]]:
    """Solve on one grid, and say which paths passed the error test throughout."""
    system, plan, counts = problem.system, problem.plan, grid.counts
    rtol = default_tolerances(y0).tabulated

    def judge(old: Array, new: Array, error: Array, spread: Array) -> Array:
        # The verdict travels in the state, so that the step stays one fused loop: NaN
        # for too large an error, and infinity for an overflow.
        bound = tabulated_bound(rtol, spread, new - old, new, 1e-3 * rtol)
        failed = jnp.where(jnp.isfinite(new) | jnp.isnan(old), jnp.nan, jnp.inf)
        return jnp.where(jnp.abs(error) <= bound, new, failed)

    def step_one(y: Packed, rows: PyTree, width: Array) -> Packed:
        new, error = runge_kutta(system, plan.solver, rows, width, y, estimate=True)
        spread = jnp.broadcast_to(
            tabulation(system).spread(stage(rows, -1)), unpack(y).shape
        )
        return jax.tree.map(judge, y, new, error, pack(system, spread.astype(y0.dtype)))

    def interval(y: Packed, k: Array) -> tuple[Packed, Array]:
        count = counts[k] << level

        def step(j: Array, y: Packed) -> Packed:
            start, end = grid.edges(k, jnp.stack([j, j + 1]).astype(y0.dtype) / count)
            rows = tabulate_stages(problem, start, end - start, estimate=True)
            return jax.vmap(step_one, (0, None, None))(y, rows, end - start)

        y = jax.lax.fori_loop(jnp.int32(0), count, step, y)
        return y, unpack(y)

    ys, last = _over_intervals(problem, interval, y0)
    return ys, jnp.isfinite(last).all(1)


def _over_intervals(
    problem: Problem, cross: Callable[[Packed, Array], tuple[Packed, Array]], y0: Starts
) -> tuple[Trajectories, Starts]:
    """The reported states and the last, if `cross` goes from one stop to the next."""
    stops, start = problem.plan.stops, pack(problem.system, y0)

    def interval(y: Packed, k: Array) -> tuple[Packed, Array]:
        y, x = cross(y, k)
        if stops.doses is None:
            return y, x
        x = jax.vmap(problem.dosed, (None, 0))(stops.arrival(k), x)
        return pack(problem.system, x), x

    y, later = jax.lax.scan(interval, start, jnp.arange(len(stops.elapsed) - 1))
    ys = jnp.concatenate([y0[:, None], jnp.moveaxis(later, 0, 1)], axis=1)
    return stops.reported(ys), unpack(y)


def _solve_by_levels(problem: Problem, y0: Array) -> _Solved:
    """Each path on the first grid that it passes, and that level, or -1 if none."""
    grid, size = _Grid.of(problem), len(y0)
    steps = grid.counts.sum().astype(y0.dtype)
    # Steps that only land on reported times do not use up the budget.
    top = jnp.maximum(jnp.log2(problem.plan.max_steps / jnp.minimum(steps, _BUDGET)), 0)

    def refine_until(state: _Progress, allowed: int, group: int) -> _Progress:
        """Refine until no more than `allowed` paths are pending."""
        return jax.lax.while_loop(
            lambda state: (
                (count_marks(state.pending)[0] > allowed) & (state.level <= top)
            ),
            lambda state: _refine(problem, grid, y0, state, group),
            state,
        )

    ys = jnp.full((size, len(problem.clock.elapsed), y0.shape[1]), jnp.nan, y0.dtype)
    levels = jnp.full(size, -1, jnp.int32)
    state = _Progress(ys, levels, jnp.isfinite(y0).all(1), jnp.int32(0))
    # Each size of group compiles another copy of the step. Only a large batch repays
    # two.
    if size <= 16 * _GROUP:
        return refine_until(state, 0, _GROUP)[:2]
    return refine_until(refine_until(state, size // 8, size), 0, _GROUP // 16)[:2]


def _refine(
    problem: Problem, grid: _Grid, y0: Array, state: _Progress, most: int
) -> _Progress:
    """Try the pending paths on the next grid, at `most` so many at a time."""
    ys, levels, pending, level = state
    groups = -(-len(y0) // most)
    if groups == 1:
        new, passed = _solve_on_grid(problem, grid, y0, level)
        ys, passed = where_rows(pending, new, ys), pending & passed
    else:
        size = -(-len(y0) // groups)
        order = _rows_of(pending, groups * size)

        def solve(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = jax.lax.dynamic_slice_in_dim(order, k * size, size)
            new = _solve_on_grid(problem, grid, y0[rows], level)
            return jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), found, new)

        needed, none = -(-count_marks(pending)[0] // size), jnp.zeros_like(pending)
        ys, passed = jax.lax.fori_loop(0, needed, solve, (ys, none))
    return _Progress(ys, jnp.where(passed, level, levels), pending & ~passed, level + 1)


def _rows_of(marked: Bool[Array, " batch"], size: int) -> Int[Array, " size"]:
    """`jnp.nonzero`, padded with a row that does not exist, in half its time."""
    places = jnp.where(marked, jnp.cumsum(marked, dtype=jnp.int32) - 1, size)
    rows = jnp.arange(len(marked), dtype=jnp.int32)
    return jnp.full(size, len(marked), jnp.int32).at[places].set(rows, mode="drop")


class SharedGrids(AbstractIntegrator):
    """Adaptive steps on grids that all paths share.

    Derivatives are taken on the finest grid that any path, or a neighbour of one,
    needs. The neighbours count because a path at an equilibrium passes on any grid,
    even one on which its derivative is unstable.
    """

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        solve = _with_replay if problem.traced else _solve_by_levels
        meter = problem.plan.meter.init()
        ys, levels = solve(problem, y0)
        problem.plan.meter.close(meter)
        kept = jax.vmap(jax.vmap(keep), (None, 0))(problem.clock.elapsed, ys)
        return kept, first_failure(
            code_if(jnp.isinf(ys).any((1, 2)), RESULTS.diverged),
            code_if(levels < 0, RESULTS.max_steps_reached),
        )


def _with_replay(problem: Problem, y0: Starts) -> _Solved:
    """`_solve_by_levels`, with derivatives from a replay on one grid.

    The neighbours that choose that grid are solved only if derivatives are taken, and
    by the same copy of the loop.
    """
    known, starts = constant((problem, y0))
    solve = jax.jit(functools.partial(_solve_by_levels, known))
    ys, levels = jax.lax.map(solve, jnp.stack([starts, _neighbours(known, starts)]))
    careful = with_derivatives_of(ys[0], _replay(problem, y0, levels.max(initial=0)))
    return when_differentiated(solve(starts), (careful, levels[0]))


def _neighbours(problem: Problem, y0: Starts) -> Starts:
    system, clock = problem.system, problem.clock
    spread = tabulation(system).spread(system.tabulate(clock.origin, clock.elapsed[0]))
    size = (spread + 0.01 * jnp.abs(y0)).astype(y0.dtype)
    return y0 + 0.1 * golden_sequence(y0.shape[1:], y0.dtype) * jnp.where(
        size > 0, size, 1e-3
    )


def _replay(problem: Problem, y0: Starts, level: Array) -> Trajectories:
    """The paths on the grid of one level, by steps that can be differentiated."""
    system, plan, grid = problem.system, problem.plan, _Grid.of(problem)
    table, snapshots = used_stages(plan.solver), len(grid.marks)
    # No interval has more steps than this at the top level.
    most = (snapshots // (_STRIDE * _BUDGET) + 2) * plan.max_steps

    def move(y: Packed, start: Array, width: Array) -> Packed:
        rows = tabulate_stages(problem, start, width)

        def slope(i: Array, y: Packed) -> Packed:
            rates = jax.vmap(system.drift_from, (None, 0))(stage(rows, i), unpack(y))
            return pack(system, rates)

        slopes = looped_slopes(table, slope, width, y)
        return add(y, weighted(width * table.weights.astype(y0.dtype), slopes))

    def interval(y: Packed, k: Array) -> tuple[Packed, Array]:
        count = grid.counts[k] << level

        def step(state: tuple[Array, Packed]) -> tuple[Array, Packed]:
            j, y = state
            start, end = grid.edges(k, jnp.stack([j, j + 1]).astype(y0.dtype) / count)
            return j + 1, move(y, start, end - start)

        # All intervals together keep about 64 checkpoints.
        _, y = while_loop(
            lambda state: state[0] < count,
            step,
            (jnp.int32(0), y),
            plan.adjoint,
            max_steps=min(max(most, snapshots), MAX_STEPS),
            checkpoints=max(4, 64 // len(grid.counts)),
        )
        return y, unpack(y)

    return _over_intervals(problem, interval, y0)[0]
