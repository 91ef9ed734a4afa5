"""Times, held relative to their start."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from .._compat.tracing import is_traced
from .inputs import Data, as_array, concrete, host_array, namespace, on_device
from .numerics.linalg import epsilon

Origin = Float[Array, " 2"]
"""An instant as a sum of two floats, which keeps a far clock's digits in float32."""


class Clock(eqx.Module):
    """The times `ts`, and the same as an `origin` and the time `elapsed` since."""

    ts: Float[Array, " times"]
    origin: Origin
    elapsed: Float[Array, " times"]

    def ordered(self, forward_only: bool) -> Bool[Array, ""]:
        steps = jnp.diff(self.elapsed)
        backward = jnp.all(steps <= 0) & (not forward_only)
        return jnp.all(jnp.isfinite(self.elapsed)) & (jnp.all(steps >= 0) | backward)

    @classmethod
    def since(cls, origin: Origin, times: Float[Array, " times"]) -> "Clock":
        """The clock of `times` that are counted from `origin`."""
        return cls(
            absolute(origin, times), origin.at[1].add(times[0]), times - times[0]
        )

    def with_elapsed(self, elapsed: Float[Array, " other"]) -> "Clock":
        """Other times from the same origin; NaN if traced times are out of order."""
        if is_traced(self):
            elapsed = jnp.where(self.ordered(forward_only=False), elapsed, jnp.nan)
        xp = namespace(self.origin, elapsed)
        ts = absolute(xp.asarray(self.origin), xp.asarray(elapsed))
        with jax.ensure_compile_time_eval():
            return Clock(on_device(ts, ts.dtype), self.origin, elapsed)


def absolute(origin: Origin, elapsed: Array) -> Array:
    return origin[0] + (origin[1] + elapsed)


def offset(origin: Origin, reference: Origin) -> Float[Array, ""]:
    """How long after `reference` the `origin` is."""
    wider = np.promote_types(origin.dtype, reference.dtype)
    origin, other = origin.astype(wider), reference.astype(wider)
    return ((origin[0] - other[0]) + (origin[1] - other[1])).astype(reference.dtype)


def read_times(
    ts: Data, dtype: DTypeLike, *, name: str = "ts", sde: bool = False
) -> Clock:
    """Check `ts`, subtracting its start before any rounding to `dtype`."""
    times = as_array(name, ts, dtype)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"`{name}` must be a vector of times that begins with the start, such as "
            f"`[0, 5]`, but has shape {times.shape}."
        )
    if is_traced(ts):
        exact = as_array(name, ts)
        low = exact[0] - times[0].astype(exact.dtype)
        origin = jnp.stack([times[0], low.astype(dtype)])
        return Clock(times, origin, (exact - exact[0]).astype(dtype))
    exact = host_array(name, ts).astype(np.float64)
    steps = np.diff(exact)
    if (steps < 0).any() and (steps > 0).any():
        raise ValueError(f"`{name}` must be sorted, but goes both up and down.")
    if sde and (steps < 0).any():
        raise ValueError(
            f"`{name}` is decreasing, but an SDE cannot be solved backward in time. "
            "Pass increasing times."
        )
    high = float(exact[0].astype(dtype))
    origin = as_array(name, [high, exact[0] - high], dtype)
    return Clock(times, origin, as_array(name, exact - exact[0], dtype))


def within(clock: Clock, origin: Origin, snapshots: Array) -> Bool[Array, ""]:
    """Whether the clock stays, up to round-off, between the ends of `snapshots`."""
    elapsed = offset(clock.origin, origin) + clock.elapsed.astype(snapshots.dtype)
    ends = snapshots[np.array([0, -1])]
    low, high = ends.min(), ends.max()
    rounding = max(epsilon(snapshots), epsilon(clock.ts)) * abs(origin[0])
    # The slack is a millionth of the span, plus the rounding of a far clock, up to 1 %
    # of the span.
    slack = 1e-6 * (high - low) + (2 * rounding).clip(max=0.01 * (high - low))
    return ((elapsed >= low - slack) & (elapsed <= high + slack)).all()


def begins_at(clock: Clock, origin: Origin, snapshots: Array) -> Bool[Array, ""]:
    """Whether the clock starts at `origin`, up to round-off."""
    rounding = 2 * max(epsilon(snapshots), epsilon(clock.ts)) * abs(origin[0])
    return abs(offset(clock.origin, origin)) <= 1e-6 * abs(snapshots[-1]) + rounding


def check_within(
    name: str, clock: Clock, origin: Origin, snapshots: Array, owner: str
) -> None:
    """Raise if concrete times leave the concrete span of a flow or a surrogate."""
    if is_traced((clock, origin, snapshots)):
        return
    # In NumPy, the check compiles nothing.
    clock, origin, snapshots = jax.device_get((clock, origin, snapshots))
    if not within(clock, origin, snapshots):
        ends = origin.sum(dtype=float) + snapshots[np.array([0, -1])]
        raise ValueError(
            f"`{name}` must lie in the span of the {owner}, [{ends.min():g}, "
            f"{ends.max():g}], but covers [{clock.ts.min():g}, {clock.ts.max():g}]. "
            "Evolve the flow, or `reduce`, over a span that holds these times."
        )


def describe_times(ts: Array) -> str:
    times = concrete(ts)
    if times is None or times.ndim != 1:
        return f"{ts.shape[-1]} times"
    return f"{len(times)} times in [{times[0]:g}, {times[-1]:g}]"


def rounding_margin(origin: Origin, elapsed: ArrayLike) -> Array:
    """The distance from a time at which a model, after rounding, sees another time."""
    size = jnp.abs(origin[0]) + jnp.abs(elapsed)
    return jax.lax.stop_gradient(4 * epsilon(origin) * size)


def inside(origin: Origin, t: Array, start: Array, end: Array) -> Array:
    """`t`, moved off the ends of an interval, so that a jump there is not seen."""
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    margin = rounding_margin(origin, jnp.abs(low) + jnp.abs(high))
    margin = jnp.minimum(margin, (high - low) / 2)
    return t + jax.lax.stop_gradient(jnp.clip(t, low + margin, high - margin) - t)
