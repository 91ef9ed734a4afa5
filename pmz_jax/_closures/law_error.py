"""Running a new surrogate from the flow's own nodes, to compare their laws."""

import dataclasses
import math
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.numerics.lapack import one_at_a_time
from .._base.numerics.linalg import safe_divide, safe_sqrt
from .._base.times import Clock
from .._base.transforms import compiled
from .._flows.resolved import SAMPLE, AbstractResolvedFlow
from .._laws.statistics.histogram import distance, error_scale, mean_and_std
from .._paths.chunks import numbered
from .._paths.integrators.exact import ExactPaths
from .._paths.integrators.fixed import FixedSteps
from .._paths.integrators.shared_steps import SharedSteps
from .._paths.noise.kinds import GaussianNoise
from .._paths.planning.plan import DEFAULT_SDE_STEPS, SolverOptions, make_plan
from .._paths.problem import Problem, whole_state
from .start import Start, first_spread, resample
from .surrogate import Surrogate

TRUSTED_LAW = 0.05
"""The `law_error` above which a projection warns."""


_TIMES = 24  # Snapshots at which the laws are compared.
_POOLED = 64  # With fewer noisy paths than this, a time has no law to speak of.


class Samples(NamedTuple):
    """The flow's nodes at the times of the check, and last at the `later` snapshot.

    Paths start from that one if only that lets them spread. `independent` says that
    noise has made the nodes a random sample.
    """

    ys: Float[Array, "times nodes m"]
    weights: Float[Array, "times nodes"]
    times: Float[Array, " times"]
    later: Int[Array, ""]
    independent: bool

    def start(self, surrogate: Surrogate, fixed: Bool[Array, ""]) -> Start:
        """The law at the first time, or at the later one if it is `fixed` at first."""
        k, row = jnp.where(fixed, -1, 0), jnp.where(fixed, self.later, 0)
        frame = jax.tree.map(lambda x: x[row], surrogate.tables.frame)
        return Start.of(self.times[k], frame, self.ys[k], self.weights[k])


def sample_flow(surrogate: Surrogate, flow: AbstractResolvedFlow) -> Samples:
    line = flow.record.timeline
    places = np.linspace(0, len(line.snapshot_rows) - 1, _TIMES + 1).round().astype(int)
    later = first_spread(surrogate.tables.frame)
    rows = line.snapshot_rows[jnp.append(np.unique(places), later)]
    if (
        surrogate.stationary
        and surrogate.stochastic
        and (flow.nodes or _POOLED) < _POOLED
    ):
        return Samples(*_pooled(flow, len(rows)), later, True)
    # Each row is sampled in one loop, so that the program holds the flow once.
    ys, weights = jax.lax.map(flow.sample, rows)
    return Samples(ys, weights, line.grid[rows], later, flow.nodes is not None)


@compiled
def measure_law_error(
    surrogate: Surrogate, samples: Samples
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The error, and whether paths must start later than the first time to have it."""
    arrays, rest = eqx.partition((surrogate, samples), eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    # One law's paths fill a CPU's cache, so `vmap` is to loop over the laws.
    return one_at_a_time(
        lambda *leaves: _measure(*eqx.combine(tree.unflatten(leaves), rest)), *leaves
    )


@compiled  # `vmap` traces it again, outside of the call above.
def _measure(surrogate: Surrogate, samples: Samples) -> tuple[Array, Array]:
    delayed = samples.later != 0
    if len(samples.times) == 2:
        return jnp.zeros_like(samples.times[0]), delayed & surrogate.has_exact_paths

    def attempt(k: Array, errors: Array) -> Array:
        return errors.at[k].set(_error(surrogate, samples, first=-k))

    errors = jnp.full(2, jnp.inf, samples.times.dtype)
    errors = jax.lax.fori_loop(0, 1 + delayed, attempt, errors)
    fixed = (errors[1] < 0.7 * errors[0]) & (errors[0] > TRUSTED_LAW)
    fixed = fixed | delayed & surrogate.has_exact_paths
    return jnp.where(fixed, errors[1], errors[0]), fixed


def _paths(surrogate: Surrogate) -> int:
    """As many as keep the check to about a second, up to what its noise needs."""
    work = surrogate.dim * (
        1 if surrogate.dim == 1 else surrogate.basis.size(surrogate.dim)
    )
    most, budget = (16384, 2**18) if surrogate.stochastic else (32768, 2**21)
    return max(256, min(most, 1 << (budget // work).bit_length() - 1))


def _pooled(flow: AbstractResolvedFlow, count: int) -> tuple[Array, Array, Array]:
    """The law of all times together, at times up to a thousand records apart."""
    line = flow.record.timeline
    places = np.linspace(0, len(line.grid) - 1, min(len(line.grid), SAMPLE)).round()
    ys, weights = jax.vmap(flow.sample)(jnp.asarray(places, jnp.int32))
    ys, weights = ys.reshape(-1, ys.shape[-1]), weights.ravel() / len(weights)
    end = line.grid[min(len(line.grid) - 1, DEFAULT_SDE_STEPS)]
    times = jnp.append(end * jnp.linspace(0, 1, count - 1, dtype=end.dtype), 0)
    return jnp.tile(ys, (count, 1, 1)), jnp.tile(weights, (count, 1)), times


def _error(surrogate: Surrogate, samples: Samples, first: Array) -> Float[Array, ""]:
    """Start from the nodes of time `first`, and compare at all later but the last."""
    (ys, weights, times, _, independent), size = samples, _paths(surrogate)
    y0, own = ys[first], weights[first]
    if sampled := size < len(y0) or surrogate.stochastic:
        rows, own = resample(own, size), jnp.full(size, 1 / size, own.dtype)
        y0 = y0[rows]
        if (
            not surrogate.stochastic
        ):  # The same nodes later, so that the sampling errors cancel.
            ys, weights = ys[:, rows], jnp.tile(own, (len(ys), 1))
    later = jnp.abs(times[:-1]) > jnp.abs(times[first])
    clock = Clock.since(surrogate.origin, jnp.where(later, times[:-1], times[first]))
    problem = _problem(surrogate.resumed(), clock)
    paths, _ = problem.solve(y0, numbered(0, len(y0)), whole_state)
    sampling = jnp.zeros_like(own[0])
    if sampled:
        sampling = 1 / size + independent * jnp.sum(weights[0] ** 2)
    # The largest of many sampling errors is about this many times their mean.
    sampling = sampling * (1.5 + 0.2 * math.log(surrogate.dim)) ** 2

    def compare(y: Array, true: Array, true_weights: Array) -> tuple[Array, ...]:
        gap, noise = distance(y, own, true, true_weights)
        gap = safe_sqrt(safe_divide(gap, noise) ** 2 - sampling) * noise + jnp.where(
            noise > 0, 0, gap
        )
        return jnp.where(jnp.isfinite(y).all(), gap, jnp.inf), *mean_and_std(
            true, true_weights
        )

    over_variables = jax.vmap(compare, (1, 1, None))
    inputs = (jnp.moveaxis(paths, 1, 0), ys[:-1], weights[:-1])
    gaps, means, stds = jax.lax.map(lambda x: over_variables(*x), inputs)
    errors = safe_divide(gaps, error_scale(means, stds))
    return jnp.max(
        jnp.where(
            later[:, None], jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf), 0
        )
    )


def _problem(surrogate: Surrogate, clock: Clock) -> Problem:
    """The steps of `simulate`, or for an ODE some that compile sooner."""
    options = SolverOptions(adjoint=diffrax.ForwardMode())
    jumps, noise = surrogate.jumps_since(clock.origin), None
    doses = surrogate.doses_since(clock.origin)
    plan = make_plan(clock, jumps, surrogate.stochastic, None, options, 2048, doses)
    integrator = ExactPaths() if surrogate.has_exact_paths else SharedSteps()
    if surrogate.stochastic:
        plan = dataclasses.replace(plan, compensated=clock.ts.dtype == jnp.float32)
        noise, integrator = GaussianNoise(jnp.zeros(2, jnp.uint32)), FixedSteps()
    return Problem(surrogate, clock, plan, noise, integrator, throw=False, traced=False)
