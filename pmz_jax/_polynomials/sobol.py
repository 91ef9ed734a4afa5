"""Scrambled Sobol points, as standard normal scores."""

import functools
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._base.limits import MAX_TABLE, check_size

_MAX_DIM = 21201  # The extent of SciPy's direction numbers.
_TABLE = "stats/_sobol_direction_numbers.npz"


def _directions(bits: int, dim: int) -> UInt32[np.ndarray, "bits dim"]:
    """Sobol's recurrence, from SciPy's copy of Joe and Kuo's table."""
    with (resources.files("scipy") / _TABLE).open("rb") as file, np.load(file) as table:
        polynomials, initial = table["poly"][:dim], table["vinit"][:dim].T
    degrees = np.log2(polynomials).astype(int)
    m = np.zeros((bits, dim), np.int64)
    for j in range(bits):
        for lag in range(1, j + 1):
            present = ((polynomials << lag) >> degrees) & 1
            m[j] ^= present * (m[j - lag] << lag) ^ (lag == degrees) * m[j - lag]
        if j < len(initial):
            m[j] = np.where(j < degrees, initial[j], m[j])
        m[j, 0] = 1
    return (m << (31 - np.arange(bits))[:, None]).astype(np.uint32)


@functools.lru_cache(maxsize=32)
def sobol_words(size: int, dim: int) -> UInt32[np.ndarray, "size dim"]:
    """The points of `scipy.stats.qmc.Sobol`, which takes a second to import."""
    bits = (size - 1).bit_length()
    try:
        directions = _directions(bits, dim)
    except (OSError, KeyError):  # The table is private, so SciPy may move it.
        from scipy.stats import qmc

        points = qmc.Sobol(dim, scramble=False, bits=32).random_base2(bits)
        return (points[:size] * 2.0**32).astype(np.uint32)
    words = np.zeros((1, dim), np.uint32)
    for direction in directions:  # A Gray code doubles by reflection.
        words = np.concatenate([words, words[::-1][: size - len(words)] ^ direction])
    return words


def _scramble(words: Any, seeds: Any) -> Any:
    """Owen's nested scrambling, by hashing (Burley, 2020).

    With the bits reversed, adding, multiplying by an odd number and xoring with an
    even multiple each change a bit as a function of the leading digits alone.
    """

    def reverse(x: Any) -> Any:
        for shift, mask in enumerate((0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF)):
            width, mask = np.uint32(1 << shift), np.uint32(mask)
            x = ((x >> width) & mask) | ((x & mask) << width)
        return (x >> np.uint32(16)) | (x << np.uint32(16))

    x = reverse(words)
    for add, odd, even in seeds:
        x = (x + add) * (odd | np.uint32(1))
        x = x ^ (x * (even << np.uint32(1)))
    return reverse(x)


def sobol_scores(
    size: int, dim: int, dtype: Any, key: PRNGKeyArray | None = None
) -> Float[Array, "size dim"]:
    """Quasi-random standard normal points: a fixed set, or a random one for a `key`."""
    if dim == 0:
        return jnp.zeros((size, 0), dtype)
    remedy = "Use fewer nodes, or a smaller germ: see `Normal.truncate`."
    check_size("germ variables", dim, _MAX_DIM, remedy)
    check_size("coordinates of nodes", size * dim, MAX_TABLE, remedy)
    if key is None:
        # The barrier stops XLA from folding all that follows, which it does slowly.
        return jax.lax.optimization_barrier(
            jnp.asarray(_fixed_scores(size, dim), dtype)
        )
    seeds = jr.bits(key, (3, 3, 1, dim), jnp.uint32)
    words = _scramble(jax.lax.optimization_barrier(sobol_words(size, dim)), seeds)
    upper = words >= np.uint32(2**31)  # Folding keeps both tails in float32.
    tail = (jnp.where(upper, ~words, words).astype(dtype) + 0.5) * 2.0**-32
    scores = special.ndtri(tail)
    return jnp.where(upper, -scores, scores)


@functools.lru_cache(maxsize=32)
def _fixed_scores(size: int, dim: int) -> Float[np.ndarray, "size dim"]:
    from scipy.special import ndtri

    # A bit generator's raw stream is the same in every version of NumPy.
    seeds = np.random.PCG64(0).random_raw((dim, 3, 3, 1)).astype(np.uint32)
    words = _scramble(sobol_words(size, dim), np.moveaxis(seeds, 0, -1))
    strata = 2.0 ** (size - 1).bit_length()  # Each point sits in the middle of one.
    return ndtri((np.floor(words * (strata / 2.0**32)) + 0.5) / strata)
