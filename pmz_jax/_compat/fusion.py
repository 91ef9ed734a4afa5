"""Identities that decide which loops XLA makes of a step on a CPU.

Left alone, it gives each column of the state a loop that repeats what the columns
share, and has each stage of a step repeat the stages before it. This module can go
when the online benchmark is as fast without it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

T = TypeVar("T")


def in_own_loop(
    fn: Callable[[T], T], y: T, width: Float[Array, ""], share_columns: bool
) -> T:
    """`fn(y)`, shaped like `y`, for one path of a batch that computes it only once."""
    if share_columns and isinstance(y, tuple):
        return _reduce_together(fn(y))

    # XLA fuses nothing across a branch. The other branch is for a step that gives NaN
    # anyway. If it returned `y` itself, `fn(y)` would be copied into the buffer of `y`.
    def spoil(y: T) -> T:
        return jax.tree.map(lambda x: x + jnp.nan, y)

    return jax.lax.cond(jnp.isnan(width), spoil, fn, y)


@jax.custom_jvp
def _reduce_together(columns: tuple[Array, ...]) -> tuple[Array, ...]:
    """The identity, written as one reduction, because its results then share a loop.

    The reduction is `x | x`, which costs nothing.
    """

    def either(a: Array, b: Array) -> Array:
        word, cast = f"uint{8 * a.dtype.itemsize}", jax.lax.bitcast_convert_type
        return cast(cast(a, word) | cast(b, word), a.dtype)

    return jax.lax.reduce(
        tuple(jnp.broadcast_to(x, (2,)) for x in columns),
        tuple(np.zeros((), x.dtype) for x in columns),
        lambda a, b: jax.tree.map(either, a, b),
        [0],
    )


@_reduce_together.defjvp
def _reduce_together_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    return _reduce_together(*primals), tangents[0]


def in_row_order(x: Array) -> Array:
    """`x`, with its last axis kept contiguous in memory.

    `vmap` transposes the batch to the front and back again. XLA would fold that into
    the layout of the loop's state, and then could not vectorise along the batch.
    """
    if x.ndim < 2:
        return x
    return jax.lax.optimization_barrier(x.ravel()).reshape(x.shape)
