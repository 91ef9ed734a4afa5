"""Fresh paths of the full model, which a surrogate is measured against."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._base.inputs import Data, as_key, power_of_two
from ..._base.internals import is_eager
from ..._base.numerics.linalg import uneven
from ..._base.results import AccuracyWarning, Codes, as_result, raise_if_failed
from ..._base.times import Clock
from ..._base.transforms import compiled, numpy_promotion
from ..._flows.method import Evolution
from ..._flows.observe import Observable
from ..._flows.resolved import AbstractResolvedFlow
from ..._laws.base import AbstractLaw
from ..._laws.statistics.histogram import yardstick
from ..._paths.chunks import solve_paths
from ..._paths.explain import Explanation, first_starts
from ..._paths.halving import coarse_and_fine
from ..._paths.noise.kinds import NoiseSource
from ..._paths.problem import Problem, Starts
from ..._paths.read import read_problem
from ..._paths.simulate import simulate_at
from ..._polynomials.sobol import sobol_scores
from ..._systems.base import check_fits
from ..law_error import TRUSTED_LAW
from ..surrogate import Surrogate

_TIMES = 48
_MAX_PATHS = 2**21
_MAX_WORK = 2**34  # Paths times steps times variables: a few minutes on two cores.
_STEP_PATHS = 16384  # Paths that measure the error of an SDE's steps.


class Truth(NamedTuple):
    """The resolved variables of equally likely paths.

    Attributes:
        problem: The solve that gave them.
        starts: Where they began.
        ordered: Their sorted values, for each time and variable.
        scale: What a distance at each is divided by.
        noise: The largest distance that two samples of this size have by chance.
        key: Their noise. A surrogate that shares it differs less by chance.
        dim: The number of variables of the full model.
    """

    problem: Problem
    starts: Float[Array, "paths m"]
    ordered: Float[np.ndarray, "times m paths"]
    scale: Float[np.ndarray, "times m"]
    noise: float
    key: PRNGKeyArray
    dim: int

    def distance(self, ys: Float[Array, "paths times m"]) -> float:
        """The largest Wasserstein-1 distance, in standard deviations."""
        return _largest(_ordered(ys), self.ordered, self.scale)

    @property
    def most_paths(self) -> int:
        schedule = self.problem.plan.schedule
        # An adaptive solve takes some hundreds of evaluations of the drift.
        steps = 1000 if schedule is None else schedule.total
        return min(_MAX_PATHS, _MAX_WORK // (steps * self.dim))


def check_clock(evolution: Evolution) -> Clock:
    """Times all over the span that are no snapshots, and some of the user's own."""
    elapsed = np.asarray(evolution.clock.elapsed)
    fractions = (np.arange(_TIMES) + uneven((_TIMES,), float) - 0.5) / _TIMES
    own = elapsed[np.linspace(0, len(elapsed) - 1, 17).round().astype(int)]
    times = np.union1d(
        np.abs(own), (abs(elapsed[-1]) * fractions).astype(elapsed.dtype)
    )
    return evolution.clock.with_elapsed(jnp.asarray(np.sign(elapsed[-1]) * times))


def solve_truth(
    evolution: Evolution, observable: Observable, dt: Data | None, size: int
) -> Truth:
    node_key, noise_key = _keys(evolution)
    problem = _problem(evolution, dt, noise_key)
    ys, x0 = _solve(problem, evolution.law, observable, size, node_key)
    ordered = _ordered(ys)
    means, stds = ordered.mean(2, dtype=float), ordered.std(2, dtype=float)
    scale = np.asarray(yardstick(*(x.astype(ordered.dtype) for x in (means, stds))))
    halves = map(_ordered, np.split(np.asarray(ys), 2))
    noise = _largest(next(halves), next(halves), scale) / math.sqrt(2)
    return Truth(problem, ys[:, 0], ordered, scale, noise, noise_key, x0.shape[1])


def euler_error(evolution: Evolution, observable: Observable) -> tuple[float, float]:
    """The step of an SDE, and the distance by which it moves the law.

    Euler's error is of first order, so it is twice the change from halving the step.
    """
    node_key, noise_key = _keys(evolution)
    problem = _problem(evolution, evolution.dt, noise_key)
    if problem.plan.schedule is None or problem.plan.dt is None:
        return math.nan, 0.0
    coarse, fine = (
        _ordered(_solve(p, evolution.law, observable, _STEP_PATHS, node_key)[0])
        for p in coarse_and_fine(problem, noise_key)
    )
    scale = np.asarray(yardstick(fine.mean(2), fine.std(2)))
    return float(problem.plan.dt), 2 * _largest(coarse, fine, scale)


def _keys(evolution: Evolution) -> PRNGKeyArray:
    key = evolution.key
    if key is None and not evolution.system.stochastic:
        key = jr.key(0)
    # The flow splits the key itself, so these paths share nothing with its nodes.
    return jr.split(jr.fold_in(as_key(key, "An SDE"), 2**31 - 1))


def _problem(evolution: Evolution, dt: Data | None, key: PRNGKeyArray) -> Problem:
    clock, options = check_clock(evolution), evolution.options
    return read_problem(
        evolution.system, clock, dt, True, options, NoiseSource(key), evolution.breaks
    )


def _solve(
    problem: Problem,
    law: AbstractLaw,
    observable: Observable,
    size: int,
    key: PRNGKeyArray,
) -> tuple[Array, Starts]:
    ys, x0, codes = _paths(problem, law, observable, size, key)
    explain = Explanation(problem, lambda: first_starts(x0, codes != 0))
    return raise_if_failed((ys, x0), as_result(codes), True, explain=explain)


@compiled
def _paths(
    problem: Problem,
    law: AbstractLaw,
    observable: Observable,
    size: int,
    key: PRNGKeyArray,
) -> tuple[Array, Starts, Codes]:
    check_fits(
        problem.system, problem.clock, law.dim, f"`law` has {law.dim} variables."
    )
    x0 = law.transform(sobol_scores(size, law.scores, law.dtype, key))
    ys, codes = solve_paths(problem, x0, lambda t, x: observable(x))
    return ys, x0, codes


def _ordered(ys: ArrayLike) -> Float[np.ndarray, "times m paths"]:
    ordered = np.moveaxis(np.asarray(ys), 0, 2).copy()
    ordered.sort()
    return ordered


def _largest(ordered: np.ndarray, true: np.ndarray, scale: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.abs(ordered - true).mean(2, dtype=float)
    gaps = np.where(np.isfinite(gaps), gaps, np.inf)
    return float(np.divide(gaps, scale, out=np.zeros_like(gaps), where=scale > 0).max())


def surrogate_paths(
    surrogate: Surrogate, truth: Truth
) -> Float[Array, "paths times m"]:
    """As a user would get them: by `simulate`, or from a fixed start by `sample`."""
    clock = truth.problem.clock
    if surrogate.starts_fixed:
        ts = np.asarray(clock.origin, float).sum() + np.asarray(clock.elapsed, float)
        return surrogate.sample(truth.key, len(truth.starts), ts, throw=False).ys
    return simulate_at(surrogate, truth.starts, clock, truth.key, throw=False).ys


@numpy_promotion
def rechecked(surrogate: Surrogate, flow: AbstractResolvedFlow) -> Surrogate:
    """Before warning of an ODE's surrogate, measure it against the model itself.

    A surrogate can be far from a Galerkin flow and yet right, where the flow is wrong.
    """
    if not is_eager() or surrogate.stochastic or surrogate.stationary:
        return surrogate
    doubtful = TRUSTED_LAW < float(surrogate.law_error) < math.inf
    if not doubtful or not (origin := flow.origin()):
        return surrogate
    (system, law), line = origin, flow.record.timeline
    if system.stochastic:
        return surrogate
    evolution = Evolution(
        system, law, line.clock, None, None, None, True, {}, line.breaks
    )
    size = int(np.clip(power_of_two(2**21 / law.dim), 2048, 16384))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            truth = solve_truth(evolution, flow.observable, None, size)
        except RuntimeError:  # The model needs options that the flow does not keep.
            return surrogate
        error = truth.distance(surrogate_paths(surrogate, truth))
    return dataclasses.replace(surrogate, measured=jnp.asarray(error, surrogate.dtype))
