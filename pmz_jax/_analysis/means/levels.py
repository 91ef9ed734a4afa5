"""A mean from a law, to a tolerance: multilevel quasi-Monte Carlo.

The first level is the mean on long steps. Each further level is the change from halving
the steps along the same noise, which varies little and so needs few paths. The method
is that of Giles and Waterhouse, Radon Ser. Comput. Appl. Math. 8, 165 (2009). Adaptive
steps need one level only.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.derivatives import constant
from ..._base.inputs import namespace, power_of_two
from ..._base.numerics.linalg import epsilon, ratio, root
from ..._engine.draws import Drawn, joined
from ..._engine.engine import Engine, Solved
from ..._engine.steps import MOST_STEPS, with_finite_paths
from ..._engine.tally import SCRAMBLES, STUDENT, Tally, across_scrambles, is_heavy
from ..._laws.base import AbstractLaw
from ..._paths.blocks import on_all_cores
from ..._paths.stepping.tolerances import solver_error
from ..._polynomials.families import Numbers

_FIRST_PATHS = 256  # A new level begins with so many paths in each scrambling.
_HELD_NUMBERS = 2**22  # The host holds about so many numbers at a time.
_MOST_PATHS = 2**24  # The most paths in one scrambling.
# A scrambling grows to at most so many paths in search of a heavy tail.
_TAIL_SEARCH_PATHS = 2**16


class Levels(eqx.Module):
    """The paths in each scrambling of each level, as `Estimate.settings` has them."""

    sizes: tuple[int, ...] = eqx.field(static=True)


class Target(NamedTuple):
    """The error to reach. With neither tolerance it is 0.005 standard deviations."""

    rtol: float | None
    atol: float | None

    def of(self, value: Numbers, std: Numbers, floor: Numbers) -> Numbers:
        if self.rtol is None and self.atol is None:
            # A value with no spread at all is asked for to a thousandth of its size.
            return np.where(std > floor, 0.005 * std, 1e-3 * np.abs(value)) + 2 * floor
        return (self.atol or 0) + (self.rtol or 0) * np.abs(value)


class Summary(NamedTuple):
    """The mean over all levels, with the parts of its error.

    `first` is the tally of the first level. `bias` bounds the error of fixed steps, and
    `floor` that of round-off and of an adaptive solver.
    """

    first: Tally
    value: Array
    stderr: Array
    bias: Array
    floor: Array

    @property
    def bound(self) -> Array:
        return STUDENT * self.stderr + self.bias + self.floor


class Level:
    """The tallies of one level, for each scrambling."""

    def __init__(self, engine: Engine, law: AbstractLaw, number: int):
        self.law, self.number, self.size = law, number, 0
        self.engines = [engine]
        if number:
            coarse = engine.divided(2 ** (number - 1))
            self.engines = [coarse, coarse.halved()]
        self.tallies: list[Tally] = []
        self.worst: Numbers = np.zeros((), np.int32)
        self.last: list[Solved] = []

    @property
    def cost(self) -> int:
        return sum(engine.cost for engine in self.engines)

    def grow(self, size: int) -> None:
        """Solve further paths, until each scrambling has `size`."""
        engine = self.engines[0]
        while self.size < size:
            width = engine.task.dim + self.law.scores + engine.noise_scores
            width += self.tallies[0].mean.size if self.tallies else 0
            piece = power_of_two(_HELD_NUMBERS / SCRAMBLES / width)
            traced = engine.problem.traced
            self._add(size - self.size if traced else min(size - self.size, piece))

    def _add(self, count: int) -> None:
        first = self.engines[0]
        own = first.task.draws.scramble(self.number)

        def draw(k: int) -> Drawn:
            return first.draw(self.law, own.scramble(k), self.size, count)

        many = count >= 2048 and not first.problem.traced
        drawn = joined(list((on_all_cores if many else map)(draw, range(SCRAMBLES))))
        found = [engine.sample(self.law, drawn) for engine in self.engines]
        self.last = [first.checked(solved) for solved, _ in found]
        xp = namespace(self.last)
        codes = functools.reduce(xp.maximum, (solved.codes for solved in self.last))
        values = self.last[-1].kept[0]
        if self.number:
            with np.errstate(invalid="ignore"):
                values = values - self.last[0].kept[0]
        weights = xp.where(codes == 0, found[0][1], 0).reshape(SCRAMBLES, count)
        values = values.reshape(SCRAMBLES, count, *values.shape[1:])
        if xp is jnp:
            both = jax.vmap(Tally.of)(values, weights)
            new = [jax.tree.map(lambda x, k=k: x[k], both) for k in range(SCRAMBLES)]
        else:
            new = list(map(Tally.of, values, weights))
        self.tallies = list(map(Tally.merge, self.tallies, new)) if self.size else new
        self.worst, self.size = xp.maximum(self.worst, codes.max()), self.size + count

    def summary(self) -> tuple[Tally, Array]:
        return across_scrambles(self.tallies)


def summarise(levels: list[Level]) -> Summary:
    tallies, errors = zip(*(level.summary() for level in levels), strict=True)
    xp, first, problem = namespace(tallies), tallies[0], levels[0].engines[0].problem
    value: Numbers = sum((tally.mean for tally in tallies[1:]), first.value())
    stderr = root(sum(error**2 for error in errors))
    size, like = xp.abs(first.mean) + first.std(), np.zeros(0, levels[0].law.dtype)
    # Each of some dozens of adaptive steps may be off by the solver's tolerance.
    floor = size * (8 * epsilon(like) + 3 * solver_error(problem))
    floor = floor + getattr(problem.plan.controller, "atol", 0)
    if len(levels) < 3:
        return Summary(first, value, stderr, 0 * stderr, floor)
    last, before = (xp.abs(tallies[k].mean) for k in (-1, -2))
    # The changes from further halvings form a geometric series. Its ratio is 0.5 for an
    # error of first order, and 0.71 for one of order a half. It is estimated from the
    # last two levels, less their sampling errors.
    shown = ratio(xp.maximum(last - errors[-1], 0), before + errors[-2])
    rate = xp.clip(shown, 0.55, 0.75)
    bias = (xp.maximum(last, rate * before) + errors[-1]) * rate / (1 - rate)
    return Summary(first, value, stderr, constant(bias), floor)


def repeat(engine: Engine, law: AbstractLaw, resolution: Levels) -> list[Level]:
    levels = [Level(engine, law, k) for k in range(len(resolution.sizes))]
    for level, size in zip(levels, resolution.sizes, strict=True):
        level.grow(size)
    return levels


def refine(engine: Engine, law: AbstractLaw, target: Target) -> tuple[list[Level], str]:
    """The levels, and what stopped them short of the target, if anything did."""
    random = bool(law.scores or engine.noises)
    first, sizes = (_FIRST_PATHS if engine.noises else 64) if random else 1, 1
    if engine.problem.plan.schedule is not None:
        engine, sizes = _coarsest(with_finite_paths(engine, law), law), 3
    levels = repeat(engine, law, Levels((first,) * sizes))
    while not any(level.worst for level in levels):
        found = summarise(levels)
        wanted = target.of(found.value, found.first.std(), found.floor)
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(found.bound > wanted, found.bound / wanted, 0)
        if not excess.any():
            if random and _may_miss_a_tail(levels[0], found):
                levels[0].grow(4 * levels[0].size)
                continue
            return levels, ""
        # Work goes to the entry that is furthest from its target, among those that more
        # work can improve.
        if not (excess := np.where(found.floor < 0.9 * wanted, excess, 0)).any():
            return levels, "solver"
        at = np.unravel_index(np.argmax(excess), excess.shape)
        room = float((wanted - found.floor)[at])
        if limit := _improve(levels, at, found, room, first):
            return levels, limit
    return levels, ""


def _may_miss_a_tail(level: Level, found: Summary) -> bool:
    """Whether `f` is zero on all paths, or carried by so few that more are needed."""
    total, eps = found.first, epsilon(np.zeros(0, level.law.dtype))
    blank = not total.squares.any() and not total.mean.any()
    doubtful = blank or is_heavy(total.effective(eps), total.number)
    affordable = level.engines[0].affords(8 * 3 * SCRAMBLES * level.size)
    return doubtful and level.size < _TAIL_SEARCH_PATHS and affordable


def _improve(
    levels: list[Level],
    at: tuple[np.intp, ...],
    found: Summary,
    room: float,
    first: int,
) -> str:
    """Add a level, or double the one that gains most for its cost."""
    engine, law = levels[0].engines[0], levels[0].law
    budget = engine.task.budget
    bias = found.bias[at]
    sampling = STUDENT * found.stderr[at]
    errors = np.array([level.summary()[1][at] for level in levels])
    # The sampling errors of the last levels are part of the bound on the bias.
    steps = bias > 0.4 * room and bias > 4 * errors[-2:].max() or not sampling
    if steps:
        new, schedule = Level(engine, law, len(levels)), engine.problem.plan.schedule
        too_many = schedule is None or schedule.total << len(levels) > 16 * MOST_STEPS
        if too_many or not budget.allows(SCRAMBLES * first, new.cost):
            return "steps"
        new.grow(first)
        levels.append(new)
        return ""
    gains = STUDENT**2 * errors**2 / sampling
    if len(levels) > 1:
        gains[-2:] += errors[-2:] * [0.5, 1.5]
    level = levels[np.argmax(gains / [own.size * own.cost for own in levels])]
    # Even with Sobol points, the error falls no faster than the inverse of their
    # number.
    hopeless = budget.spent * sampling / room > 16 * budget.most
    if (
        hopeless
        and budget.spent > budget.most / 256
        or level.size >= _MOST_PATHS
        or not budget.allows(SCRAMBLES * level.size, level.cost)
    ):
        return "steps" if bias > sampling else "paths"
    level.grow(2 * level.size)
    return ""


def _coarsest(engine: Engine, law: AbstractLaw) -> Engine:
    """The longest steps whose paths follow those of half the length.

    On longer ones, which may be unstable, halving would not show the error. The state
    is compared, since a bounded `f` can hide a wrong one.
    """
    drawn = engine.draw(law, engine.task.draws, 0, 1024)
    while (schedule := engine.problem.plan.schedule) and schedule.total < MOST_STEPS:
        coarse, fine = (
            own.sample(law, drawn)[0].kept[1].astype(float)
            for own in (engine, engine.halved())
        )
        with np.errstate(all="ignore"):
            gap = np.abs(coarse - fine).mean(0).max(0)
            sizes = [
                np.abs(x - x[:, :1].mean(0)).mean(0).max(0) for x in (coarse, fine)
            ]
            # Chaotic paths separate however short the steps are. So from 1,024 steps
            # on, only the distances that they cover are compared.
            apart = gap if schedule.total < 1024 else np.abs(sizes[0] - sizes[1])
            if not (apart > 0.35 * np.minimum(*sizes)).any():
                break
        engine = engine.divided(2)
    return engine
