"""Checking a new surrogate for faults that its tables reveal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compat.tracing import is_traced
from .._core.derivatives import constant
from .._core.inputs import array_module
from .._core.numerics.interpolation import durations
from .._core.numerics.linalg import safe_divide
from .._core.results import code, warn
from .._flows.resolved import AbstractResolvedFlow
from .._laws.statistics.distances import error_scale
from .._solve.observe import Observations
from .bases.table import Table, table_at
from .closure import make_row
from .law_error import TRUSTED_LAW
from .surrogate import Surrogate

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


def interpolation_error(
    surrogate: Surrogate,
) -> tuple[Float[Array, ""], Float[Array, " intervals"]]:
    """The error from interpolating between snapshots: in all, and for each interval.

    Every other snapshot is predicted from the rest. The gap is then scaled down to the
    actual spacing, by the order of the interpolation.

    The gaps in the drift and the variance rate, at the centre and one standard
    deviation around it, are integrated over time in units of the spread.
    """
    snapshots, tables = constant((surrogate.snapshots, surrogate.tables))
    size = len(snapshots)
    if size == 1:
        return 0 * snapshots[0], snapshots[:0]
    kept = np.union1d(np.arange(0, size, 2), [size - 1] if size > 2 else [0])
    left = np.setdiff1d(np.arange(size), kept)
    near = np.minimum(np.arange(size - 1) // 2, len(left) - 1)
    coarse, true = (jax.tree.map(lambda x, k=k: x[k], tables) for k in (kept, left))
    predicted = table_at(
        snapshots[kept], coarse, snapshots[left], surrogate.points, surrogate.breaks
    )
    if (ranks := surrogate.basis.quantile_map()) is not None:
        gaps = ranks.gap(predicted, true)
        gaps = array_module(gaps).where(_beside_breaks(surrogate)[left], 0, gaps)
        scale = error_scale(tables.frame.centre, tables.frame.lower[:, 0])[left, 0]
        # Quantiles have kinks where paths cross, so their order in time is two.
        local = safe_divide(gaps, scale) / 4
        return local.max(), local[near]
    motion = 0.01 * jnp.ptp(tables.frame.centre, axis=0)

    def gap(predicted: Table, table: Table) -> Array:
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

        return rates(predicted) - rates(table)

    gaps = jax.vmap(gap)(predicted, true)
    widths = jnp.where(_beside_breaks(surrogate), 0, 2 * durations(snapshots))
    order = max(min(surrogate.points, len(kept)) - 2, 0)
    local = widths[left, None, None, None] * gaps / 2**order
    return jnp.abs(jnp.cumsum(local, 0)).max(), jnp.abs(local).max((1, 2, 3))[near]


def _beside_breaks(surrogate: Surrogate) -> Bool[Array, " snapshots"]:
    """The snapshots next to a break, which the others could only extrapolate to."""
    xp = array_module(surrogate.snapshots)
    if surrogate.breaks is None:
        return xp.zeros(len(surrogate.snapshots), bool)
    piece = (surrogate.snapshots[:, None] > surrogate.breaks).sum(1)
    return xp.roll(piece, 1) != xp.roll(piece, -1)


def curvature(surrogate: Surrogate) -> Float[Array, ""]:
    """How far the closure is from linear across its box, relative to its change there.

    A linear basis shows none, so then this is the `law_error`.
    """
    tables, basis = constant(surrogate.tables), surrogate.basis
    ranked = basis.quantile_map() is not None
    if basis.size(surrogate.dim) <= surrogate.dim + 1 or ranked:
        return surrogate.law_error + ranked
    rows = np.unique(
        np.linspace(0, len(surrogate.snapshots) - 1, 16).round().astype(int)
    )
    m = surrogate.dim
    # The closure is probed at four points along each axis of the box, and along its
    # diagonal.
    lines = (
        np.vstack([np.eye(m), np.ones((1, m))])[:, None]
        * np.linspace(-0.4, 0.4, 4)[:, None]
    )

    def bends(table: Table) -> Array:
        _, _, low, high = table.frame
        u = (low + high) / 2 + (high - low) * lines.reshape(-1, m).astype(low.dtype)
        series = [
            s.coeffs
            for s in (table.drift, table.variance)
            if s and s.coeffs is not None
        ]
        values = (basis.features(u).T @ jnp.hstack(series)).reshape(m + 1, 4, -1)
        return jnp.stack(
            [jnp.abs(jnp.diff(values, n, axis=1)).sum((0, 1)) for n in (2, 1)]
        )

    bend, change = jax.vmap(bends)(jax.tree.map(lambda x: x[rows], tables)).sum(0)
    # A drift that is constant but for round-off has no slope to compare with.
    levels = [
        s.level for s in (tables.drift, tables.variance) if s and s.coeffs is not None
    ]
    return safe_divide(
        bend, change + 0.01 * jnp.abs(jnp.hstack(levels)[rows]).sum(0)
    ).max()


def recording_error(seen: Observations) -> Float[Array, ""]:
    """The share of its variance that a variable forgets in one recorded step.

    Estimates from increments are biased by about this much. `seen` has all times.
    """
    assert seen.step is not None
    y, drift, _ = jax.lax.stop_gradient(seen.rates)
    jumps = jnp.mean((drift * seen.step[..., None]) ** 2, axis=(0, 1))
    return jax.lax.stop_gradient(safe_divide(jumps, 2 * jnp.var(y, axis=(0, 1))).max())


def warn_of_faults(surrogate: Surrogate, flow: AbstractResolvedFlow) -> None:
    """Give at most one warning: that of the change most likely to help."""
    if is_traced(surrogate) or int(code(surrogate.result)):
        return
    error, snapshot_error = float(surrogate.law_error), float(surrogate.snapshot_error)
    off = (
        f"The surrogate's law is off by {error:.2g} standard deviations (`law_error`). "
    )
    if flow.increments and snapshot_error > TRUSTED_RECORDING:
        warn(_COARSE_RECORDING.format(error=f"{snapshot_error:.2g}"))
    elif surrogate.starts_fixed and error <= TRUSTED_LAW:
        warn(
            "The resolved variables start fixed, or tied to each other, and the "
            "surrogate cannot spread a point. `simulate` from the first time would "
            "miss the law: use `surrogate.sample(key, n, ts)`, which keeps it."
        )
    elif not flow.increments and snapshot_error > max(TRUSTED, min(error, 1) / 20):
        warn(_FEW_SNAPSHOTS.format(error=f"{snapshot_error:.2g}"))
    elif not error <= TRUSTED_LAW:
        warn(off + law_remedy(surrogate, flow.nodes is not None))


def law_remedy(surrogate: Surrogate, nodal: bool) -> str:
    """Advice for a surrogate whose law is off.

    `nodal` says that its flow consists of paths, which can hold a law of any shape.
    """
    basis = surrogate.basis
    regressed = nodal and surrogate.dim == 1 and basis.quantile_map() is None
    if regressed and not (surrogate.stochastic or surrogate.stationary):
        return "Use `basis=Quantiles()`."
    if regressed and not basis.is_local:
        return "Use `basis=Splines(16)`, or let `reduce(..., tolerance=0.02)` choose."
    return "Let `reduce(..., tolerance=0.02)` choose the flow and the basis."
