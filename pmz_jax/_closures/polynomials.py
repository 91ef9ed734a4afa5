"""Polynomial closures."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.inputs import as_count
from .._base.limits import check_size
from .._base.linalg import clip
from .._polynomials.indices import Term, index_set, products
from .basis import AbstractBasis, Coords

_MAX_UNROLLED = 256  # Multiply-adds, beyond which a matrix product compiles better.


class Polynomials(AbstractBasis):
    """All polynomials up to a total degree: the paper's closure, and the fastest.

    Args:
        degree: The highest total degree in the resolved variables.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int):
        self.degree = as_count("degree", degree, minimum=0)
        check_size("`degree`", self.degree, 20, "Use `Splines(intervals)`.")

    def size(self, m: int) -> int:
        return math.comb(m + self.degree, m)

    def features(self, u: Float[Array, "nodes m"]) -> Float[Array, "size nodes"]:
        powers = jnp.stack([u.T**k for k in range(self.degree + 1)])
        return (
            powers[:, 0]
            if u.shape[1] == 1
            else products(index_set(u.shape[1], self.degree), powers)
        )

    def _prepare(
        self, level: Float[Array, " k"], coeffs: Float[Array, "size k"], m: int
    ) -> PyTree:
        return (
            (level, coeffs) if coeffs.size > _MAX_UNROLLED else coeffs.at[0].add(level)
        )

    def _evaluate(
        self, prepared: PyTree, u: list[Array], low: Coords, high: Coords
    ) -> Float[Array, " k"]:
        if isinstance(prepared, tuple):
            return super()._evaluate(prepared, u, low, high)
        rows = index_set(len(u), self.degree).rows
        inside = [clip(x, low[i], high[i]) for i, x in enumerate(u)]
        beyond = [x - c for x, c in zip(u, inside, strict=True)]

        def horner(column: int, term: Term, i: int, degree: int) -> tuple[Array, Array]:
            """Horner's rule for the value at `inside`, and for its tangent at `u`."""
            if i == len(u) or degree == 0:
                constant = prepared[rows[term], column]
                return constant, constant
            value, tangent = horner(column, (*term, (i, degree)), i + 1, 0)
            for k in reversed(range(degree)):
                inner = horner(
                    column, (*term, (i, k)) if k else term, i + 1, degree - k
                )
                if tangent is value:
                    tangent = value * u[i] + inner[1]
                else:
                    tangent = tangent * inside[i] + (value * beyond[i] + inner[1])
                value = value * inside[i] + inner[0]
            return value, tangent

        columns = range(prepared.shape[1])
        return jnp.stack([horner(k, (), 0, self.degree)[1] for k in columns])

    def _node_request(self, m: int) -> tuple[int, int | None]:
        size = max(4096, 1 << (16 * self.size(m) - 1).bit_length())
        return size, max(8, self.degree + 2)
