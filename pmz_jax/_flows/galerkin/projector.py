"""Going between the coefficients of an expansion and its values at nodes."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.lapack import Positive
from ..._base.linalg import combine_rows
from ..._laws.chaos import Chaos
from ..._polynomials.indices import basis_matrix
from ..._polynomials.quadrature import AbstractQuadrature

Coeffs = Float[Array, "terms columns"]
Values = Float[Array, "columns nodes"]

_FEW_TERMS = 256


class AbstractProjector(eqx.Module):
    """The basis at the nodes of a rule. Coefficients may be of its first terms only."""

    weights: eqx.AbstractVar[Float[Array, " nodes"]]

    @abc.abstractmethod
    def evaluate(self, coeffs: Coeffs) -> Values: ...

    @abc.abstractmethod
    def _fit(self, weighted: Values, terms: int) -> Coeffs: ...

    def project(self, values: Values, terms: int) -> Coeffs:
        # Taking out a constant keeps a large mean from leaking into the other terms.
        level = values[:, jnp.argmax(self.weights)]
        weighted = self.weights * (values - level[:, None])
        return self._fit(weighted, terms).at[0].add(level)


def _sums(basis: Float[Array, "terms nodes"], weighted: Values) -> Coeffs:
    # In this layout a CPU adds the nodes in order, so that their weights cancel as
    # they go. The transposed product has ten times the round-off.
    return jax.lax.optimization_barrier(jnp.inner(basis, weighted))


class _Plain(AbstractProjector):
    basis: Float[Array, "terms nodes"]
    weights: Float[Array, " nodes"]
    gram: Positive | None

    def evaluate(self, coeffs: Coeffs) -> Values:
        return combine_rows(self.basis[: len(coeffs)], coeffs)

    def _fit(self, weighted: Values, terms: int) -> Coeffs:
        sums = _sums(self.basis[:terms], weighted)
        return sums if self.gram is None else self.gram.solve(sums)


class _Table(eqx.Module):
    """Terms at nodes, and their transpose where that multiplies faster on a CPU."""

    rows: Float[Array, "terms nodes"]
    columns: Float[Array, "nodes terms"] | None

    def __init__(self, rows: Float[Array, "terms nodes"]):
        self.rows = rows
        many = len(rows) > _FEW_TERMS
        self.columns = jax.lax.optimization_barrier(rows.T) if many else None

    def combine(self, coeffs: Coeffs) -> Values:
        if self.columns is None:
            return combine_rows(self.rows[: len(coeffs)], coeffs)
        return jax.lax.optimization_barrier(self.columns[:, : len(coeffs)] @ coeffs).T


class _Mirrored(AbstractProjector):
    """Half of the nodes, then their negatives, where each term only changes sign.

    That halves the products.
    """

    tables: tuple[_Table, ...]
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
        self.tables = tuple(_Table(basis[rows]) for rows in self._rows(len(basis)))
        self.weights = jnp.tile(weights, 2)

    def _rows(self, terms: int) -> list[np.ndarray]:
        """The even and the odd ones among the first `terms`."""
        return [np.flatnonzero(np.equal(self.parities[:terms], p)) for p in (0, 1)]

    def evaluate(self, coeffs: Coeffs) -> Values:
        even, odd = (
            table.combine(coeffs[rows])
            for table, rows in zip(self.tables, self._rows(len(coeffs)), strict=True)
        )
        return jnp.hstack([even + odd, even - odd])

    def _fit(self, weighted: Values, terms: int) -> Coeffs:
        here, opposite = jnp.split(weighted, 2, axis=1)
        even, odd = self._rows(terms)
        sums = [
            _sums(self.tables[0].rows[: len(even)], here + opposite),
            _sums(self.tables[1].rows[: len(odd)], here - opposite),
        ]
        return jnp.concatenate(sums)[np.argsort(np.concatenate([even, odd]))]


def projector(
    chaos: Chaos, quadrature: AbstractQuadrature, solve: bool = True
) -> AbstractProjector:
    """Without `solve`, the result serves only to evaluate."""
    if (half := quadrature.half_rule(chaos.germ, chaos.dtype)) is not None:
        return _Mirrored(chaos, *half)
    xi, weights = quadrature.rule(chaos.germ, chaos.dtype)
    basis = basis_matrix(chaos.germ, chaos.terms, xi)
    gram = None
    if solve and not quadrature.gaussian:
        gram = Positive.of((basis * weights) @ basis.T)
    return _Plain(basis, weights, gram)
