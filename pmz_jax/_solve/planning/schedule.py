"""Laying out steps between the times that they must land on."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._compat.tracing import is_traced
from ..._core.derivatives import with_derivatives_of
from ..._core.inputs import concrete, namespace, on_device
from ..._core.limits import MAX_STEPS, check_size
from ..._core.numerics.linalg import epsilon
from ..._core.times import Clock

WORD = 32
"""Two-point increments take one bit each, so a block of steps fits in a word."""


GROUP = 4
"""Gaussian increments take a word each, so one hash serves a group of steps."""


A = TypeVar("A", Array, np.ndarray)


class DoseTimes(NamedTuple):
    """The sorted times at which the state jumps, and the system's number for each."""

    times: Float[Array, " doses"]
    numbers: Int[Array, " doses"]


class Stops(eqx.Module):
    """The elapsed times that steps land on: those to report at, and any `jumps`.

    Attributes:
        rows: Where the reported times are among `elapsed`.
        doses: The times at which the state jumps, within the span or not.
    """

    elapsed: Float[Array, " stops"]
    jumps: Float[Array, " jumps"] | None = None
    rows: Int[Array, " times"] | None = None
    doses: DoseTimes | None = None

    def arrival(self, k: Array) -> Float[Array, ""]:
        """The end of interval `k` if that first reaches a time within the span.

        It is NaN otherwise, so that a dose at a repeated stop is given once.
        """
        start, end = self.elapsed[k], self.elapsed[k + 1]
        return jnp.where((start < end) & (end < self.elapsed[-1]), end, jnp.nan)

    def reported(self, values: PyTree) -> PyTree:
        """The reported ones among `values`, whose second axis runs over the stops."""
        if self.rows is None:
            return values
        return jax.tree.map(lambda x: x[:, self.rows], values)


def snapped(times: Float[Array, " jumps"], clock: Clock) -> Float[Array, " jumps"]:
    """Move a jump onto a reported time that only round-off parts from it."""
    xp: ModuleType = jnp if is_traced((clock, times)) else np
    elapsed, given = xp.asarray(clock.elapsed), xp.asarray(times)
    nearest = elapsed[xp.abs(given[:, None] - elapsed[None]).argmin(1)]
    size = xp.abs(xp.asarray(clock.origin)[0]) + xp.abs(given)
    slack = xp.minimum(2 * epsilon(clock.ts) * size, 2e-5 * xp.abs(elapsed[-1]))
    known = xp.where(xp.abs(nearest - given) <= slack, nearest, given)
    return with_derivatives_of(known, given) if xp is jnp else jax.device_put(known)


def make_stops(
    clock: Clock,
    jumps: Float[Array, " jumps"] | None,
    doses: Float[Array, " doses"] | None = None,
) -> Stops:
    """Merge the reported times with the `jumps`, which must include any `doses`."""
    if doses is not None and jumps is not None:
        if (known := concrete(clock.elapsed)) is not None and known[-1] < 0:
            raise ValueError(
                "`ts` is decreasing, but a `jump` cannot be undone. Pass increasing "
                "times."
            )
        jumps, doses = snapped(jumps, clock), snapped(doses, clock)
    ordered = None if doses is None else _in_order(doses)
    if jumps is None or len(clock.elapsed) == 1:
        return Stops(clock.elapsed, doses=ordered)
    xp: ModuleType = jnp if is_traced((clock, jumps)) else np
    elapsed, given = xp.asarray(clock.elapsed), xp.asarray(jumps)
    sign = xp.where(elapsed[-1] < 0, -1, 1).astype(elapsed.dtype)
    # A jump outside the span becomes an interval of no length at its end.
    interior = (sign * given > 0) & (sign * given < sign * elapsed[-1])
    inner = xp.sort(xp.where(interior, sign * given, sign * elapsed[-1]))
    if xp is np:
        inner = inner[: max(interior.sum(), 1)]
    both = xp.concatenate([sign * elapsed, inner])
    order = xp.argsort(both, stable=True)
    rows = xp.argsort(order)[: len(elapsed)].astype(np.int32)
    with jax.ensure_compile_time_eval():
        return Stops(
            jnp.asarray(sign * both[order]),
            jnp.asarray(sign * inner),
            jnp.asarray(rows),
            ordered,
        )


def _in_order(doses: Float[Array, " doses"]) -> DoseTimes:
    xp = namespace(doses)
    order = xp.argsort(xp.asarray(doses), stable=True)
    times = on_device(xp.asarray(doses)[order], doses.dtype)
    return DoseTimes(times, on_device(order, np.int32))


class Schedule(eqx.Module):
    """How many equal steps cross each interval between stops.

    Steps run in blocks of `block`, the last of an interval padded with empty steps.
    An interval has up to `blocks` of them, which is `None` if `counts` is traced.
    With a `group` above one, that many steps share a pass over the batch. Groups are
    counted from the first time, so the first block of an interval is padded too.
    """

    counts: Int[Array, " intervals"]
    block: int = eqx.field(static=True)
    blocks: int | None = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)
    group: int = eqx.field(static=True, default=1)

    @property
    def total(self) -> int:
        """The number of steps, which must be concrete."""
        return int(np.asarray(self.counts).sum())

    def divided(self, parts: int) -> "Schedule":
        if self.blocks is None or is_traced(self.counts):
            return Schedule(parts * self.counts, self.block, None, True)
        check_size("steps", parts * self.total, MAX_STEPS, "Use a longer `dt`.")
        return lay_out(parts * np.asarray(self.counts), self.group)


def make_schedule(clock: Clock, stops: Float[Array, " stops"], dt: Array) -> Schedule:
    def steps(xp: ModuleType, elapsed: A, start: A, dt: A) -> A:
        # Rounding in `ts` must not turn ten steps into eleven. Times may have been
        # float32 at some point, whose rounding is 1.2e-7.
        rounding = 2.4e-7 * abs(elapsed[-1]) + 2 * epsilon(clock.ts) * abs(start)
        ratio = xp.abs(xp.diff(elapsed)) / dt
        counts = xp.ceil(ratio - xp.minimum(rounding / dt, 0.01))
        return xp.where(ratio > 0, xp.maximum(counts, 1), 0)

    given = (stops, clock.origin, dt)
    if is_traced(given):
        counts = steps(jnp, *jax.lax.stop_gradient((stops, clock.ts[0], dt)))
        counts = jnp.minimum(counts, MAX_STEPS).astype(jnp.int32)
        return Schedule(counts, 4, None, True)
    elapsed, origin, step = (np.asarray(x, float) for x in given)
    counts = steps(np, elapsed, origin[0], step)
    check_size("steps", int(counts.sum()), MAX_STEPS, "Use a longer `dt`.")
    return lay_out(counts.astype(np.int32), 1)


def lay_out(counts: Int[np.ndarray, " intervals"], group: int) -> Schedule:
    padded = counts + (np.cumsum(counts) - counts) % group
    # Starting a block costs about as much as two steps.
    sizes, repeats = np.unique(padded, return_counts=True)
    block = min(
        range(WORD, 0, -group), key=lambda n: repeats @ np.ceil(sizes / n) * (n + 2)
    )
    blocks = np.ceil(padded / block)
    most = int(blocks.max(initial=0))
    ragged = bool((blocks < most).any())
    with jax.ensure_compile_time_eval():
        return Schedule(jnp.asarray(counts), block, most, ragged, group)
