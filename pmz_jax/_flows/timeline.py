"""The times at which a flow keeps its law."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.inputs import Data, as_array, as_count, is_traced, shape_of_data
from .._base.limits import check_size
from .._base.times import Clock, check_within, offset, read_times

# A hundred even intervals, of which the first are halved: laws change fastest at the
# start, and one that leaves a point does so with infinite speed.
_DEFAULT = (
    np.union1d(np.arange(101), [1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.5, 2.5]) / 100
)


class Timeline(eqx.Module):
    """The user's times and the flow's own snapshots, merged into one `grid`."""

    clock: Clock
    grid: Float[Array, " grid"]
    reported: Int[Array, " times"]
    snapshot_rows: Int[Array, " snapshots"]

    @property
    def snapshots(self) -> Float[Array, " snapshots"]:
        """The elapsed time at each snapshot."""
        return self.grid[self.snapshot_rows]

    @classmethod
    def at(cls, clock: Clock) -> "Timeline":
        """A snapshot at each of the clock's times, and no others."""
        rows = jnp.arange(len(clock.ts), dtype=jnp.int32)
        return cls(clock, clock.elapsed, rows, rows)


def read_timeline(clock: Clock, snapshots: Data | None) -> Timeline:
    """Merge `snapshots`, a count or times, with the clock's times."""
    dtype = clock.ts.dtype
    xp: ModuleType = jnp if is_traced((clock, snapshots)) else np
    elapsed = xp.asarray(clock.elapsed)
    span = elapsed[-1]
    if len(elapsed) == 1:
        own = elapsed
    elif snapshots is None:
        own = span * _DEFAULT.astype(dtype)
    elif shape_of_data(snapshots) == ():
        count = as_count("snapshots", snapshots, minimum=2)
        check_size("`snapshots`", count, 10**6, "Keep fewer.")
        own = span * np.linspace(0, 1, count, dtype=dtype)
    else:
        given = read_times(snapshots, dtype, name="snapshots")
        check_within("snapshots", given, clock.origin, clock.elapsed, "flow")
        with jax.ensure_compile_time_eval():
            own = xp.asarray(offset(given.origin, clock.origin) + given.elapsed)
        if xp is np:
            own = np.concatenate([elapsed[[0, -1]], own])

    sign = xp.where(span < 0, -1, 1).astype(dtype)
    forward, own = sign * elapsed, xp.sort(xp.clip(sign * own, 0, sign * span))
    if xp is jnp:
        both = jnp.concatenate([forward, own])
        order = jnp.argsort(both)
        rows = jnp.argsort(order).astype(jnp.int32)
        return Timeline(
            clock,
            jnp.multiply(sign, both[order]),
            rows[: len(forward)],
            rows[len(forward) :],
        )

    # A snapshot that only round-off parts from a reported time becomes that time.
    nearest = forward[
        np.interp(own, forward, np.arange(len(forward))).round().astype(int)
    ]
    close = np.abs(nearest - own) <= 1e-6 * np.where(nearest == 0, 0, forward[-1])
    own = np.unique(np.where(close, nearest, own))
    grid = np.union1d(forward, own)
    with jax.ensure_compile_time_eval():
        reported, kept = (
            jnp.asarray(np.searchsorted(grid, t).astype(np.int32))
            for t in (forward, own)
        )
    return Timeline(clock, as_array("ts", sign * grid, dtype), reported, kept)
