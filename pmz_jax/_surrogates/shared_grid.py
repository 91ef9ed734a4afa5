"""Adaptive steps for a surrogate, whose closure is costly to interpolate in time.

If each path chose its own times, each would interpolate the tables for itself, which
costs far more than the step. Instead all paths share a sequence of grids, each twice as
fine as the last, and a path takes the first grid on which its error test holds at
every step. Its result thus depends on no other path.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._compat.libraries import while_loop
from .._core.derivatives import constant, when_differentiated, with_derivatives_of
from .._core.limits import MAX_STEPS
from .._core.numerics.interpolation import at_place, place_among
from .._core.numerics.linalg import count_marks, epsilon, golden_sequence
from .._core.results import RESULTS, Codes, code_if, first_failure
from .._core.transforms import where_rows
from .._solve.noise.kinds import Ids
from .._solve.planning.plan import Plan, is_explicit
from .._solve.problem import AbstractIntegrator, Keep, Problem, Starts
from .._solve.stepping.runge_kutta import (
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

_STRIDE = 4  # The number of snapshots that a step of the coarsest grid crosses.
_BUDGET = 32  # The most steps of the coarsest grid that count against `max_steps`.
_GROUP = 2**14  # The most paths that are solved together.
# A check of a law holds steps to this share of the spread, which is a hundredth of any
# error that it looks for.
_ROUGH_RTOL = 1e-4

Trajectories = Float[Array, "batch times state"]
_Solved = tuple[Trajectories, Int[Array, " batch"]]


class _Progress(NamedTuple):
    """The paths so far, the level that each passed at, and the next level to try."""

    ys: Trajectories
    levels: Int[Array, " batch"]
    pending: Bool[Array, " batch"]
    level: Int[Array, ""]


class _StepGrid(NamedTuple):
    """The coarsest grid, which is even in snapshots.

    `places` says where each of the `stops` lies among the snapshots' times, `marks`.
    """

    stops: Float[Array, " stops"]
    marks: Float[Array, " snapshots"]
    places: Float[Array, " stops"]
    counts: Int[Array, " gaps"]

    @classmethod
    def of(cls, problem: Problem) -> "_StepGrid":
        stops = problem.plan.stops.elapsed
        system: PyTree = problem.system
        marks = system.closure.since(problem.clock.origin, system.closure.snapshots)
        marks = jnp.where(marks[-1] < marks[0], marks[::-1], marks)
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


def _fused_step(
    problem: Problem, rows: PyTree, width: Array, y: Packed
) -> tuple[Packed, Packed]:
    """One step of the batch and its error, as one loop over the paths."""
    system, solver = problem.system, problem.plan.solver
    return jax.vmap(lambda y: runge_kutta(system, solver, rows, width, y, True))(y)


def _looped_step(
    problem: Problem, rows: PyTree, width: Array, y: Packed, estimate: bool = True
) -> tuple[Packed, Packed]:
    """The same step by a program that holds the closure once, and compiles sooner."""
    system, table = problem.system, used_stages(problem.plan.solver, estimate)

    def slope(i: Array, y: Packed) -> Packed:
        rates = jax.vmap(system.drift_from, (None, 0))(stage(rows, i), unpack(y))
        return pack(system, rates)

    slopes = looped_slopes(table, slope, width, y)
    change, error = (
        weighted(width * weights.astype(width.dtype), slopes)
        for weights in (table.weights, table.errors[: len(table.weights)])
    )
    return add(y, change), error


def _cross_grid(
    problem: Problem,
    grid: _StepGrid,
    y0: Starts,
    level: Array,
    step: Callable[[Array, Array, Packed], Packed],
    loop: Callable[..., PyTree] = jax.lax.while_loop,
) -> tuple[Trajectories, Starts]:
    """The reported states and the last, by `step(start, width, y)` on one grid."""
    system, stops = problem.system, problem.plan.stops

    def interval(y: Packed, k: Array) -> tuple[Packed, Array]:
        count = grid.counts[k] << level

        def advance(state: tuple[Array, Packed]) -> tuple[Array, Packed]:
            j, y = state
            start, end = grid.edges(k, jnp.stack([j, j + 1]).astype(y0.dtype) / count)
            return j + 1, step(start, end - start, y)

        _, y = loop(lambda state: state[0] < count, advance, (jnp.int32(0), y))
        if stops.doses is None:
            return y, unpack(y)
        x = jax.vmap(problem.dosed, (None, 0))(stops.arrival(k), unpack(y))
        return pack(system, x), x

    y, later = jax.lax.scan(interval, pack(system, y0), jnp.arange(len(grid.counts)))
    ys = jnp.concatenate([y0[:, None], jnp.moveaxis(later, 0, 1)], axis=1)
    return stops.reported(ys), unpack(y)


def _solve_on_grid(
    problem: Problem, grid: _StepGrid, y0: Array, level: Array
) -> tuple[Trajectories, Bool[Array, " batch"]]:
    """Solve on one grid, and say which paths passed the error test throughout."""
    rough = _is_rough(problem)
    rtol = _ROUGH_RTOL if rough else 1e-6 if y0.dtype == jnp.float64 else 1e-5

    def judge(old: Array, new: Array, error: Array, spread: Array) -> Array:
        # The error is held to a share of the law's spread and of the step's change. A
        # law of no spread is held to a share of the state, and to round-off at least.
        floor = (1e-3 * rtol + 4 * epsilon(new)) * jnp.abs(new)
        bound = rtol * (spread + jnp.abs(new - old)) + floor
        # The verdict travels in the state, so that the step stays one fused loop: NaN
        # for too large an error, and infinity for an overflow.
        failed = jnp.where(jnp.isfinite(new) | jnp.isnan(old), jnp.nan, jnp.inf)
        return jnp.where(jnp.abs(error) <= bound, new, failed)

    def step(start: Array, width: Array, y: Packed) -> Packed:
        rows = tabulate_stages(problem, start, width, estimate=True)
        new, error = (_looped_step if rough else _fused_step)(problem, rows, width, y)
        spread = pack(problem.system, stage(rows, -1).spread.astype(y0.dtype))
        return jax.tree.map(judge, y, new, error, spread)

    ys, last = _cross_grid(problem, grid, y0, level, step)
    return ys, jnp.isfinite(last).all(1)


def _is_rough(problem: Problem) -> bool:
    return problem.integrator == SharedGrids(rough=True)


def _solve_by_levels(problem: Problem, y0: Array) -> _Solved:
    """Each path on the first grid that it passes, and that level, or -1 if none."""
    grid, size = _StepGrid.of(problem), len(y0)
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
        return refine_until(state, 0, _GROUP // 8 if _is_rough(problem) else _GROUP)[:2]
    return refine_until(refine_until(state, size // 8, size), 0, _GROUP // 16)[:2]


def _refine(
    problem: Problem, grid: _StepGrid, y0: Array, state: _Progress, most: int
) -> _Progress:
    """Try the pending paths on the next grid, `most` of them at a time."""
    ys, levels, pending, level = state
    groups = -(-len(y0) // most)
    if groups == 1:
        new, passed = _solve_on_grid(problem, grid, y0, level)
        ys, passed = where_rows(pending, new, ys), pending & passed
    else:
        size = -(-len(y0) // groups)
        order = _rows_of(pending, groups * size)

        def solve(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = jax.lax.dynamic_slice_in_dim(order, k * size, size)
            new = _solve_on_grid(problem, grid, y0[rows], level)
            return jax.tree.map(
                lambda a, b: a.at[rows].set(b, mode="drop"), so_far, new
            )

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

    Attributes:
        rough: The paths are for a check of their law, and must compile quickly.
    """

    rough: bool = eqx.field(static=True, default=False)

    def serves(self, plan: Plan) -> bool:
        adaptive = plan.controller is None and plan.schedule is None
        return adaptive and is_explicit(plan.solver, stochastic=False)

    def for_a_check(self) -> "SharedGrids":
        return SharedGrids(rough=True)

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
    spread = system.tabulate(clock.origin, clock.elapsed[0]).spread
    size = (spread + 0.01 * jnp.abs(y0)).astype(y0.dtype)
    return y0 + 0.1 * golden_sequence(y0.shape[1:], y0.dtype) * jnp.where(
        size > 0, size, 1e-3
    )


def _replay(problem: Problem, y0: Starts, level: Array) -> Trajectories:
    """The paths on the grid of one level, by steps that can be differentiated."""
    plan, grid = problem.plan, _StepGrid.of(problem)
    # No interval has more steps than this at the top level.
    most = (len(grid.marks) // (_STRIDE * _BUDGET) + 2) * plan.max_steps
    loop = functools.partial(
        while_loop,
        adjoint=plan.adjoint,
        max_steps=min(max(most, len(grid.marks)), MAX_STEPS),
        checkpoints=max(4, 64 // len(grid.counts)),  # About 64 in all.
    )

    def step(start: Array, width: Array, y: Packed) -> Packed:
        rows = tabulate_stages(problem, start, width)
        return _looped_step(problem, rows, width, y, estimate=False)[0]

    return _cross_grid(problem, grid, y0, level, step, loop)[0]
