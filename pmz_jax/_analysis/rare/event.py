"""An event as a function of standard normals: the start's scores, then the noise's."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._base.inputs import on_device, power_of_two
from ..._base.limits import WORKSPACE
from ..._base.results import RESULTS, as_result, number_of
from ..._base.transforms import compiled
from ..._engine.draws import Drawn
from ..._engine.engine import Engine, Solved, Task, solve_block
from ..._flows.observe import Observable
from ..._laws.base import AbstractLaw
from ..._paths.noise.kinds import GivenNoise
from ..._paths.planning.plan import unwrapped
from ..._paths.problem import Keep, Problem
from ..._paths.simulate import Paths

Normals = Float[np.ndarray, "batch normals"]

GRADIENT = 4
"""The solves that one gradient by automatic differentiation counts as."""

# With up to so many normals, finite differences cost less than compiling a program for
# the gradient.
_MOST_DIFFERENCED = 15
# The step of those differences, in standard deviations, is far above a solver's error
# even in float32.
_DIFFERENCE_STEP = 0.05
# A path of up to so many numbers is kept whole, which spares a second program for the
# sample of paths.
_MOST_KEPT_NUMBERS = 512


class Outcome(NamedTuple):
    """The value of `f` for each path, its largest if the event is `ever`.

    `steps` is how many were taken until it passed the threshold, or all of them.
    """

    value: Float[np.ndarray, " batch"]
    steps: Int[np.ndarray, " batch"]
    codes: Int[np.ndarray, " batch"]


def _watch(f: Observable, shown: Array, elapsed: Array, x: Array) -> PyTree:
    return f(x)[0], x[: len(shown)]


class Event:
    """`f` along paths that are reported wherever the event is watched for.

    Attributes:
        size: The number of normals that make up a path.
        chunk: The paths solved at once, whose normals must fit the workspace.
    """

    def __init__(
        self, task: Task, law: AbstractLaw, f: Observable, ever: bool, split: int = 1
    ):
        """Prepare the solves. Each fixed step is cut into `split` equal ones."""
        self.task, self.law, self.f, self.ever, self.split = task, law, f, ever, split
        self.rng = task.draws.generator()
        small = not ever and law.dim * len(task.clock.ts) <= _MOST_KEPT_NUMBERS
        self.engine = self._engine(task, law.dim * small)
        self.default_dt = self.engine.problem.plan.default_dt
        if split > 1:
            self.engine = self.engine.divided(split)
        if ever:
            self.engine = self._watching(self.engine.problem)
        self.noises, self.size = (
            self.engine.noises,
            law.scores + self.engine.noise_scores,
        )
        self.steps = self.engine.noise_scores // max(self.noises, 1)
        self.chunk = min(max(power_of_two(WORKSPACE / max(self.size, 1)) // 2, 16), 256)
        devices = self.engine.placement.devices if self.engine.placement else 1
        if self.engine.block <= 256 * devices:
            self.engine.block = min(self.engine.block, self.chunk * devices)

    def _engine(self, task: Task, shown: int) -> Engine:
        keep = jax.tree_util.Partial(_watch, self.f, np.zeros(shown, bool))
        return Engine.of(task, keep, noise=GivenNoise(), block=256)

    def _watching(self, problem: Problem) -> Engine:
        """An engine that watches `f` at all times, for an event that may happen `ever`.

        It reports after each fixed step, or gives the largest value within adaptive
        ones.
        """
        plan, clock, dt = problem.plan, problem.clock, self.task.dt
        stops = np.asarray(plan.stops.elapsed, float)
        peaks = problem.integrator.with_peaks()
        if plan.schedule is not None:
            edges = np.cumsum([0, *np.asarray(plan.schedule.counts)])
            times = np.interp(np.arange(edges[-1] + 1), edges, stops)
            dt = 2 * np.abs(np.diff(times)).max(initial=0) or None
        elif peaks is not problem.integrator and self.law.scores <= _MOST_DIFFERENCED:
            times = np.linspace(0, stops[-1], 33)
        else:
            # Gradients and other solvers cannot find a peak within a step, so they
            # watch at these times alone.
            shares = np.union1d(np.linspace(0, 1, 513), np.geomspace(1e-5, 0.1, 256))
            times = np.sign(stops[-1]) * np.union1d(
                np.abs(stops), abs(stops[-1]) * shares
            )
        clock = clock.with_elapsed(on_device(times, clock.ts.dtype))
        engine = self._engine(self.task._replace(clock=clock, dt=dt), 0)
        integrator = engine.problem.integrator.with_peaks()
        engine.problem = dataclasses.replace(engine.problem, integrator=integrator)
        return engine

    def halved(self) -> "Event":
        return Event(self.task, self.law, self.f, self.ever, 2 * self.split)

    def allows(self, solves: int) -> bool:
        return self.engine.affords(solves)

    def normals(self, count: int) -> Normals:
        return self.rng.standard_normal((count, self.size), self.law.dtype)

    def _solve(self, engine: Engine, u: Normals) -> Solved:
        ones = np.ones(len(u), self.law.dtype)
        drawn = Drawn(u.astype(ones.dtype, copy=False), ones.astype(np.uint32), ones)
        return engine.sample(self.law, drawn)[0]

    def outcome(self, u: Normals, threshold: float) -> Outcome:
        """Solve the paths of the normals `u`, and judge them against the `threshold`.

        A path that fails before the event gets an infinite value, so that it never
        counts as a miss.
        """
        return self.judged(self._solve(self.engine, u), threshold)

    def judged(self, solved: Solved, threshold: float) -> Outcome:
        values = solved.kept[0] if self.ever else solved.kept[0][:, -1:]
        lost = np.isnan(values).any(1) & (solved.codes == 0)
        codes = np.where(lost, number_of(RESULTS.diverged), solved.codes)
        value, steps = values[:, -1], np.full(len(values), self.steps)
        if self.ever:
            sound = np.logical_and.accumulate(np.isfinite(values), axis=1)
            passed = sound & (values > threshold)
            value = np.where(sound, values, -np.inf).max(1)
            codes = np.where(passed.any(1), 0, codes)
            steps = np.where(passed.any(1), np.minimum(passed.argmax(1), steps), steps)
        return Outcome(np.where(codes == 0, value, np.inf), steps, codes)

    @property
    def gradient_cost(self) -> int:
        return 1 + self.size if self.size <= _MOST_DIFFERENCED else GRADIENT

    def slopes(
        self, u: Normals, deadlines: Float[np.ndarray, " batch"]
    ) -> tuple[np.ndarray, Normals]:
        """The values of `f` along the paths of the normals `u`, and their gradients.

        For an `ever` event, each value is the peak in a short stretch that ends at one
        of `deadlines`, which are shares of the span.
        """
        engine, dtype = self.engine, self.law.dtype
        elapsed = np.asarray(engine.problem.clock.elapsed)
        counted = np.arange(len(elapsed)) == np.full((len(u), 1), len(elapsed) - 1)
        if self.ever and elapsed[-1]:
            # Only the last stretch counts, or a path could peak at its fixed start.
            gap = deadlines[:, None] - elapsed / elapsed[-1]
            width = np.where(self.noises, 0.05, 0.125) + 1 / len(elapsed)
            counted = (gap >= 0) & (gap <= width) & (elapsed != 0)
        if self.size > _MOST_DIFFERENCED:
            engine.task.budget.spend(GRADIENT * len(u), engine.cost)
            found = _slopes(
                engine.problem,
                engine.keep,
                self.law,
                jnp.asarray(u.astype(dtype)),
                counted,
            )
            return np.asarray(found[0], float), np.asarray(found[1], float)
        nudged = u[:, None] + _DIFFERENCE_STEP * np.eye(self.size + 1, self.size, -1)
        values = self._solve(engine, nudged.reshape(-1, self.size)).kept[0]
        values = values.reshape(len(u), self.size + 1, -1).astype(float)
        values = np.where(counted[:, None], values, -np.inf).max(2)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE_STEP

    def paths(self, u: Normals) -> Paths:
        """The states of a few paths at the user's times."""
        engine, clock, count = self.engine, self.task.clock, len(u)
        if self.ever or engine.outputs == len(clock.ts):
            options = {**self.task.options, **self.task.budget.chosen}
            engine = self._engine(self.task._replace(options=options), self.law.dim)
            engine.block = 16 * (engine.placement.devices if engine.placement else 1)
        ys, codes = np.zeros((0, len(clock.ts), self.law.dim)), np.zeros(0)
        if count:
            (_, ys), codes, _ = self._solve(engine, u)
        none, dtype = on_device(np.zeros(count), bool), self.law.dtype
        ys, error = on_device(ys, dtype), on_device(0, dtype)
        return Paths(clock.ts, ys, as_result(codes), error, none, none)


@compiled
def _slopes(
    problem: Problem, keep: Keep, law: AbstractLaw, u: Array, counted: Array
) -> tuple[Array, Array]:
    # Forward mode compiles several times sooner, and costs little for few normals.
    plan, size = problem.plan.silent(), u.shape[1]
    forward = size <= 64 and plan.solver is unwrapped(plan.solver)
    problem = dataclasses.replace(
        problem,
        plan=dataclasses.replace(plan, patience=None),
        throw=False,
        traced=not forward and plan.schedule is None,
    )

    def values(u: Array) -> Float[Array, " batch"]:
        starts, streams = law.transform(u[:, : law.scores]), jnp.zeros(len(u), "uint32")
        (found, _), _ = solve_block(
            problem, keep, None, False, starts, u[:, law.scores :], streams
        )
        return jnp.where(counted, found, -jnp.inf).max(1)

    if not forward:
        value, pull = jax.vjp(values, u)
        return value, pull(jnp.ones_like(value))[0]
    axes = jnp.broadcast_to(jnp.eye(size, dtype=u.dtype)[:, None], (size, *u.shape))
    return jax.vmap(lambda v: jax.jvp(values, (u,), (v,)), out_axes=(None, 1))(axes)
