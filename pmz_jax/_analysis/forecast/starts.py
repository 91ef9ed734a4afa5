"""Solving the full model from the conditional law at each of some starts.

All starts share their nodes and their noise, so that the results are smooth in them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.internals import is_eager
from ..._base.results import RESULTS, Codes, all_finite, code_if, first_failure
from ..._base.transforms import checkpoint, compiled
from ..._flows.observe import Observable
from ..._laws.base import AbstractLaw, Nodes, conditioned_or_nan
from ..._laws.statistics.histogram import mean_and_std, quantile_table
from ..._paths.chunks import solve_paths
from ..._paths.noise.kinds import MirroredNoise
from ..._paths.problem import Problem
from ..._polynomials.sobol import sobol_scores
from .result import INTERVALS

_BLOCK = 4  # Starts in one call. Its shape is fixed, so that refining compiles nothing.
_MAX_PARTS = 4  # Components of a mixture that each get all the nodes.


class Statistics(NamedTuple):
    """Of `f` at each start. The `quantiles` are less the mean."""

    mean: Float[Array, "starts times k"]
    std: Float[Array, "starts times k"]
    quantiles: Float[Array, "starts scores times k"]
    codes: Codes


class Sampler(eqx.Module):
    """`size` paths from the law that is conditioned on `given`, in mirrored pairs."""

    problem: Problem
    law: AbstractLaw
    f: Observable
    key: PRNGKeyArray
    given: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __call__(self, y0: Float[Array, "starts m"]) -> Statistics:
        if not is_eager():
            return _statistics(self, y0)
        starts, meter = np.asarray(y0), self.problem.plan.meter
        quiet, shown, found = (
            dataclasses.replace(self, problem=self.problem.silent()),
            meter.init(),
            [],
        )
        for first in range(0, len(starts), _BLOCK):
            rows = np.minimum(first + np.arange(_BLOCK), len(starts) - 1)
            found.append(jax.device_get(_statistics(quiet, jnp.asarray(starts[rows]))))
            shown = meter.step(shown, min((first + _BLOCK) / len(starts), 1.0))
        meter.close(shown)
        return jax.tree.map(
            lambda *x: jnp.asarray(np.concatenate(x)[: len(starts)]), *found
        )

    def nodes(self, y0: Float[Array, " m"]) -> Nodes:
        law, _ = conditioned_or_nan(self.law, self.given, y0)
        shares, parts = law.mixture_parts()
        if len(parts) > _MAX_PARTS:
            shares, parts = jnp.ones(1, y0.dtype), (law,)
        z = sobol_scores(
            self.size // 2, max(part.scores for part in parts), y0.dtype, self.key
        )
        z = jnp.stack([z, -z], axis=1).reshape(self.size, z.shape[1])
        x = [part.transform(z[:, : part.scores]) for part in parts]
        weights = [
            shares[k] * part.score_weights(z[:, : part.scores])
            for k, part in enumerate(parts)
        ]
        # A component that the condition rules out may have no finite nodes.
        x = [
            jnp.where(shares[k] > 0, own, jnp.stack(x)[jnp.argmax(shares)])
            for k, own in enumerate(x)
        ]
        return jnp.concatenate(x), jnp.concatenate(weights) / jnp.stack(weights).sum()


@compiled
def _statistics(sampler: Sampler, y0: Float[Array, "starts m"]) -> Statistics:
    problem = sampler.problem.silent()
    if problem.noise is not None:
        problem = dataclasses.replace(problem, noise=MirroredNoise(problem.noise))

    def one(y0: Array) -> Statistics:
        x0, weights = sampler.nodes(y0)
        values, codes = solve_paths(problem, x0, lambda t, x: sampler.f(x))
        codes = first_failure(
            codes.max(), code_if(~all_finite(values), RESULTS.diverged)
        )

        def describe(y: Array) -> tuple[Array, ...]:
            mean, std = mean_and_std(y, weights)
            return (
                mean,
                std,
                jnp.where(std > 0, quantile_table(y, weights, INTERVALS, 512), 0),
            )

        mean, std, table = jax.vmap(jax.vmap(describe, 1), 1)(values)
        return Statistics(mean, std, jnp.moveaxis(table, 2, 0), codes)

    return jax.lax.map(checkpoint(one), y0)
