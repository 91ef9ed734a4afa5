"""Flows that are held as weighted paths: ensembles and recordings."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.derivatives import constant
from .._core.inputs import namespace
from .._core.numerics.interpolation import interpolate, stencil
from .._core.numerics.linalg import centre, safe_divide, safe_sqrt
from .._laws.discrete import Empirical
from .._models.base import AbstractSystem
from .base import AbstractStoredFlow


class AbstractNodalFlow(AbstractStoredFlow):
    """Weighted paths.

    Attributes:
        diverged: How many paths failed. They have no weight.
        modelled: Whether the rates come from a system, or from the paths alone.
        rough: Whether the paths are noisy.
    """

    states: Float[Array, "grid nodes state"]
    weights: Float[Array, " nodes"]
    diverged: Int[Array, ""]
    modelled: bool = eqx.field(static=True)
    rough: bool = eqx.field(static=True)

    @property
    def _stencil(self) -> int:
        return stencil_size(self.rough)

    @property
    def _nodes(self) -> int:
        return len(self.weights)

    def with_system(self, system: AbstractSystem) -> Self:
        rough = system.stochastic
        return dataclasses.replace(self, system=system, modelled=True, rough=rough)

    def law_at_row(self, row: ArrayLike) -> Empirical:
        return Empirical(self.states[row], self.weights)

    def _between(self, elapsed: Float[Array, ""], points: int) -> Empirical:
        line = self.record.timeline
        if self.record.periods is not None:  # A circle has no mean to move.
            return self.law_at_row(jnp.argmin(jnp.abs(line.grid - elapsed)))
        if not self.rough:
            states = interpolate(
                line.snapshots,
                self.states,
                elapsed,
                points,
                line.snapshot_rows,
                line.breaks,
            )
            return Empirical(states, self.weights)
        # Blending rough paths would shrink their spread. So the nodes of the next
        # snapshot are moved to the interpolated mean and variance.
        rows, blend, bracket = stencil(line.snapshots, elapsed, points, line.breaks)
        near = self.states[line.snapshot_rows[jnp.append(rows, bracket[1])]]
        means, gaps = jax.vmap(centre, (0, None))(near, self.weights)
        variances = self.weights @ gaps**2
        ratio = safe_sqrt(safe_divide(blend @ variances[:-1], variances[-1]))
        mean = means[-1] + blend @ (means[:-1] - means[-1])
        return Empirical(mean + ratio * gaps[-1], self.weights)


class EnsembleFlow(AbstractNodalFlow):
    """The paths of an `Ensemble`."""


def stencil_size(rough: bool) -> int:
    """The snapshots to interpolate through. High orders amplify sampling noise."""
    return 4 if rough else 6


def sampling_error(weights: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The standard error of a mean over independent nodes, in standard deviations."""
    return namespace(weights).linalg.norm(constant(weights))
