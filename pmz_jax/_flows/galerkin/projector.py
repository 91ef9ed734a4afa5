"""Going between the coefficients of an expansion and its values at nodes.

The Gauss nodes of a symmetric germ come in antithetic pairs, at which each polynomial
has the same value up to its sign. Products are then needed at half of the nodes only.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compat.lapack import Positive
from ..._core.numerics.linalg import combine_rows
from ..._laws.chaos import Chaos
from ..._laws.polynomials.indices import basis_matrix
from ..._laws.polynomials.quadrature import AbstractQuadrature

Coeffs = Float[Array, "terms columns"]
Values = Float[Array, "_ _"]
"""Columns at the nodes, which lie along an `axis`."""

_FEW_TERMS = 256


class AbstractProjector(eqx.Module):
    """The basis at the nodes of a rule. Coefficients may be of its first terms only."""

    weights: eqx.AbstractVar[Float[Array, " nodes"]]

    @abc.abstractmethod
    def evaluate(self, coeffs: Coeffs, axis: int = -1) -> Values:
        """The expansions with these `coeffs` at the nodes, which lie along `axis`."""

    @abc.abstractmethod
    def _fit(self, weighted: Values, terms: int, axis: int) -> Coeffs:
        """The coefficients of the first `terms` polynomials.

        `weighted` holds values times the weights of the nodes, which lie along `axis`.
        """

    def project(self, values: Values, terms: int, axis: int = -1) -> Coeffs:
        # Taking out a constant keeps a large mean from leaking into the other terms.
        level = jnp.take(values, jnp.argmax(self.weights)[None], axis, mode="clip")
        weighted = jnp.expand_dims(self.weights, 1 + axis) * (values - level)
        return self._fit(weighted, terms, axis).at[0].add(level.ravel())


class _NodeTable(eqx.Module):
    """Terms at nodes, in both layouts. A program keeps only those that it uses."""

    rows: Float[Array, "terms nodes"]
    columns: Float[Array, "nodes terms"]

    def __init__(self, rows: Float[Array, "terms nodes"]):
        self.rows, self.columns = rows, jax.lax.optimization_barrier(rows.T)

    def combine(self, coeffs: Coeffs, axis: int) -> Values:
        if axis and len(coeffs) <= _FEW_TERMS:
            return combine_rows(self.rows[: len(coeffs)], coeffs)
        values = jax.lax.optimization_barrier(self.columns[:, : len(coeffs)] @ coeffs)
        return jnp.moveaxis(values, 0, axis)

    def sums(self, weighted: Values, terms: int, axis: int) -> Coeffs:
        # With the table first, a CPU adds the nodes in order, so that their weights
        # cancel as they go. The transposed product has ten times the round-off.
        sums = jnp.tensordot(self.rows[:terms], weighted, (1, axis))
        return jax.lax.optimization_barrier(sums)


class _Plain(AbstractProjector):
    table: _NodeTable
    weights: Float[Array, " nodes"]
    gram: Positive | None

    def evaluate(self, coeffs: Coeffs, axis: int = -1) -> Values:
        return self.table.combine(coeffs, axis)

    def _fit(self, weighted: Values, terms: int, axis: int) -> Coeffs:
        sums = self.table.sums(weighted, terms, axis)
        return sums if self.gram is None else self.gram.solve(sums)


class _Antithetic(AbstractProjector):
    """A projector for nodes in antithetic pairs, which halves the products.

    The second half of the nodes are the negatives of the first, where each term is the
    same up to its sign.
    """

    tables: tuple[_NodeTable, ...]
    weights: Float[Array, " nodes"]
    parities: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        chaos: Chaos,
        xi: Float[Array, "half germ"],
        weights: Float[Array, " half"],
    ):
        self.parities = tuple((chaos.multi_indices.sum(1) % 2).tolist())
        basis = basis_matrix(chaos.germ, chaos.terms, xi)
        self.tables = tuple(_NodeTable(basis[rows]) for rows in self._rows(len(basis)))
        self.weights = jnp.tile(weights, 2)

    def _rows(self, terms: int) -> list[np.ndarray]:
        """The even and the odd ones among the first `terms`."""
        return [np.flatnonzero(np.equal(self.parities[:terms], p)) for p in (0, 1)]

    def evaluate(self, coeffs: Coeffs, axis: int = -1) -> Values:
        even, odd = (
            table.combine(coeffs[rows], axis)
            for table, rows in zip(self.tables, self._rows(len(coeffs)), strict=True)
        )
        return jnp.concatenate([even + odd, even - odd], axis)

    def _fit(self, weighted: Values, terms: int, axis: int) -> Coeffs:
        here, opposite = jnp.split(weighted, 2, axis)
        even, odd = self._rows(terms)
        sums = [
            self.tables[0].sums(here + opposite, len(even), axis),
            self.tables[1].sums(here - opposite, len(odd), axis),
        ]
        return jnp.concatenate(sums)[np.argsort(np.concatenate([even, odd]))]


def projector(
    chaos: Chaos, quadrature: AbstractQuadrature, solve: bool = True
) -> AbstractProjector:
    """A projector at the nodes of `quadrature`. Without `solve` it only evaluates."""
    if (half := quadrature.half_rule(chaos.germ, chaos.dtype)) is not None:
        return _Antithetic(chaos, *half)
    xi, weights = quadrature.rule(chaos.germ, chaos.dtype)
    basis = basis_matrix(chaos.germ, chaos.terms, xi)
    gram = None
    if solve and not quadrature.gaussian:
        gram = Positive.of((basis * weights) @ basis.T)
    return _Plain(table=_NodeTable(basis), weights=weights, gram=gram)
