"""Dense solves that hand LAPACK one matrix at a time.

On a CPU, jaxlib 0.10 spreads a batch of matrices over XLA's threads, and blocks one of
those threads to wait. If as many batches run at once as there are threads, the process
hangs for good. So no `vmap`, ours or the caller's, may reach a LAPACK call. This
can go when jaxlib no longer blocks a thread there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import lineax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PyTree

T = TypeVar("T")
Square: TypeAlias = Float[Array, "n n"]
Columns: TypeAlias = Float[Array, "n k"]

_MAX_ELIMINATED = 12  # Up to this size, array operations on a batch beat LAPACK.


def one_at_a_time(fn: Callable[..., T], *args: Array) -> T:
    """`fn(*args)`, without derivatives. On a CPU, `vmap` turns it into a loop."""
    # Without the lambda, `custom_vmap` would trace the default arguments of `fn` too.
    single = custom_vmap(lambda *args: fn(*args))

    @single.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[T, PyTree]:
        def member(i: Array) -> T:
            pairs = zip(args, batched, strict=True)
            return single(*(x[i] if mapped else x for x, mapped in pairs))

        axes = [0 if mapped else None for mapped in batched]
        out = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(member, jnp.arange(size)),
            default=lambda: jax.vmap(fn, axes)(*args),
        )
        return out, jax.tree.map(lambda _: True, out)

    return single(*jax.lax.stop_gradient(args))


def _solve_by(
    matrix: Square, rhs: Columns, invert: Callable[[Columns, int], Columns]
) -> Columns:
    """Solve by `invert(rhs, transpose)`, with implicit derivatives."""
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, rhs, lambda _, b: invert(b, 0), lambda _, b: invert(b, 1)
    )


def _eliminate(matrix: Square, rhs: Columns) -> Columns:
    """Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(matrix))

    def clear(k: Array, table: Array) -> Array:
        column = table[:, k]
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        top = table[pivot][None] / column[pivot]
        swapped = jnp.where((rows == pivot)[:, None], table[k], table)
        cleared = swapped - jnp.where(rows == pivot, column[k], column)[:, None] * top
        return jnp.where((rows == k)[:, None], top, cleared)

    table = jax.lax.fori_loop(0, len(rows), clear, jnp.hstack([matrix, rhs]))
    return table[:, len(rows) :]


def solve(matrix: Square, rhs: Columns) -> Columns:
    def invert(rhs: Columns, transpose: int) -> Columns:
        square = matrix.T if transpose else matrix
        if len(square) <= _MAX_ELIMINATED:
            return _eliminate(square, rhs)
        return one_at_a_time(jnp.linalg.solve, square, rhs)

    return _solve_by(matrix, rhs, invert)


def solve_lower(lower: Square, rhs: Columns) -> Columns:
    def invert(rhs: Columns, transpose: int) -> Columns:
        substitute = functools.partial(
            jax.scipy.linalg.solve_triangular, trans=transpose, lower=True
        )
        return one_at_a_time(substitute, lower, rhs)

    return _solve_by(jnp.tril(lower), rhs, invert)


def solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    def multiply(x: Array) -> Array:
        return (
            diagonal * x
            + jnp.pad(lower * x[:-1], (1, 0))
            + jnp.pad(upper * x[1:], (0, 1))
        )

    def invert(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
        matrix = lineax.TridiagonalLinearOperator(diagonal, lower, upper)
        solver = lineax.Tridiagonal()
        return solver.compute(solver.init(matrix, {}), rhs, {})[0]

    return jax.lax.custom_linear_solve(
        multiply,
        rhs,
        lambda _, b: one_at_a_time(invert, lower, diagonal, upper, b),
        lambda _, b: one_at_a_time(invert, upper, diagonal, lower, b),
    )


class Positive(NamedTuple):
    """A positive definite matrix, factored once for many solves."""

    matrix: Square
    factor: Square

    @classmethod
    def of(cls, matrix: Square) -> "Positive":
        return cls(matrix, one_at_a_time(jnp.linalg.cholesky, matrix))

    def solve(self, rhs: Columns) -> Columns:
        """Solve for `rhs`, by the leading block of the matrix if it has fewer rows."""
        matrix, factor = (a[: len(rhs), : len(rhs)] for a in self)

        def substitute(factor: Square, rhs: Columns) -> Columns:
            return jax.scipy.linalg.cho_solve((factor, True), rhs)

        return _solve_by(matrix, rhs, lambda b, _: one_at_a_time(substitute, factor, b))


@jax.custom_jvp
def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """The eigenvalues, which must be distinct, and vectors of a symmetric matrix."""
    values, vectors = one_at_a_time(jnp.linalg.eigh, matrix)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Square], tangents: tuple[Square]) -> PyTree:
    values, vectors = eigh(*primals)
    change = vectors.T @ tangents[0] @ vectors
    eye = jnp.eye(len(values), dtype=values.dtype)
    mixing = change * (1 - eye) / (values[None] - values[:, None] + eye)
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)
