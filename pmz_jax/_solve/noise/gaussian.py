"""Standard normals from random words, in operations that XLA vectorises.

The method is Box and Muller's transform. One hash gives the normals of four steps.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, UInt32

W = TypeVar("W", Array, np.ndarray)
Word = UInt32[Array, "*shape"]
Normal = Float32[Array, "*shape"]


def box_muller(first: Word, second: Word) -> tuple[Normal, Normal]:
    """Two independent standard normals, each within 6.66 of zero.

    The angle covers half a circle, where short series reach float32's precision, and
    one more bit gives the other half. XLA's own sine is not vectorised on a CPU.
    """
    radius = jnp.sqrt(-2 * jnp.log(_uniform(first, 31)))
    radius = jnp.where(second & 1, radius, -radius)
    angle = (_uniform(second, 23) - 0.5) * math.pi
    square = angle * angle
    return radius * _series(square, 0), radius * angle * _series(square, 1)


def _uniform(word: Word, bits: int) -> Float32[Array, "*shape"]:
    """The middle of one of `2**bits` cells of the unit interval, by the top bits."""
    cell = jax.lax.bitcast_convert_type(word >> (32 - bits), jnp.int32)
    return (cell.astype(jnp.float32) + 0.5) * 2.0**-bits


def _series(square: Array, lowest: int) -> Array:
    """The cosine if `lowest` is 0, and the sine over its angle if it is 1."""
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(lowest, 13, 2)]
    total = jnp.full_like(square, terms[-1])
    for term in reversed(terms[:-1]):
        total = total * square + term
    return total


def mixed(x: W) -> W:
    """The finaliser of MurmurHash3, in which each bit changes half of all others."""
    x = (x ^ x >> np.uint32(16)) * np.uint32(0x85EBCA6B)
    x = (x ^ x >> np.uint32(13)) * np.uint32(0xC2B2AE35)
    return x ^ x >> np.uint32(16)
