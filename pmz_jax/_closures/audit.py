"""Checking a new surrogate for faults that its tables reveal."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.inputs import concrete
from .._base.interpolation import durations
from .._base.linalg import safe_divide
from .._base.results import code, warn, warn_if_above
from .._flows.observe import Observations
from .closure import make_row
from .regress import Table
from .surrogate import Surrogate, table_at

TRUSTED = 0.01
"""The `snapshot_error` above which a projection warns."""

TRUSTED_RECORDING = 0.1

_COARSE_RECORDING = (
    "The recording is too coarse: the drift and the noise estimated from its "
    "increments have a relative bias of about {error}. Record more often, or give "
    "`from_paths` the `system`."
)
_FEW_SNAPSHOTS = (
    "The flow has too few snapshots: interpolating the closure between them may move "
    "paths by {error} standard deviations. Raise `snapshots`."
)


def interpolation_error(surrogate: Surrogate) -> Float[Array, ""]:
    """Predict every other snapshot from the rest, and scale down by the order.

    The errors in the drift and the variance rate, at the centre and one standard
    deviation around it, are integrated over time in units of the spread.
    """
    snapshots, tables = jax.lax.stop_gradient((surrogate.snapshots, surrogate.tables))
    size = len(snapshots)
    if size == 1:
        return jnp.zeros((), snapshots.dtype)
    kept = np.union1d(np.arange(0, size, 2), [size - 1] if size > 2 else [0])
    left = np.setdiff1d(np.arange(size), kept)
    coarse = jax.tree.map(lambda x: x[kept], tables)
    motion = 0.01 * jnp.ptp(tables.frame.centre, axis=0)

    def gap(t: Array, table: Table) -> Array:
        centre, lower, low, high = table.frame
        axes = (lower * (high - low) / 8).T
        probes = centre + jnp.concatenate([axes, -axes, 0 * axes[:1]])
        scale = jnp.maximum(jnp.linalg.norm(axes, axis=0), motion)

        def rates(table: Table) -> Array:
            row = make_row(surrogate.basis, table)
            drift = jax.vmap(surrogate.drift_from, (None, 0))(row, probes)
            noise = jax.vmap(surrogate.noise_from, (None, 0))(row, probes)
            variance = safe_divide(jnp.sum(noise**2, axis=2), 2 * scale**2)
            return jnp.stack([safe_divide(drift, scale), variance])

        return rates(table_at(snapshots[kept], coarse, t, surrogate.points)) - rates(
            table
        )

    gaps = jax.vmap(gap)(snapshots[left], jax.tree.map(lambda x: x[left], tables))
    drifted = jnp.cumsum(
        2 * durations(snapshots)[left, None, None, None] * gaps, axis=0
    )
    return jnp.abs(drifted).max() / 2 ** max(min(surrogate.points, len(kept)) - 2, 0)


def recording_error(seen: Observations) -> Float[Array, ""]:
    """The share of its variance that a variable forgets in one recorded step.

    Estimates from increments are biased by about this much. `seen` has all times.
    """
    assert seen.step is not None
    y, drift, _ = jax.lax.stop_gradient(seen.rates)
    jumps = jnp.mean((drift * seen.step[..., None]) ** 2, axis=(0, 1))
    return jax.lax.stop_gradient(safe_divide(jumps, 2 * jnp.var(y, axis=(0, 1))).max())


def cannot_spread(surrogate: Surrogate) -> Bool[Array, ""]:
    """Whether some variable starts fixed and spreads later, with no noise to do it."""
    pivots = jnp.diagonal(surrogate.tables.frame.lower, 0, 1, 2)
    size = jnp.abs(surrogate.tables.frame.centre).max(0) + jnp.abs(
        surrogate.tables.frame.lower
    ).max((0, 2))
    spreads = (pivots[0] == 0) & (
        pivots.max(0) > 1000 * jnp.finfo(size.dtype).eps * size
    )
    variance = surrogate.tables.variance
    # Noise in any resolved variable may reach the others through the drift.
    return spreads.any() & (variance is None or ~variance.level.any())


def audited(surrogate: Surrogate, recording: Array | None) -> tuple[Surrogate, Array]:
    """The surrogate with its `snapshot_error`, and whether it `cannot_spread`."""
    error = interpolation_error(surrogate) if recording is None else recording
    return dataclasses.replace(surrogate, snapshot_error=error), cannot_spread(
        surrogate
    )


def warn_of_faults(surrogate: Surrogate, stuck: Array, increments: bool) -> None:
    result = surrogate.result
    if concrete(stuck & (code(result) == 0)):
        warn(
            "The resolved variables start fixed, or tied to each other, and spread "
            "later. A surrogate without noise cannot spread a point, so from the first "
            "time it loses the law. Start it a little later, from "
            "`flow.evaluate(t).marginal(resolved)`, or resolve what spreads them."
        )
    limit = TRUSTED_RECORDING if increments else TRUSTED
    message = _COARSE_RECORDING if increments else _FEW_SNAPSHOTS
    warn_if_above(surrogate.snapshot_error, limit, result, message)
