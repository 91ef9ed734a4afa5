"""Factorisations that allow singular input and keep finite gradients there."""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._compat.lapack import solve_lower
from ..._compat.tracing import is_traced
from ..inputs import array_module, namespace


def epsilon(x: Array | np.ndarray) -> float:
    return float(jnp.finfo(x.dtype).eps)


def safe_sqrt(x: Array) -> Array:
    """The root of the positive part, with a zero derivative at zero. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def safe_divide(a: ArrayLike, b: Array) -> Array:
    """`a / b`, and zero where `b` is zero."""
    xp = array_module(a, b)
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def root_of_squares(
    x: Float[Array, "rows columns"], weights: Float[Array, " rows"] | None = None
) -> Float[Array, " columns"]:
    """The root of each column's weighted sum of squares, at any scale of `x`."""
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=0, initial=0))
    unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, 1)
    squares = (x / unit) ** 2
    return unit * safe_sqrt(squares.sum(0) if weights is None else weights @ squares)


def ratio(a: ArrayLike, b: ArrayLike) -> Array:
    """`safe_divide`, in NumPy if both are concrete."""
    pair: PyTree = (a, b) if is_traced((a, b)) else jax.device_get((a, b))
    return safe_divide(*pair)


def root(x: ArrayLike) -> Array:
    """`safe_sqrt`, in NumPy if `x` is concrete."""
    xp = namespace(x)
    return safe_sqrt(jnp.asarray(x)) if xp is jnp else xp.sqrt(xp.maximum(x, 0))


def clip(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip` with a unit derivative at the bounds, and fewer CPU instructions."""
    xp = array_module(x, low, high)
    x = xp.where(x < low, low, x)
    return xp.where(x > high, high, x)


def total(terms: Iterable[ArrayLike]) -> Array:
    """A sum that is written out, so that XLA fuses it into an elementwise loop."""
    return jnp.asarray(functools.reduce(jnp.add, terms))


def count_marks(*marks: Bool[Array, " size"]) -> tuple[Int[Array, ""], ...]:
    """How many of each are true, in one loop. On a CPU, each `sum` makes up to five."""
    if array_module(marks) is np:
        return tuple(x.sum(dtype=np.int32) for x in marks)
    # Without the barrier, XLA would fold constant marks, slowly.
    return jax.lax.reduce(
        tuple(x.astype(jnp.int32) for x in jax.lax.optimization_barrier(marks)),
        (np.int32(0),) * len(marks),
        lambda a, b: jax.tree.map(jnp.add, a, b),
        [0],
    )


def combine_rows(
    rows: Float[Array, "terms nodes"], coeffs: Float[Array, "terms columns"]
) -> Float[Array, "columns nodes"]:
    """`coeffs.T @ rows`, in the layout that is up to six times faster on a CPU.

    Without the barriers, XLA would fold both transposes into a slower product.
    """
    barrier = jax.lax.optimization_barrier
    return barrier(barrier(coeffs.T) @ rows)


def heaviest(weights: Float[Array, " nodes"]) -> Array:
    # Without a barrier, XLA would fold this slowly for constant weights, and print a
    # complaint.
    return jnp.argmax(jax.lax.optimization_barrier(jax.lax.stop_gradient(weights)))


def centre(
    x: Float[Array, "nodes dim"], weights: Float[Array, " nodes"]
) -> tuple[Float[Array, " dim"], Float[Array, "nodes dim"]]:
    """The weighted mean and the deviations, which are exactly zero for a constant."""
    reference = x[heaviest(weights)]
    shift = weights @ (x - reference)
    return reference + shift, x - reference - shift


def orthonormalise(
    rows: Float[Array, "m n"], floor: ArrayLike = 0.0
) -> tuple[Float[Array, "m m"], Float[Array, "m n"]]:
    """Write `rows = lower @ basis`, with orthonormal rows in `basis`.

    A row that adds no more than round-off, or `floor`, to the earlier ones gets a
    zero row in `basis` and a zero column in `lower`. So `lower` is the Cholesky
    factor of `rows @ rows.T`, found without squaring the condition number.
    """
    size = jnp.max(jnp.abs(jax.lax.stop_gradient(rows)), axis=1, initial=0)
    units = safe_divide(rows, size[:, None])
    # Two passes of Gram-Schmidt leave a few units of round-off; 32 is a safe bound.
    floors = safe_divide(floor, size) + 32 * epsilon(rows) * jnp.linalg.norm(
        jax.lax.stop_gradient(units), axis=1
    )

    def add(basis: Array, i: Array) -> tuple[Array, Array]:
        first = basis @ units[i]
        rest = units[i] - first @ basis
        second = basis @ rest  # A second pass restores the orthogonality.
        rest = rest - second @ basis
        norm = safe_sqrt(rest @ rest)
        norm = jnp.where(norm <= floors[i], 0, norm)
        return basis.at[i].set(safe_divide(rest, norm)), (first + second).at[i].set(
            norm
        )

    if len(rows) == 1:
        norm = safe_sqrt(jnp.sum(units**2, axis=1, keepdims=True))
        norm = jnp.where(norm <= floors, 0, norm)
        return size * norm, safe_divide(units, norm)
    basis, lower = jax.lax.scan(add, jnp.zeros_like(rows), jnp.arange(len(rows)))
    return size[:, None] * lower, basis


def invert_lower(lower: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse of a triangular factor, with a zero row at each zero pivot."""
    if len(lower) == 1:
        return safe_divide(1, lower)
    dead = (jnp.diagonal(lower) == 0)[:, None]
    eye = jnp.eye(len(lower), dtype=lower.dtype)
    return solve_lower(jnp.where(dead, eye, lower), jnp.where(dead, 0, eye))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, with a zero column at each zero pivot.

    An indefinite matrix gives the factor of a semidefinite one with the same positive
    diagonal: entries are clipped to the variance that their row has left.
    """
    size = len(matrix)
    if size == 1:
        return safe_sqrt(matrix)
    floor = 4 * size * epsilon(matrix) * jnp.diagonal(matrix)
    rows = jnp.arange(size)

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, Array]:
        left = jnp.diagonal(rest)
        pivot = jnp.where(left[j] <= floor[j], 0, safe_sqrt(left[j]))
        bound = safe_sqrt(left + floor)
        column = clip(safe_divide(rest[:, j], pivot), -bound, bound)
        column = jnp.where(rows < j, 0, column)
        return rest - column[:, None] * column[None, :], column

    return jax.lax.scan(eliminate, matrix, rows, unroll=size <= 3)[1].T


def golden_sequence(
    shape: tuple[int, ...], dtype: DTypeLike, first: int = 1
) -> np.ndarray:
    """Fixed numbers between 0.5 and 1.5, with no pattern that a model could cancel."""
    # Multiples of the golden ratio spread evenly, however many are taken.
    multiples = (first + np.arange(math.prod(shape))) * 0.618034
    return (0.5 + multiples % 1).reshape(shape).astype(dtype)
