"""Laws of independent variables: uniform, gamma, beta and lognormal."""

import abc
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Data, as_vectors, require
from .._core.numerics.linalg import safe_sqrt
from .._core.transforms import compiled
from .base import AbstractLaw, Conditioned, Points, Vector
from .expansion import Expansion
from .normal import Dirac
from .polynomials.families import HERMITE, LEGENDRE, Germ, from_scores
from .polynomials.indices import IndexSet
from .polynomials.shaped import Jacobi, Laguerre
from .product import join
from .statistics.weighted import TailFunction


class AbstractIndependent(AbstractLaw):
    """Each variable is an increasing function of its own variable of the germ."""

    @property
    @abc.abstractmethod
    def _germ(self) -> Germ:
        """The family of the germ's variable behind each variable."""

    @abc.abstractmethod
    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        """The state at each row `xi` of values of the germ."""

    @abc.abstractmethod
    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        """The inverse of `_at_germ` at the points `x`, and the log of its slope."""

    @property
    def dim(self) -> int:
        return jax.tree.leaves(self)[0].shape[-1]

    @property
    def scores(self) -> int:
        return self.dim

    @compiled
    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        return self._at_germ(from_scores(self._germ, z))

    @compiled
    def cov(self) -> Float[Array, "state state"]:
        return jnp.diag(self._std() ** 2)

    def germ_expansion(self) -> Expansion | None:
        return Expansion(self._germ, self._at_germ, self._coefficients)

    def increasing(self) -> Self:
        return self

    def _marginal(self, indices: tuple[int, ...]) -> Self:
        return jax.tree.map(lambda x: x[np.array(indices)], self)

    @compiled
    def _quantile(self, q: Float[Array, " levels"]) -> Float[Array, "levels state"]:
        return self._at_germ(jnp.stack([f.quantile(q) for f in self._germ], axis=1))

    def tail_function(self) -> TailFunction:
        def tails(x: Points) -> tuple[Points, Points]:
            xi, _ = self._to_germ(x)
            pairs = [family.tails(xi[:, i]) for i, family in enumerate(self._germ)]
            below, above = zip(*pairs, strict=True)
            return jnp.stack(below, 1), jnp.stack(above, 1)

        return tails

    def _log_density(self, x: Points) -> Float[Array, " nodes"]:
        xi, log_slope = self._to_germ(x)
        logs = jnp.stack([f.log_density(xi[:, i]) for i, f in enumerate(self._germ)], 1)
        return jnp.sum(logs + log_slope, axis=1)

    @compiled
    def _pdf(self, x: Points) -> Float[Array, " nodes"]:
        return jnp.exp(self._log_density(x))

    def conditioned(self, indices: tuple[int, ...], values: Array) -> Conditioned:
        rest = tuple(i for i in range(self.dim) if i not in indices)
        blocks = [Dirac(values), *([self._marginal(rest)] if rest else [])]
        log_density = self._marginal(indices)._log_density(values[None])[0]
        return Conditioned(
            join(blocks, indices + rest), log_density, jnp.int32(len(indices))
        )

    def _series(self, degree: int) -> Float[Array, "degrees state"]:
        """The coefficients of each variable in its own family. By default, affine."""
        rows = jnp.stack([self.mean(), self.std()])
        return jnp.pad(rows, ((0, max(degree - 1, 0)), (0, 0)))

    def _coefficients(self, indices: IndexSet) -> Float[Array, "terms state"]:
        degrees = indices.array.astype(np.int32)
        alone = degrees == degrees.sum(1, keepdims=True)
        return jnp.where(
            alone, self._series(indices.degree)[degrees, np.arange(self.dim)], 0
        )


def _positive(name: str, value: Array) -> Array:
    return require(
        lambda: value > 0, value, f"`{name}` must be positive, but is {{value}}."
    )


class Uniform(AbstractIndependent):
    """Independent uniform variables, expanded in Legendre polynomials.

    Args:
        low: The lower bounds, a scalar or a vector.
        high: The upper bounds.
    """

    low: Vector
    high: Vector

    def __init__(self, low: Data, high: Data):
        lows, highs = as_vectors(low=low, high=high)
        self.low = lows
        self.high = require(
            lambda: highs > lows,
            highs,
            "`high` must be above `low`, but the bounds are reversed or equal: `high` "
            "is {value}. For a fixed value, use `Dirac`.",
        )

    def mean(self) -> Vector:
        return (self.low + self.high) / 2

    def _std(self) -> Vector:
        return (self.high - self.low) / math.sqrt(12)

    def _shape(self) -> Float[Array, "2 state"]:
        return jnp.array([[0], [1.8]], self.dtype) + 0 * self.high

    @property
    def _germ(self) -> Germ:
        return (LEGENDRE,) * self.dim

    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        x = self.mean() + (self.high - self.low) / 2 * xi
        return x + jax.lax.stop_gradient(jnp.clip(x, self.low, self.high) - x)

    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        slope = 2 / (self.high - self.low)
        return (x - self.low) * slope - 1, jnp.log(slope)


class Gamma(AbstractIndependent):
    """Independent gamma variables, expanded in Laguerre polynomials.

    Args:
        concentration: The shape parameter, a scalar or a vector.
        scale: The scale, so that the mean is `concentration * scale`.
    """

    concentration: Vector
    scale: Vector

    def __init__(self, concentration: Data, scale: Data):
        k, theta = as_vectors(concentration=concentration, scale=scale)
        self.concentration = _positive("concentration", k)
        self.scale = _positive("scale", theta)

    def mean(self) -> Vector:
        return self.concentration * self.scale

    def _std(self) -> Vector:
        return jnp.sqrt(self.concentration) * self.scale

    def _shape(self) -> Float[Array, "2 state"]:
        return jnp.stack([2 / jnp.sqrt(self.concentration), 3 + 6 / self.concentration])

    @property
    def _germ(self) -> Germ:
        return tuple(Laguerre(traced=k[None]) for k in self.concentration)

    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        return self.scale * xi

    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        return x / self.scale, -jnp.log(self.scale)


class Beta(AbstractIndependent):
    """Independent beta variables on (0, 1), expanded in Jacobi polynomials.

    Args:
        a: The first shape parameter, a scalar or a vector.
        b: The second, so that the mean is `a / (a + b)`.
    """

    a: Vector
    b: Vector

    def __init__(self, a: Data, b: Data):
        first, second = as_vectors(a=a, b=b)
        self.a, self.b = _positive("a", first), _positive("b", second)

    def mean(self) -> Vector:
        return self.a / (self.a + self.b)

    def _std(self) -> Vector:
        total = self.a + self.b
        return jnp.sqrt(self.a * self.b / (total + 1)) / total

    def _shape(self) -> Float[Array, "2 state"]:
        total = self.a + self.b
        skewness = 2 * (self.b - self.a) / (total * (total + 2) * self.std())
        excess = (1.5 * (total + 2) * skewness**2 - 6) / (total + 3)
        return jnp.stack([skewness, 3 + excess])

    @property
    def _germ(self) -> Germ:
        return tuple(Jacobi(traced=p) for p in jnp.stack([self.a, self.b], 1))

    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        return xi

    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        return x, jnp.zeros_like(x)


class LogNormal(AbstractIndependent):
    """Independent variables `exp(mu + sigma * z)`, expanded in Hermite polynomials.

    The series is infinite. A Galerkin flow counts what it cuts off in its `error`.

    Args:
        mu: The mean of the logarithm, a scalar or a vector.
        sigma: The standard deviation of the logarithm.
    """

    mu: Vector
    sigma: Vector

    def __init__(self, mu: Data, sigma: Data):
        self.mu, spread = as_vectors(mu=mu, sigma=sigma)
        self.sigma = _positive("sigma", spread)

    def mean(self) -> Vector:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _std(self) -> Vector:
        return self.mean() * safe_sqrt(jnp.expm1(self.sigma**2))

    def _shape(self) -> Float[Array, "2 state"]:
        w = jnp.exp(self.sigma**2)
        skewness = (w + 2) * jnp.sqrt(jnp.expm1(self.sigma**2))
        return jnp.stack([skewness, w**4 + 2 * w**3 + 3 * w**2 - 3])

    @property
    def _germ(self) -> Germ:
        return (HERMITE,) * self.dim

    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        return jnp.exp(self.mu + self.sigma * xi)

    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        log = jnp.log(jnp.where(x > 0, x, 1))
        log_slope = jnp.where(x > 0, -log - jnp.log(self.sigma), -jnp.inf)
        # Forty standard deviations down, no float has any probability left.
        return jnp.where(x > 0, (log - self.mu) / self.sigma, -40), log_slope

    def _series(self, degree: int) -> Float[Array, "degrees state"]:
        terms = [self.sigma**n * math.factorial(n) ** -0.5 for n in range(degree + 1)]
        return self.mean() * jnp.stack(terms)
