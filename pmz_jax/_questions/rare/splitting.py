"""Subset simulation, which needs no gradient: the last resort.

A first run chooses the levels and the moves. With those fixed, each further run is an
unbiased estimate (Dau and Chopin's waste-free sequential Monte Carlo), and their spread
gives the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..refine import Assessment, Round, refine
from .design_points import CHAINS
from .event import Event, Normals
from .importance import Estimated

_CHAIN_LENGTH = 8  # The states of each Markov chain.
_PASSING_SHARE = 0.15  # This share of the paths at one level passes the next.
_SMALLEST_PROBABILITY = 1e-18  # The probability at which the first run gives up.
# The fewest runs to make. Their estimates are skewed, so fewer could agree with
# each other and yet all be too low.
_FEWEST_RUNS = 48


class _Stage(NamedTuple):
    """A value to exceed, and the size of the moves that stay above it."""

    value: float
    move: float


class _Population(NamedTuple):
    u: Normals
    values: Float[np.ndarray, " batch"]
    codes: Int[np.ndarray, " batch"]


class Splitting:
    """The runs so far. `bound` is the probability of the highest level reached."""

    def __init__(self, event: Event, threshold: float):
        self.event, self.threshold = event, threshold
        self.cost = event.chunk * _CHAIN_LENGTH
        self.levels: list[_Stage] = []
        self.runs: list[tuple[float, ...]] = []
        self.bound, self.highest, self.hits = 1.0, -math.inf, np.zeros((0, event.size))

    def _solve(self, u: Normals) -> _Population:
        values, _, codes = self.event.outcome(u, self.threshold)
        return _Population(u, values, codes)

    def _next(
        self, seeds: _Population | None, level: _Stage
    ) -> tuple[_Population, float]:
        """Chains above `level` from some of `seeds`, and how often they moved.

        The moves are preconditioned Crank-Nicolson ones, which keep the normal law.
        """
        event, states, moved = self.event, [], 0.0
        if seeds is None:
            return self._solve(event.normals(self.cost)), 1.0
        rows = event.rng.choice(np.flatnonzero(seeds.values > level.value), event.chunk)
        state = _Population(*(x[rows] for x in seeds))
        for _ in range(_CHAIN_LENGTH):
            kept = math.sqrt(1 - level.move**2) * state.u
            new = self._solve(kept + level.move * event.normals(event.chunk))
            refused = ~(new.values > level.value)
            for tried, old in zip(new, state, strict=True):
                tried[refused] = old[refused]
            states.append(state := new)
            moved += 1 - refused.mean()
        return _Population(
            *map(np.concatenate, zip(*states, strict=True))
        ), moved / _CHAIN_LENGTH

    def find_levels(self) -> bool:
        """Choose the levels in a first run, and say if they reach the threshold."""
        population, level = None, _Stage(-math.inf, 1.0)
        while self.event.allows(self.cost) and self.bound > _SMALLEST_PROBABILITY:
            population, rate = self._next(population, level)
            self.levels.append(level)
            values = np.sort(np.asarray(population.values))
            self.highest = float(values[-1])
            if np.mean(values > self.threshold) >= _PASSING_SHARE / 2:
                return True
            # A level must leave some values above it, even where many are equal.
            lower = values[values < values[-1]]
            if not len(lower):
                break
            value = min(
                float(values[int((1 - _PASSING_SHARE) * len(values))]),
                float(lower[-1]),
                self.threshold,
            )
            self.bound *= np.mean(values > value)
            # About four moves in ten should be accepted.
            move = (
                0.6
                if len(self.levels) == 1
                else min(level.move * math.exp(1.5 * (rate - 0.45)), 0.9)
            )
            level = _Stage(value, move)
        return False

    def estimate(self, enough: Callable[[float], float]) -> Estimated:
        """Run until the standard error is at most `enough(value)`."""
        run = Round(self._run, self.cost * len(self.levels), self.event.driver.cost)

        def assess() -> Assessment:
            state = self._estimated().assessed(enough)
            done = len(self.runs) >= _FEWEST_RUNS and 0 < state.error <= state.tolerance
            return state if done else state._replace(following=run)

        refine(self.event.task.budget, assess)
        return self._estimated()

    def _run(self) -> None:
        population, share = None, 1.0
        for level in self.levels:
            if population is not None:
                share *= np.mean(np.asarray(population.values) > level.value)
            if share > 0:
                population, _ = self._next(population, level)
        assert population is not None
        u, values, codes = population
        hit, failed = values > self.threshold, codes != 0
        if hit.any():
            self.hits = u[hit][:: max(hit.sum() // CHAINS, 1)]
        self.runs.append(
            (share * hit.mean(), share * failed.mean(), failed.sum(), codes.max())
        )

    def _estimated(self) -> Estimated:
        if not (count := len(self.runs)):
            return Estimated(float(self.bound) * _PASSING_SHARE, float(self.bound))
        values, lost, failures, codes = np.array(self.runs).T
        stderr = values.std(ddof=1) / count**0.5 if count > 1 else values[0]
        stderr *= 1 + 2 / count**0.5  # The spread of a few runs is itself uncertain.
        failed = lost.mean(), int(failures.sum()), int(codes.max())
        return Estimated(float(values.mean()), float(stderr), 0.0, *failed)
