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

from .design_points import CHAINS
from .event import Event, Normals
from .importance import Estimated

_CHAIN_LENGTH = 8  # Each Markov chain has so many states.
_PASSING_SHARE = 0.15  # This share of the paths at one level passes the next.
_SMALLEST_PROBABILITY = 1e-18  # The probability at which the first run gives up.
# At least so many runs are made. Their estimates are skewed, so fewer could agree with
# each other and yet all be too low.
_FEWEST_RUNS = 48


class _Level(NamedTuple):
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
        self.levels: list[_Level] = []
        self.bound, self.highest, self.hits = 1.0, -math.inf, np.zeros((0, event.size))

    def _solve(self, u: Normals) -> _Population:
        values, _, codes = self.event.outcome(u, self.threshold)
        return _Population(u, values, codes)

    def _next(
        self, seeds: _Population | None, level: _Level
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
            for own, old in zip(new, state, strict=True):
                own[refused] = old[refused]
            states.append(state := new)
            moved += 1 - refused.mean()
        return _Population(
            *map(np.concatenate, zip(*states, strict=True))
        ), moved / _CHAIN_LENGTH

    def find_levels(self) -> bool:
        """Choose the levels in a first run, and say if they reach the threshold."""
        population, level = None, _Level(-math.inf, 1.0)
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
            level = _Level(value, move)
        return False

    def estimate(self, enough: Callable[[float], float]) -> Estimated:
        """Run until the standard error is at most `enough(value)`."""
        runs: list[tuple[float, float]] = []
        failures = worst = 0
        found = Estimated(float(self.bound) * _PASSING_SHARE, float(self.bound))
        while self.event.allows(self.cost * len(self.levels)):
            population, share = None, 1.0
            for level in self.levels:
                if population is not None:
                    share *= np.mean(np.asarray(population.values) > level.value)
                if share > 0:
                    population, _ = self._next(population, level)
            assert population is not None
            u, values, codes = population
            hit = values > self.threshold
            self.hits = (
                u[hit][:: max(hit.sum() // CHAINS, 1)] if hit.any() else self.hits
            )
            failures = failures + int((codes != 0).sum())
            worst = max(worst, int(codes.max()))
            runs.append((share * hit.mean(), share * np.mean(codes != 0)))
            value, failed = np.mean(runs, axis=0)
            stderr = (
                np.std(runs, axis=0, ddof=1)[0] / len(runs) ** 0.5
                if len(runs) > 1
                else value
            )
            # The spread of so few runs is itself uncertain.
            stderr *= 1 + 2 / len(runs) ** 0.5
            found = Estimated(float(value), float(stderr), 0.0, failed, failures, worst)
            if len(runs) >= _FEWEST_RUNS and 0 < stderr <= enough(found.value):
                break
        return found
