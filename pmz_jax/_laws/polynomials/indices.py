"""Sets of multi-indices, and the products of polynomials that they stand for."""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.limits import MAX_TERMS, check_size
from .families import Germ, is_gaussian

Term = tuple[tuple[int, int], ...]
"""A multi-index, as `(variable, degree)` for each variable that it involves."""


@dataclass(frozen=True, repr=False)
class IndexSet:
    """Multi-indices over `dim` variables, in graded order. Hashable, so static."""

    dim: int
    terms: tuple[Term, ...]

    def __len__(self) -> int:
        return len(self.terms)

    def __repr__(self) -> str:
        return f"IndexSet(dim={self.dim}, terms={len(self)})"

    @functools.cached_property
    def array(self) -> Int[np.ndarray, "terms germ"]:
        out = np.zeros((len(self), self.dim), int)
        for row, term in zip(out, self.terms, strict=True):
            for variable, degree in term:
                row[variable] = degree
        out.flags.writeable = False
        return out

    @functools.cached_property
    def degree(self) -> int:
        return max(sum(degree for _, degree in term) for term in self.terms)

    @functools.cached_property
    def rows(self) -> dict[Term, int]:
        return {term: row for row, term in enumerate(self.terms)}

    @classmethod
    def from_array(cls, array: Int[np.ndarray, "terms germ"]) -> "IndexSet":
        terms = (tuple((int(i), int(r[i])) for i in np.flatnonzero(r)) for r in array)
        return cls(array.shape[1], tuple(terms))


@functools.lru_cache(maxsize=64)
def index_set(
    dim: int,
    degree: int,
    anisotropy: tuple[float, ...] | None = None,
    hyperbolic: float = 1.0,
    max_interaction: int | None = None,
    remedy: str = "Lower the degree.",
) -> IndexSet:
    """All `k` with `sum((anisotropy * k) ** hyperbolic) <= degree ** hyperbolic`.

    The linear terms are always kept, so that a Gaussian start stays exact.
    """
    width = min(dim, degree, dim if max_interaction is None else max_interaction)
    if anisotropy is None and hyperbolic == 1:
        count = sum(math.comb(dim, k) * math.comb(degree, k) for k in range(width + 1))
        check_size("terms", count, MAX_TERMS, remedy)
    weights = anisotropy or (1.0,) * dim
    cheapest_first = sorted(range(dim), key=weights.__getitem__)
    terms: set[Term] = {((i, 1),) for i in range(dim if degree else 0)}

    def extend(term: Term, start: int, budget: float) -> None:
        terms.add(tuple(sorted(term)))
        check_size("terms or more", len(terms), MAX_TERMS, remedy)
        for position in range(start, dim if len(term) < width else 0):
            variable, k = cheapest_first[position], 1
            while (cost := (weights[variable] * k) ** hyperbolic) <= budget:
                extend((*term, (variable, k)), position + 1, budget - cost)
                k += 1
            if k == 1:
                break

    extend((), 0, degree**hyperbolic * (1 + 1e-12))

    def graded(term: Term) -> tuple[int, list[tuple[int, int]]]:
        return sum(k for _, k in term), [(i, -k) for i, k in term]

    return IndexSet(dim, tuple(sorted(terms, key=graded)))


def products(
    indices: IndexSet, table: Float[Array, "degrees germ nodes"]
) -> Float[Array, "terms nodes"]:
    """Multiply out each term from `table[k, i]`, the factor of degree `k` in `i`."""
    rows = np.zeros((len(indices), max(1, *map(len, indices.terms))), np.int32)
    for row, term in zip(rows, indices.terms, strict=True):
        row[: len(term)] = [k * indices.dim + i for i, k in term]
    flat = table.reshape(-1, table.shape[-1])
    factors = (flat.at[r].get(mode="promise_in_bounds") for r in rows.T)
    return functools.reduce(jnp.multiply, factors)


def basis_matrix(
    germ: Germ, indices: IndexSet, xi: Float[Array, "nodes germ"]
) -> Float[Array, "terms nodes"]:
    """Every orthonormal polynomial of `indices` at every node."""
    if not germ:
        return jnp.ones((1, len(xi)), xi.dtype)
    if all(family.symmetric for family in germ) and len(set(map(type, germ))) == 1:
        table = jnp.stack(germ[0].values(xi.T, indices.degree))
    else:
        columns = [f.values(xi[:, i], indices.degree) for i, f in enumerate(germ)]
        table = jnp.stack([jnp.stack(column) for column in columns], axis=1)
    return products(indices, table)


def derivative_tensor(
    germ: Germ, indices: IndexSet, dtype: np.dtype
) -> Float[Array, "germ terms lower"]:
    """`D[i, a, b]`, the coefficient of term `b` in the `i`th derivative of term `a`.

    `b` runs over the leading terms, those below the top degree.
    """
    entries = [
        (i, row, indices.rows[lowered], k, j)
        for row, term in enumerate(indices.terms)
        for i, k in term
        for j in range(k)
        for lowered in [tuple((v, j if v == i else n) for v, n in term if j or v != i)]
    ]
    i, a, b, k, j = np.array(entries).T
    if is_gaussian(germ):
        values = jnp.asarray(np.sqrt(k) * (j == k - 1), dtype)
    else:
        tables = jnp.stack([f.derivatives(indices.degree, dtype) for f in germ])
        values = tables[i, k, j]
    shape = (indices.dim, len(indices), b.max() + 1)
    return jnp.zeros(shape, dtype).at[i, a, b].set(values)
