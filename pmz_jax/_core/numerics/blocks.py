"""Working on a batch in blocks of one shape, which bounds memory and compiles once."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..limits import WORKSPACE
from ..transforms import checkpoint
from .interpolation import T

Rows: TypeAlias = tuple[np.ndarray, ...]


def cut_blocks(rows: tuple[PyTree, ...], size: int) -> list[Rows]:
    """Blocks of `size` rows of each array. The last is filled up with the last row."""
    arrays = [np.asarray(x) for x in rows]
    count = len(arrays[0])
    whole = [
        tuple(x[k : k + size] for x in arrays) for k in range(0, count - size + 1, size)
    ]
    rest = np.minimum(np.arange(size) + len(whole) * size, count - 1)
    return whole + [tuple(x[rest] for x in arrays)] * (count % size > 0)


def join_blocks(blocks: list[PyTree], count: int) -> PyTree:
    """The first `count` rows of the results of all blocks, as NumPy arrays."""
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *blocks)


def split_rows(size: int, cost: int) -> Int[Array, "blocks block"]:
    """Row numbers in equal blocks that fit the workspace. The last few overshoot."""
    blocks = max(1, -(-size // max(1, WORKSPACE // max(cost, 1))))
    block = -(-size // blocks)
    return jnp.arange(blocks * block).reshape(blocks, block)


def in_blocks(fn: Callable[[PyTree], T], xs: PyTree, cost: int) -> T:
    """`fn(xs)` in bounded memory, if `fn` works row by row on `cost` numbers each."""
    size = len(jax.tree.leaves(xs)[0])
    if size * cost <= WORKSPACE:
        return fn(xs)
    rows = jnp.minimum(split_rows(size, cost), size - 1)
    out = jax.lax.map(checkpoint(lambda i: fn(jax.tree.map(lambda x: x[i], xs))), rows)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:size], out)


def map_blocks(fn: Callable[[PyTree], T], xs: PyTree, cost: int) -> T:
    """`vmap(fn)(xs)` in bounded memory, where one call works on `cost` numbers."""
    # Blocks of fewer than eight rows gain nothing over a plain loop.
    if 8 * cost > WORKSPACE:
        return jax.lax.map(checkpoint(fn), xs)
    return in_blocks(jax.vmap(fn), xs, cost)
