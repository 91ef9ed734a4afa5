"""Uniform cubic B-splines, in operations that XLA vectorises."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .linalg import clip, total

# Row j holds, by rising power, the jth of the four B-splines that meet on a unit cell.
PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def locate(place: Array, cells: int) -> tuple[Array, Array]:
    """The nearest of `cells` unit cells to `place`, and the offset from its start."""
    start = jnp.floor(jax.lax.stop_gradient(place))
    start = jnp.where(start > 0, start, 0)  # NaN goes to the first cell.
    start = jnp.where(start < cells - 1, start, cells - 1)
    # Adding a large power of two leaves the integer in the low bits of the float. XLA
    # vectorises that, but not a conversion to an integer.
    bits = jnp.finfo(place.dtype).nmant
    kind = jnp.int64 if place.dtype == jnp.float64 else jnp.int32
    word = jax.lax.bitcast_convert_type(start + 2.0**bits, kind)
    return word & ((1 << (cells - 1).bit_length()) - 1), place - start


def look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cell_splines(x: Array) -> list[Array]:
    """The four B-splines that meet on the unit cell, continued by their tangents.

    They share the continued powers, which is faster than `continued` on each.
    """
    inside = clip(x, 0.0, 1.0)
    powers = (1.0, x, inside * (2 * x - inside), inside**2 * (3 * x - 2 * inside))
    return [
        total(c * power for c, power in zip(row, powers, strict=True) if c)
        for row in PIECES.tolist()
    ]
