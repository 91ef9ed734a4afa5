"""Polynomial closures."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.inputs import as_count
from .._base.limits import check_size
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

    def evaluate(
        self, prepared: Float[Array, "size k"], u: Coords
    ) -> Float[Array, " k"]:
        if prepared.size > _MAX_UNROLLED:
            return super().evaluate(prepared, u)
        rows = index_set(len(u), self.degree).rows

        def horner(column: int, term: Term, variable: int, degree: int) -> Array:
            if variable == len(u) or degree == 0:
                return prepared[rows[term], column]
            value = horner(column, (*term, (variable, degree)), variable + 1, 0)
            for k in reversed(range(degree)):
                inner = (*term, (variable, k)) if k else term
                value = value * u[variable] + horner(
                    column, inner, variable + 1, degree - k
                )
            return value

        return jnp.stack(
            [horner(k, (), 0, self.degree) for k in range(prepared.shape[1])]
        )

    def _node_request(self, m: int) -> tuple[int, int | None]:
        size = max(4096, 1 << (16 * self.size(m) - 1).bit_length())
        return size, max(8, self.degree + 2)
