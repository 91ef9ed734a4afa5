"""Conditional expectations as weighted least squares."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compat.lapack import Positive
from .._core.limits import WORKSPACE
from .._core.numerics.blocks import in_blocks, split_rows
from .._core.numerics.linalg import centre, epsilon, safe_divide, safe_sqrt
from .._core.transforms import checkpoint
from .._solve.observe import Observations
from .bases.basis import AbstractBasis
from .bases.table import Series, Table

T = TypeVar("T")


class Regression:
    """Least squares on fixed nodes, for any number of targets."""

    def __init__(
        self,
        basis: AbstractBasis,
        y: Float[Array, "nodes m"],
        weights: Float[Array, " nodes"],
    ):
        self.frame, self._u = basis.fit_frame(y, weights)
        self._basis, self._weights = basis, weights
        self._size = size = basis.size(y.shape[1])

        if basis.is_local:
            self._weights = jax.lax.stop_gradient(self._equalising_factor()) * weights

        def sums(features: Array, w: Array, rows: Array | slice) -> tuple[Array, Array]:
            return (features * w) @ features.T, features**2 @ w**2

        gram, squares = self._total(sums)
        strength = safe_divide(squares, jnp.diagonal(gram))
        stiff = gram + basis.gram_penalty(strength, y.shape[1])
        self._units = jax.lax.stop_gradient(
            safe_divide(1, safe_sqrt(jnp.diagonal(stiff)))
        )
        self._gram, stiff = (
            self._units[:, None] * a * self._units for a in (gram, stiff)
        )
        # The ridge is just above the round-off of the Gram matrix, whose diagonal is
        # one.
        ridge = 8 * min(size, 64) * epsilon(y) * jnp.eye(size, dtype=y.dtype)
        self._stiff = Positive.of(stiff + ridge)

    def _equalising_factor(self) -> Float[Array, " nodes"]:
        """A function of the resolved variables that evens out the weights.

        Any such factor leaves the conditional expectation as it is. Without it, the
        steep weights of far nodes make each local function an extrapolation from the
        inner edge of its support.
        """
        sums = self._total(lambda f, w, rows: jnp.abs(f) @ jnp.stack([w, w > 0], 1))
        logs = jnp.log(jnp.where(sums[:, 0] > 0, safe_divide(*sums.T), 1))
        inside = jnp.clip(self._u, self.frame.low, self.frame.high)
        local = in_blocks(lambda u: logs @ self._basis.features(u), inside, self._size)
        factor = jnp.where(self._weights > 0, jnp.exp(-local), 0)
        return factor / (factor @ self._weights)

    def _total(self, term: Callable[[Array, Array, Array | slice], T]) -> T:
        """The sum of `term(features, weights, rows)` over blocks of the nodes."""
        count = len(self._u)
        if count * self._size <= WORKSPACE:
            return term(self._basis.features(self._u), self._weights, slice(None))

        def block(rows: Array) -> T:
            w = jnp.where(rows < count, self._weights[rows], 0)
            return term(self._basis.features(self._u[rows]), w, rows)

        def add(total: T, rows: Array) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, block(rows)), None

        blocks = split_rows(count, self._size)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, blocks[0]))
        return jax.lax.scan(checkpoint(add), zeros, blocks)[0]

    def fit(self, targets: Float[Array, "nodes k"]) -> Series:
        level, gaps = centre(targets, self._weights)
        moments = self._total(lambda f, w, rows: f @ (w[:, None] * gaps[rows]))
        moments = self._units[:, None] * moments
        coeffs = jnp.zeros_like(moments)
        # The penalty and the ridge settle what the nodes leave open. Iterating takes
        # their bias out of what the nodes do determine.
        for _ in range(3):
            rest = moments - self._gram @ coeffs
            coeffs = coeffs + self._stiff.solve(rest)
        return Series(level, self._units[:, None] * coeffs)

    def residuals(
        self, targets: Float[Array, "nodes k"], fit: Series | None = None
    ) -> Array:
        """What the fit leaves of `targets` at each node."""
        level, coeffs = self.fit(targets) if fit is None else fit
        assert coeffs is not None
        fitted = in_blocks(
            lambda u: self._basis.features(u).T @ coeffs, self._u, self._size
        )
        return targets - level - fitted


def fit_table(basis: AbstractBasis, seen: Observations, constant_noise: bool) -> Table:
    """The closure for one set of observations."""
    y, drift, variance = seen.rates
    if (ranks := basis.quantile_map()) is not None:
        return ranks.fit(y, seen.weights)
    regression = Regression(basis, y, seen.weights)
    fitted = regression.fit(drift)
    if seen.step is not None:
        kicks = regression.residuals(drift, fitted)
        i, j = np.tril_indices(y.shape[1])
        variance = kicks[:, i] * kicks[:, j] * seen.step[:, None]
    if variance is None:
        return Table(regression.frame, fitted, None)
    if constant_noise:
        level, _ = centre(variance, seen.weights)
        return Table(regression.frame, fitted, Series(level, None))
    return Table(regression.frame, fitted, regression.fit(variance))
