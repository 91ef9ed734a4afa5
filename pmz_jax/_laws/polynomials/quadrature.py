"""Rules that integrate over a germ."""

import abc
import functools
import itertools
import math
import operator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._core.inputs import Numbers, as_count
from ..._core.limits import MAX_NODES, MAX_TABLE, check_size
from .families import Germ, from_scores
from .sobol import sobol_scores

Rule = tuple[Float[Array, "nodes germ"], Float[Array, " nodes"]]

# With more points than this, Gauss weights leave the range of float64.
_MAX_POINTS = 256


class AbstractQuadrature(eqx.Module):
    """Nodes and weights for the law of a germ."""

    gaussian: ClassVar[bool] = True
    """Whether it is built from Gauss rules, on which the basis is orthonormal."""

    @abc.abstractmethod
    def count(self, dim: int) -> int:
        """The number of nodes for a germ of `dim` variables, without building them.

        It may be a close upper bound.
        """

    @abc.abstractmethod
    def resolves(self, degree: int, terms: int) -> bool:
        """Whether it can tell `terms` polynomials of up to that `degree` apart."""

    @abc.abstractmethod
    def _build(self, germ: Germ, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        """The nodes `(nodes, dim)` and the weights for `germ`.

        They may be NumPy arrays of float64, which the caller casts to `dtype`.
        """

    def check(self, dim: int, columns: int = 1) -> None:
        """Refuse a rule that is too large, with `columns` numbers for each node."""
        remedy = (
            "Lower the degree, shrink the germ, or pass a smaller `quadrature`, such "
            "as `SobolPoints(size)`."
        )
        count = self.count(dim)
        check_size("quadrature nodes", count, MAX_NODES, remedy)
        entries = count * max(dim, columns)
        what = f"entries, for {columns:,} terms or variables at {count:,} nodes"
        check_size(what, entries, MAX_TABLE, remedy)

    def rule(self, germ: Germ, dtype: DTypeLike) -> Rule:
        if not germ:
            return jnp.zeros((1, 0), dtype), jnp.ones(1, dtype)
        self.check(len(germ))
        return _on_device(*self._build(germ, dtype), dtype)

    def half_rule(self, germ: Germ, dtype: DTypeLike) -> Rule | None:
        """Nodes that make the rule together with their negatives, if there are any."""
        if not (self.gaussian and germ and all(family.symmetric for family in germ)):
            return None
        self.check(len(germ))
        nodes, weights = map(np.asarray, self._build(germ, dtype))
        signs = np.sign(nodes)
        side = signs[np.arange(len(nodes)), np.abs(signs).argmax(1)]
        weights = np.where(side == 0, weights / 2, weights)  # The origin comes twice.
        return _on_device(nodes[side >= 0], weights[side >= 0], dtype)


class TensorGauss(AbstractQuadrature):
    """The full product of Gauss rules, exact to degree `2 * points - 1` in each axis.

    Args:
        points: Nodes along each variable of the germ.
    """

    points: int = eqx.field(static=True)

    def __init__(self, points: int):
        self.points = as_count("points", points)
        check_size("`points`", self.points, _MAX_POINTS, "Use `SobolPoints(size)`.")

    def count(self, dim: int) -> int:
        return self.points**dim

    def resolves(self, degree: int, terms: int) -> bool:
        return self.points > degree

    def _build(self, germ: Germ, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        digits = self.points ** np.arange(len(germ))
        picks = np.arange(self.count(len(germ)))[:, None] // digits % self.points
        return _gather(germ, [self.points], picks)


class SparseGauss(AbstractQuadrature):
    """Smolyak's sparse combination of Gauss rules. Some weights are negative.

    Args:
        exactness: The total degree up to which polynomials are integrated exactly.
    """

    exactness: int = eqx.field(static=True)

    def __init__(self, exactness: int):
        self.exactness = as_count("exactness", exactness)
        check_size("`exactness`", self.exactness, _MAX_POINTS, "Lower it.")

    def count(self, dim: int) -> int:
        level = self.exactness // 2
        totals = range(max(0, level - dim + 1), level + 1)
        return sum(math.comb(2 * dim + s - 1, s) for s in totals) if dim else 1

    def resolves(self, degree: int, terms: int) -> bool:
        return self.exactness >= 2 * degree

    def _build(self, germ: Germ, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        level = self.exactness // 2
        symmetric = tuple(family.symmetric for family in germ)
        picks, signs, first, merged = _smolyak(symmetric, level)
        nodes, weights = _gather(germ, list(range(1, level + 2)), picks)
        if isinstance(weights, np.ndarray):
            return nodes[first], np.bincount(merged, signs * weights)
        return nodes[first], jax.ops.segment_sum(signs * weights, merged, len(first))


class SobolPoints(AbstractQuadrature):
    """A fixed set of scrambled Sobol points, on which projections are least squares.

    Args:
        size: The number of points: a power of two, several times the terms.
    """

    size: int = eqx.field(static=True)
    gaussian: ClassVar[bool] = False

    def __init__(self, size: int):
        self.size = as_count("size", size)

    def count(self, dim: int) -> int:
        return self.size

    def resolves(self, degree: int, terms: int) -> bool:
        return self.size >= terms

    def _build(self, germ: Germ, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        nodes = from_scores(germ, sobol_scores(self.size, len(germ), dtype))
        return nodes, np.full(self.size, 1 / self.size)


def tensor_points(dim: int, budget: int, most: int) -> int:
    """The most points per variable, up to `most`, that `budget` nodes allow."""
    return min(most, _MAX_POINTS, int(budget ** (1 / max(dim, 1)) + 1e-9))


def _on_device(nodes: Numbers, weights: Numbers, dtype: DTypeLike) -> Rule:
    # The barrier stops XLA from folding all that follows, which it does slowly.
    rule = jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype)
    return jax.lax.optimization_barrier(rule)


def _gather(germ: Germ, sizes: list[int], picks: np.ndarray) -> tuple[Numbers, Numbers]:
    """Product nodes and weights; `picks` indexes Gauss rules of `sizes`, end to end."""
    xp = np if all(family.traced is None for family in germ) else jnp
    nodes, weights = [], []
    for family, pick in zip(germ, picks.T, strict=True):
        rules = [family.gauss(size) for size in sizes]
        nodes.append(xp.concatenate([rule[0] for rule in rules])[pick])
        weights.append(xp.concatenate([rule[1] for rule in rules])[pick])
    return xp.stack(nodes, axis=1), functools.reduce(operator.mul, weights)


@functools.lru_cache(maxsize=16)
def _smolyak(symmetric: tuple[bool, ...], level: int) -> tuple[np.ndarray, ...]:
    """The picks and signed counts of a sparse rule, and which nodes coincide."""
    dim = len(symmetric)
    picks, signs = [], []
    for total in range(max(0, level - dim + 1), level + 1):
        sign = (-1) ** (level - total) * math.comb(dim - 1, level - total)
        for raised in itertools.combinations_with_replacement(range(dim), total):
            axes = sorted(set(raised))
            sizes = [raised.count(axis) + 1 for axis in axes]
            grid = itertools.product(
                *(range(math.comb(n, 2), math.comb(n + 1, 2)) for n in sizes)
            )
            block = np.zeros((math.prod(sizes), dim), np.int32)
            block[:, axes] = list(grid)
            picks.append(block)
            signs.append(np.full(len(block), float(sign)))
    picks = np.concatenate(picks)
    # Every odd rule of a symmetric family has a node at zero.
    zeros = [math.comb(n, 2) + n // 2 for n in range(1, level + 2, 2)]
    labels = np.where(np.isin(picks, zeros) & np.array(symmetric), 0, picks)
    _, first, merged = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    # Weights are large, and cancel among nodes that use the same axes. Keeping those
    # together keeps running sums small, and with them their round-off.
    order = np.lexsort((labels[first] != 0).T)[::-1]
    return picks, np.concatenate(signs), first[order], np.argsort(order)[merged.ravel()]
