"""Importance sampling from a mixture of shifted normal laws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.transforms import compiled
from .design_points import CHAINS
from .event import Budget, Event, Normals, Outcome

_MAX_CENTRES = 192
_WIDE_SCORES = 16  # In more dimensions, a wider normal law has useless weights.


class Proposal(NamedTuple):
    """Unit normal laws at `centres`. The first is at zero, `width` times as wide."""

    centres: Float[Array, "centres normals"]
    shares: Float[Array, " centres"]
    width: Float[Array, ""]


def proposal(
    event: Event, centres: np.ndarray, shares: np.ndarray, width: float = 1.0
) -> Proposal:
    """`shares` begins with that of the origin. The arrays are padded to one shape."""
    count, dtype = most_centres(event), event.law.dtype
    padded = np.pad(centres, ((1, count - len(centres)), (0, 0)))
    shares = np.pad(shares / shares.sum(), (0, count - len(centres)))
    return Proposal(*(jnp.asarray(x, dtype) for x in (padded, shares, width)))


def plain_proposal(event: Event, width: float = 1.0) -> Proposal:
    return proposal(event, np.zeros((0, event.size)), np.ones(1), width)


def most_centres(event: Event) -> int:
    return min(_MAX_CENTRES, max(32, 2**24 // max(event.size, 1)))


def can_widen(event: Event) -> bool:
    return event.size <= _WIDE_SCORES


class Draws(NamedTuple):
    """Paths from a proposal.

    `log_weights` count the noise until the event only, which makes them vary less, and
    `whole_log_weights` count it all. `credit` is the share of each law in each path.
    """

    u: Normals
    outcome: Outcome
    log_weights: Float[Array, " batch"]
    whole_log_weights: Float[Array, " batch"]
    credit: Float[Array, "batch centres"]


@compiled
def draw(event: Event, mixture: Proposal, threshold: Array, key: PRNGKeyArray) -> Draws:
    centres, shares, width = mixture
    choice_key, noise_key = jr.split(key)
    chosen = jr.choice(choice_key, len(shares), (event.chunk,), p=shares)
    noise = jr.normal(noise_key, (event.chunk, event.size), width.dtype)
    u = centres[chosen] + jnp.where(chosen == 0, width, 1)[:, None] * noise
    outcome = event.outcome(u, threshold)
    squares = jnp.pad(jnp.cumsum(centres**2, axis=1), ((0, 0), (1, 0))).T / 2

    def log_ratios(count: Array) -> Array:
        """Each law's density over the true one, in the first `count` normals."""
        seen = jnp.where(jnp.arange(event.size) < count[:, None], u, 0)
        wide = (seen**2).sum(1) * (1 - width**-2) / 2 - count * jnp.log(width)
        return (seen @ centres.T - squares[count]).at[:, 0].set(wide) + jnp.log(shares)

    whole = log_ratios(jnp.full(len(u), event.size))
    stopped = whole
    if event.ever and event.noises:
        stopped = log_ratios(event.law.scores + outcome.steps * event.noises)
    logs = (-special.logsumexp(x, axis=1) for x in (stopped, whole))
    return Draws(u, outcome, next(logs), next(logs), jax.nn.softmax(stopped, axis=1))


class Sample:
    """Weighted paths from one proposal. Only a few keep their normals."""

    def __init__(self, event: Event, mixture: Proposal, threshold: float):
        self.event, self.mixture, self.threshold = event, mixture, threshold
        self.values, self.weights, self.codes = (
            np.zeros(0),
            np.zeros(0),
            np.zeros(0, int),
        )
        self.credit = np.zeros(len(mixture.shares))
        self.hits, self.hit_weights = (
            np.zeros((0, event.size), event.law.dtype),
            np.zeros(0),
        )
        self.last: Draws | None = None

    def extend(self, paths: int, budget: Budget) -> bool:
        """Whether the budget allowed any."""
        level, found = jnp.asarray(self.threshold, self.event.law.dtype), []
        for _ in range(-(-paths // self.event.chunk)):
            if not budget.allows(self.event.chunk):
                break
            self.last = draw(
                self.event, self.mixture, level, budget.spend(self.event.chunk)
            )
            u, (values, _, codes), logs, _, credit = jax.device_get(self.last)
            weights, hit = np.exp(logs.astype(float)), values > self.threshold
            found.append((values, weights, codes))
            self.credit += weights[hit] @ credit[hit]
            hits, sizes = (
                np.vstack([self.hits, u[hit]]),
                np.append(self.hit_weights, weights[hit]),
            )
            # A sample in proportion to the weights, by Efraimidis and Spirakis's keys.
            kept = np.argsort(-sizes / -np.log(_hashed(hits)))[: 2 * CHAINS]
            self.hits, self.hit_weights = hits[kept], sizes[kept]
        known = (self.values, self.weights, self.codes)
        self.values, self.weights, self.codes = map(
            np.concatenate, zip(known, *found, strict=True)
        )
        return bool(found)

    def estimate(self, threshold: float) -> "Estimated":
        terms, count = (
            self.weights * (self.values > threshold),
            max(len(self.values), 1),
        )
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


def _hashed(u: np.ndarray) -> np.ndarray:
    """A uniform number for each row, from its low digits."""
    return 1e-9 + (np.abs(u).sum(1, dtype=float) * 1009 % 1) * (1 - 2e-9)


class Estimated(NamedTuple):
    """A probability, and what speaks against it.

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
