"""One compiled program that solves blocks of paths, however many a question needs.

With concrete input the blocks have one shape and the counts of steps are arrays, so
more paths or shorter steps compile nothing, and results come back as NumPy arrays.
Under a transformation the same solve runs once, on all paths.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from .._base.inputs import Data, is_traced, namespace, power_of_two
from .._base.internals import is_eager
from .._base.limits import MAX_STEPS, WORKSPACE
from .._base.results import RESULTS, Codes, as_result, number_of, raise_if_failed
from .._base.times import Clock
from .._base.transforms import compiled, numpy_promotion
from .._laws.base import AbstractLaw
from .._paths.blocks import Rows, cut_blocks, join_blocks, on_all_cores
from .._paths.chunks import kept_shape, solve_paths
from .._paths.devices import Placement, read_sharding
from .._paths.explain import Explanation
from .._paths.noise.bridge import BridgeNoise
from .._paths.noise.kinds import AbstractNoise, NoiseSource
from .._paths.planning.plan import SolverOptions
from .._paths.planning.schedule import Schedule
from .._paths.problem import Keep, Problem
from .._paths.read import read_problem
from .._paths.stiffness import is_stiff, stabilised, stiffer, watching
from .._polynomials.families import Numbers
from .._systems.base import AbstractSystem, check_fits
from .._systems.noise import noise_size
from .._systems.tabulated import tabulation
from .budget import Budget, path_cost
from .draws import Drawn, Draws

# The states of a block hold about so many numbers, so that its stages fit a core's
# cache.
_CPU_NUMBERS = 2**13
# A question solves about so many paths, which decides when stiffness is worth compiling
# another solver.
_USUAL_PATHS = 2**15


class Solved(NamedTuple):
    """What was kept of each path at each time, how it ended, and where it began."""

    kept: PyTree
    codes: Numbers
    starts: Numbers


class Task(NamedTuple):
    """The arguments that every question shares.

    Attributes:
        draws: Seed the noise, and give the question its points.
        breaks: The jumps of the model, declared or found.
        budget: Is shared by all the engines of a question.
    """

    system: AbstractSystem
    clock: Clock
    dim: int
    dt: Data | None
    throw: bool
    options: SolverOptions
    draws: Draws
    budget: Budget
    sharding: NamedSharding | None = None
    breaks: Float[Array, " breaks"] | None = None


@dataclasses.dataclass
class Engine:
    """Solves `problem` from any starts, and reports `keep` of each path.

    Attributes:
        block: The paths of one call. Results do not depend on it.
        noises: The number of Wiener processes.
        outputs: The numbers that are kept of each path.
        compiled: Whether its program has run, so that threads can share it.
    """

    task: Task
    problem: Problem
    keep: Keep
    block: int
    noises: int
    outputs: int
    placement: Placement | None
    compiled: bool = False

    @classmethod
    @numpy_promotion
    def of(
        cls,
        task: Task,
        keep: Keep,
        *,
        noise: AbstractNoise | None = None,
        brownian: diffrax.AbstractPath | None = None,
        block: int | None = None,
    ) -> Self:
        """An engine for `task` that reports `keep` of each path.

        `keep` must be a PyTree, such as a `Partial`, to be compiled only once. `noise`
        replaces the Brownian bridge, and `brownian` fixes its first components. On a
        CPU, `block` is the most paths that are worth solving at once.
        """
        system, clock, dim = task.system, task.clock, task.dim
        size = dim + tabulation(system).hidden
        check_fits(system, clock, size, f"`law` has {dim} variables.")
        own = noise or BridgeNoise.of(jax.device_put(task.draws.seed))
        source = NoiseSource(None, brownian, allow_both=True, own=own)
        problem = read_problem(
            system, clock, task.dt, task.throw, task.options, source, task.breaks
        )
        noises = noise_size(
            system,
            clock,
            jax.ShapeDtypeStruct((size,), clock.ts.dtype),  # pyright: ignore[reportArgumentType]
        )
        if problem.noise is not None:
            sized = problem.noise.of_size(noises, clock, problem.plan)
            problem = dataclasses.replace(problem, noise=sized)
        problem = watching(problem, task.options, _USUAL_PATHS * dim)
        placement = read_sharding(task.sharding)
        start = jax.ShapeDtypeStruct((1, dim), clock.ts.dtype)
        outputs = sum(x.size for x in jax.tree.leaves(kept_shape(problem, start, keep)))  # pyright: ignore[reportArgumentType]
        block = _block(outputs, dim, placement, block)
        return cls(task, problem, keep, block, noises, outputs, placement)

    @property
    def noise_scores(self) -> int:
        noise = self.problem.noise
        return 0 if noise is None else noise.scores(self.problem.plan)

    @property
    def cost(self) -> int:
        """The work of one path, in the units of the budget."""
        return (
            1
            if is_traced(self.problem.plan)
            else path_cost(self.problem.plan, self.task.dim)
        )

    def affords(self, paths: float) -> bool:
        return self.task.budget.allows(paths, self.cost)

    @property
    def settings(self) -> dict[str, PyTree]:
        """The keywords that give the same steps under a transformation."""
        found = {**self.task.options, **self.task.budget.chosen}
        return (
            found
            if self.problem.plan.dt is None
            else found | {"dt": self.problem.plan.dt}
        )

    def divided(self, parts: int) -> "Engine":
        """The same engine, with each fixed step cut into `parts`."""
        plan = self.problem.plan.divided(parts)
        return self._with(dataclasses.replace(self.problem, plan=plan))

    def halved(self) -> "Engine":
        """The same engine, with steps of half the length on the same Wiener paths."""
        problem = self.divided(2).problem
        noise = problem.noise and problem.noise.halving()
        return self._with(dataclasses.replace(problem, noise=noise))

    def _with(self, problem: Problem) -> "Engine":
        return dataclasses.replace(self, problem=problem)

    def stabilise(self, starts: Numbers) -> bool:
        """Shorten steps that are unstable near `starts`, and say whether any were."""
        shorter = stabilised(self.problem, jnp.asarray(starts[:16]))
        self.problem = shorter or self.problem
        return shorter is not None

    def draw(self, law: AbstractLaw, draws: Draws, first: int, count: int) -> Drawn:
        """Scores for the start, followed by those for the noise."""
        return draws.take(first, count, law.scores + self.noise_scores, law.dtype)

    def starts(self, law: AbstractLaw, scores: Numbers) -> tuple[Numbers, Numbers]:
        """The points of `law` for these `scores`, and a weight for each.

        The weights equal one, but carry the derivatives of any discrete choice in the
        law.
        """
        return self.in_blocks(_transform, law, scores)

    def sample(self, law: AbstractLaw, drawn: Drawn) -> tuple[Solved, Numbers]:
        """Paths from a law, and their weights, which are about one."""
        own, rest = drawn.scores[:, : law.scores], drawn.scores[:, law.scores :]
        starts, tilts = self.starts(law, own)
        return self.solve(starts, rest, drawn.streams), drawn.weights * tilts

    def in_blocks(
        self, fn: Callable[..., PyTree], shared: PyTree, *rows: Numbers
    ) -> PyTree:
        """`fn(shared, *rows)` for a compiled `fn` that works row by row."""
        if not is_eager():
            return fn(shared, *rows)
        found = [fn(shared, *block) for block in cut_blocks(rows, self.block)]
        return join_blocks(found, len(rows[0]))

    def solve(
        self,
        starts: Numbers,
        scores: Numbers | None = None,
        streams: Numbers | None = None,
    ) -> Solved:
        """Solve from `starts`, block by block.

        `scores` and `streams` choose the noise of each path.
        """
        if not is_eager():
            return self.solve_in_place(starts, scores, streams)
        budget, count = self.task.budget, len(starts)
        budget.spend(count, self.cost)
        rows = (starts,) if self.problem.noise is None else (starts, scores, streams)
        blocks, found = cut_blocks(rows, self.block), []
        while len(found) < len(blocks):
            for solved in self._solve_blocks(blocks[len(found) :]):
                found.append(solved)
                budget.advance(min(self.block / count, 1))
        kept, codes = join_blocks(found, count)
        return Solved(kept, codes, starts)

    def _solve_blocks(self, blocks: list[Rows]) -> Iterator[tuple[PyTree, np.ndarray]]:
        """Solve the blocks in order, up to any that makes the solver change."""
        problem = _for_blocks(self.problem)

        def solve(rows: Rows) -> tuple[PyTree, np.ndarray]:
            found = solve_block(problem, self.keep, self.placement, True, *rows)
            return jax.tree.map(np.asarray, found)

        # The first block runs alone, so that only one thread compiles. The processes of
        # a mesh must also call their blocks in the same order.
        alone = not self.compiled or self.placement is not None
        for kept, codes in (
            map(solve, blocks[:1]) if alone else on_all_cores(solve, blocks)
        ):
            if self._changes_solver(codes):
                return
            self.compiled = True
            yield kept, codes

    def solve_in_place(
        self, starts: Numbers, scores: Numbers | None, streams: Numbers | None
    ) -> Solved:
        """Solve all paths in one call, and leave the results on their devices."""
        self.task.budget.spend(len(starts), self.cost)
        spare = -len(starts) % (self.placement.devices if self.placement else 1)
        rows = starts, scores, streams
        if spare:
            filled = np.minimum(np.arange(len(starts) + spare), len(starts) - 1)
            rows = jax.tree.map(lambda x: x[filled], rows)
        while True:
            found = solve_block(self.problem, self.keep, self.placement, False, *rows)
            if not self._changes_solver(found[1]):
                break
        if spare:
            found = jax.tree.map(lambda x: x[: len(starts)], found)
        return Solved(found[0], found[1], starts)

    def _changes_solver(self, codes: Numbers) -> bool:
        """Go on to the next solver if these paths have stopped for stiffness."""
        if self.problem.plan.patience is None or not is_stiff(codes):
            return False
        self.problem, self.compiled = stiffer(self.problem, self.task.dim), False
        self.task.budget.chosen["solver"] = self.problem.plan.solver
        return True

    def checked(
        self, solved: Solved, also: str = "", throw: bool | None = None
    ) -> Solved:
        """`solved`, with each path that is not finite marked as failed.

        Failures raise if the task throws, or if `throw` says so. `also` is advice to
        add to the message.
        """
        xp, codes = namespace(solved), solved.codes
        for x in jax.tree.leaves(solved.kept):
            finite = xp.isfinite(x).all(tuple(range(1, x.ndim)))
            codes = xp.where(finite | (codes != 0), codes, number_of(RESULTS.diverged))
        solved = solved._replace(codes=codes.astype(np.int32))
        if (
            not (self.task.throw if throw is None else throw)
            or xp is np
            and not codes.any()
        ):
            return solved
        return raise_if_failed(
            solved, as_result(codes), True, explain=self.explanation(solved, also)
        )

    def explanation(self, solved: Solved, also: str = "") -> Explanation:
        def failed() -> tuple[Array, Array]:
            rows = np.flatnonzero(solved.codes)[:4096].astype(np.uint32)
            return jnp.asarray(np.asarray(solved.starts)[rows]), jnp.asarray(rows)

        return Explanation(self.problem, failed, also)


def _block(
    outputs: int, dim: int, placement: Placement | None, most: int | None
) -> int:
    fitting = power_of_two(WORKSPACE / (outputs + 8 * dim))
    device = (
        np.ravel(np.asarray(placement.mesh.devices))[0]
        if placement
        else jax.devices()[0]
    )
    # A GPU needs tens of thousands of paths to fill its cores.
    block = min(8 * fitting, 2**16)
    if device.platform == "cpu":
        block = min(
            max(power_of_two(_CPU_NUMBERS / dim), 256), most or 4096, 4096, fitting
        )
    return block * (placement.devices if placement else 1)


def _for_blocks(problem: Problem) -> Problem:
    """`problem`, with nothing static that depends on the length of its steps."""
    plan = problem.plan.silent()
    if (schedule := plan.schedule) is not None:
        plan = dataclasses.replace(
            plan,
            schedule=Schedule(schedule.counts, 1, None, True),
            adjoint=diffrax.ForwardMode(),
            max_steps=MAX_STEPS if plan.default_max_steps else plan.max_steps,
            compensated=problem.clock.ts.dtype == np.float32,
            default_dt=False,
        )
    integrator = problem.integrator.compiling_sooner()
    return dataclasses.replace(problem, plan=plan, integrator=integrator, throw=False)


@compiled
def _transform(law: AbstractLaw, z: Array) -> tuple[Array, Array]:
    return law.transform(z), law.score_weights(z)


@compiled
def solve_block(
    problem: Problem,
    keep: Keep,
    placement: Placement | None,
    gather: bool,
    starts: Numbers,
    scores: Numbers | None = None,
    streams: Numbers | None = None,
) -> tuple[PyTree, Codes]:
    """The engine's program. If `gather`, every process gets the results of all."""
    if problem.noise is not None:
        assert scores is not None and streams is not None
        noise = problem.noise.given(jnp.asarray(scores), jnp.asarray(streams))
        problem = dataclasses.replace(problem, noise=noise)
    found = solve_paths(problem, jnp.asarray(starts), keep, placement)
    if placement is None or not gather:
        return found
    everywhere = NamedSharding(placement.mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(found, everywhere)
