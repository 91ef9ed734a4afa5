"""Flows that are held as weighted paths: ensembles and recordings."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.clock import interpolate, read_times, stencil
from .._base.inputs import Data, as_array, concrete
from .._base.linalg import centre, safe_divide, safe_sqrt
from .._base.results import RESULTS, all_finite, as_result, code_if
from .._base.transforms import compiled
from .._laws.discrete import Empirical
from .._systems import AbstractSystem, check_fits, check_system
from .base import AbstractStoredFlow, Record, fingerprint_of
from .timeline import Timeline

Source = Literal["system", "increments", "differences"]
"""Where the rates come from: a model, or noisy or smooth paths alone."""


class NodalFlow(AbstractStoredFlow):
    """`diverged` counts the paths that failed, which have no weight."""

    states: Float[Array, "grid nodes state"]
    weights: Float[Array, " nodes"]
    diverged: Int[Array, ""]
    source: Source = eqx.field(static=True)
    rough: bool = eqx.field(static=True)

    @property
    def _points(self) -> int:
        # High orders amplify sampling noise. An increment is mostly noise, the more so
        # the shorter its step, so its closure holds over that step alone.
        return 1 if self.source == "increments" else 4 if self.rough else 6

    def _law(self, row: Any) -> Empirical:
        return Empirical(self.states[row], self.weights)

    def _between(self, elapsed: Float[Array, ""], points: int) -> Empirical:
        line = self.record.timeline
        if not self.rough:
            states = interpolate(
                line.knots, self.states, elapsed, points, line.snapshots
            )
            return Empirical(states, self.weights)
        # Blending rough paths would shrink their spread. So the nodes of the next
        # snapshot are moved to the interpolated mean and variance.
        rows, blend, bracket = stencil(line.knots, elapsed, points)
        near = self.states[line.snapshots[jnp.append(rows, bracket[1])]]
        means, gaps = jax.vmap(centre, (0, None))(near, self.weights)
        variances = self.weights @ gaps**2
        ratio = safe_sqrt(safe_divide(blend @ variances[:-1], variances[-1]))
        mean = means[-1] + blend @ (means[:-1] - means[-1])
        return Empirical(mean + ratio * gaps[-1], self.weights)


def sampling_error(weights: Float[Array, " nodes"]) -> Float[Array, ""]:
    """The standard error of a mean over independent nodes, in standard deviations."""
    return jnp.linalg.norm(jax.lax.stop_gradient(weights))


def from_paths(
    ts: Data,
    xs: Data,
    system: AbstractSystem | None = None,
    *,
    deterministic: bool = False,
) -> AbstractStoredFlow:
    """A flow from recorded paths, valid on all of `[ts[0], ts[-1]]`.

    With a `system`, closures use its drift and noise. Without one, they estimate both
    from the increments, with a bias of the order of the recording's step. The flow's
    `error` is one over the root of the number of paths.

    Args:
        ts: The times of the recording, strictly increasing, even or not.
        xs: The states, `(paths, T, N)`. For one long path, pass `xs[None]`, and
            project with `stationary=True`.
        system: The model that made the paths, if it is known.
        deterministic: Whether paths without a system are smooth. Then the drift comes
            from high-order differences, and there is no noise.

    Example:
        ```python
        ts = jnp.linspace(0, 1, 21)
        xs = jnp.linspace(1, 2, 50)[:, None, None] * jnp.exp(-ts)[None, :, None]
        surrogate = pmz.project(pmz.from_paths(ts, xs, deterministic=True), 0)
        assert jnp.allclose(surrogate.drift(0.5, [1.0]), -1, atol=1e-3)
        ```
    """
    states = as_array("xs", xs)
    if states.ndim != 3 or states.size == 0:
        raise ValueError(
            f"`xs` must have shape `(paths, T, N)`, but has shape {states.shape}. Pass "
            "`xs[None]` for one path, or `xs[..., None]` for one variable."
        )
    clock = read_times(ts, states.dtype)
    if len(clock.ts) != states.shape[1]:
        raise ValueError(
            f"`ts` has {len(clock.ts)} times, but `xs` has {states.shape[1]} in its "
            f"second axis: its shape, {states.shape}, is read as `(paths, T, N)`."
        )
    known = concrete(clock.elapsed)
    if known is not None and (known[1:] <= known[:-1]).any():
        raise ValueError(f"`ts` must be strictly increasing in {states.dtype}.")
    if system is None:
        if len(clock.ts) < 2:
            raise ValueError("`ts` needs at least two times to estimate a drift from.")
        source, rough = (
            ("differences", False) if deterministic else ("increments", True)
        )
    else:
        check_system(system)
        if deterministic and system.stochastic:
            raise ValueError("`deterministic=True` contradicts a `system` with noise.")
        size = states.shape[2]
        check_fits(system, clock, size, f"`xs` has {size} variables.")
        source, rough = "system", system.stochastic
    return NodalFlow(system, *_recorded(Timeline.at(clock), states), source, rough)


@compiled
def _recorded(timeline: Timeline, xs: Array) -> tuple[Record, Array, Array, Array]:
    weights = jnp.full(len(xs), 1 / len(xs), xs.dtype)
    valid = all_finite(xs) & jnp.all(jnp.diff(timeline.grid) > 0)
    result = as_result(code_if(~valid, RESULTS.invalid_input))
    fingerprint = fingerprint_of((xs, timeline.grid))
    record = Record(timeline, sampling_error(weights), result, fingerprint)
    return record, jnp.moveaxis(xs, 1, 0), weights, jnp.int32(0)
