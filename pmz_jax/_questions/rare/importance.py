"""Importance sampling from a mixture of shifted normal laws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.inputs import power_of_two
from ..refine import Assessment
from .design_points import CHAINS
from .event import Event, Normals, Outcome

_MAX_CENTRES = 320
# In more dimensions than this, the weights of a wider normal law degenerate.
_WIDE_SCORES = 16


class Proposal(NamedTuple):
    """Unit normal laws at `centres`. The first is at zero, `width` times as wide."""

    centres: Float[np.ndarray, "centres normals"]
    shares: Float[np.ndarray, " centres"]
    width: float


def proposal(
    event: Event, centres: np.ndarray, shares: np.ndarray, width: float = 1.0
) -> Proposal:
    """The mixture at the origin and the `centres`. `shares` has the origin's first."""
    padded = np.pad(centres, ((1, 0), (0, 0))).astype(event.law.dtype)
    return Proposal(padded, shares / shares.sum(), float(width))


def plain_proposal(event: Event, width: float = 1.0) -> Proposal:
    return proposal(event, np.zeros((0, event.size)), np.ones(1), width)


def most_centres(event: Event) -> int:
    return min(_MAX_CENTRES, max(32, 2**24 // max(event.size, 1)))


def can_widen(event: Event) -> bool:
    return event.size <= _WIDE_SCORES


class WeightedPaths(NamedTuple):
    """Paths from a proposal, with their likelihood ratios.

    `weights` leave out the noise after the event, which makes them vary less, and
    `whole_weights` count all of it. `credit` is the probability that each path came
    from each component.
    """

    u: Normals
    outcome: Outcome
    weights: Float[np.ndarray, " batch"]
    whole_weights: Float[np.ndarray, " batch"]
    credit: Float[np.ndarray, "batch centres"]


def draw(
    event: Event, mixture: Proposal, threshold: float, count: int
) -> WeightedPaths:
    centres, shares, width = mixture
    chosen, u = event.rng.choice(len(shares), count, p=shares), event.normals(count)
    u[chosen == 0] *= width
    u += centres[chosen]
    outcome = event.outcome(u, threshold)
    squares = np.pad(np.cumsum(centres**2, 1, float), ((0, 0), (1, 0))).T / 2

    def weigh(seen: Normals, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true density over the mixture's, in the first `counts` normals."""
        logs = seen @ centres.T - squares[counts]
        logs[:, 0] = np.vecdot(seen, seen) * (1 - width**-2) / 2 - counts * np.log(
            width
        )
        with np.errstate(divide="ignore", over="ignore"):
            logs += np.log(shares)
            parts = np.exp(logs - (top := logs.max(1, keepdims=True)))
            return np.exp(-top[:, 0]) / parts.sum(1), parts / parts.sum(1)[:, None]

    whole = stopped = weigh(u, np.full(count, event.size))
    if event.ever and event.noises:
        counts = event.law.scores + outcome.steps * event.noises
        stopped = weigh(u * (np.arange(event.size) < counts[:, None]), counts)
    return WeightedPaths(u, outcome, stopped[0], whole[0], stopped[1])


class Sample:
    """Weighted paths from one proposal. Only a few keep their normals."""

    def __init__(self, event: Event, mixture: Proposal, threshold: float):
        self.event, self.mixture, self.threshold = event, mixture, threshold
        self.values = np.zeros(0)
        self.weights = np.zeros(0)
        self.codes = np.zeros(0, int)
        self.credit = np.zeros(len(mixture.shares))
        self.hits = np.zeros((0, event.size), event.law.dtype)
        self.hit_weights = np.zeros(0)
        self.last: WeightedPaths | None = None

    def extend(self, paths: int) -> bool:
        """Solve further `paths`, and say whether the budget allowed any of them."""
        event, rounds = self.event, []
        # A device with larger blocks, such as a GPU, gets more paths at once if their
        # normals fit in memory.
        piece = max(
            event.chunk, min(power_of_two(paths), 2**20 // power_of_two(event.size + 1))
        )
        for first in range(0, paths, piece):
            count = min(piece, event.chunk * -(-(paths - first) // event.chunk))
            while count and not event.allows(count):
                count -= event.chunk
            if not count:
                break
            self.last = draw(event, self.mixture, self.threshold, count)
            u, (values, _, codes), weights, _, credit = self.last
            hit = values > self.threshold
            rounds.append((values, weights, codes))
            self.credit += weights[hit] @ credit[hit]
            hits = np.vstack([self.hits, u[hit]])
            sizes = np.append(self.hit_weights, weights[hit])
            # The largest of these keys pick a sample in proportion to the weights
            # (Efraimidis and Spirakis, 2006).
            keys = sizes / event.rng.exponential(size=len(sizes))
            kept = np.argsort(-keys)[: 2 * CHAINS]
            self.hits, self.hit_weights = hits[kept], sizes[kept]
        known = (self.values, self.weights, self.codes)
        self.values, self.weights, self.codes = map(
            np.concatenate, zip(known, *rounds, strict=True)
        )
        return bool(rounds)

    def estimate(self, threshold: float) -> "Estimated":
        terms = self.weights * (self.values > threshold)
        count = max(len(self.values), 1)
        value = terms.sum() / count
        stderr = np.sqrt(np.sum((terms - value) ** 2) / count / max(count - 1, 1))
        largest = terms.max(initial=0) / terms.sum() if value > 0 else 1.0
        failed = self.weights[self.codes != 0].sum() / count
        return Estimated(
            value,
            stderr,
            largest,
            failed,
            int((self.codes != 0).sum()),
            int(self.codes.max(initial=0)),
        )


class Estimated(NamedTuple):
    """An estimated probability, with the reasons to doubt it.

    Attributes:
        largest: The share of it that the heaviest path carries.
        failed: The probability of paths that failed, which count as in the event.
        failures: How many those were, and `code` the worst of them.
    """

    value: float
    stderr: float
    largest: float = 0.0
    failed: float = 0.0
    failures: int = 0
    code: int = 0

    def assessed(self, enough: Callable[[float], float]) -> Assessment:
        """Its relative standard error, against that of `enough(value)`."""
        if not self.value:
            return Assessment(math.inf, 1.0)
        return Assessment(self.stderr / self.value, enough(self.value) / self.value)
