"""Variables that lie on a circle."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .names import Labels, as_variable

Period: TypeAlias = tuple[float, float] | None
Periods: TypeAlias = tuple[Period, ...] | None
"""The ends of each variable's circle. It is `None` if no variable has one."""

GivenPeriods: TypeAlias = (
    Sequence[Sequence[float] | None] | Mapping[str, Sequence[float] | None] | None
)


def read_periods(periods: GivenPeriods, size: int, labels: Labels) -> Periods:
    if periods is None:
        return None
    wanted = (
        f"`periods` must have a `(low, high)` or `None` for each of the {size} "
        f"variables, as in `[(-jnp.pi, jnp.pi), None]`, but is {periods!r}."
    )
    if isinstance(periods, Mapping):
        given = {as_variable("periods", k, size, labels): v for k, v in periods.items()}
        periods = [given.get(i) for i in range(size)]
    try:
        pairs = [
            None if p is None else (float(p[0]), *map(float, p[1:])) for p in periods
        ]
    except (TypeError, ValueError, IndexError):
        raise ValueError(wanted) from None
    if len(pairs) != size or not all(
        p is None or (len(p) == 2 and -np.inf < p[0] < p[1] < np.inf) for p in pairs
    ):
        raise ValueError(wanted)
    return select_periods(
        tuple((p[0], p[1]) if p else None for p in pairs), range(size)
    )


def select_periods(periods: Periods, indices: Sequence[int] | None) -> Periods:
    if periods is None or indices is None:
        return None
    chosen = tuple(periods[i] for i in indices)
    return chosen if any(chosen) else None


def is_periodic(periods: Periods, size: int) -> tuple[bool, ...]:
    return tuple(p is not None for p in periods or [None] * size)


def wrap(x: Float[Array, "... state"], periods: Periods) -> Float[Array, "... state"]:
    """`x` moved into its periods. Values that are there already keep every digit."""
    if periods is None:
        return x
    low, high = np.array([p or (0, 1) for p in periods], x.dtype).T
    low, length = (jnp.broadcast_to(a, x.shape) for a in (low, high - low))
    turns = jnp.floor((x - low) / length)
    circle = jnp.broadcast_to(np.array(is_periodic(periods, len(periods))), x.shape)
    return jnp.where(circle, x - turns * length, x)


def shortest(change: Float[Array, "... state"], periods: Periods) -> Array:
    """A `change` taken the short way round."""
    halves = periods and tuple(
        p and ((p[0] - p[1]) / 2, (p[1] - p[0]) / 2) for p in periods
    )
    return wrap(change, halves)


def with_periods(bounds: Float[Array, "state 2"], periods: Periods) -> Array:
    """`bounds`, with the bounds of each periodic variable replaced by its period."""
    if periods is None:
        return bounds
    rows = zip(bounds, periods, strict=True)
    return jnp.stack([row if p is None else jnp.array(p, row.dtype) for row, p in rows])
