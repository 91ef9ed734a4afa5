"""Normal laws, and the point mass."""

import abc
import math

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Data, as_array, as_vectors, concrete, float_dtype
from .._core.limits import MAX_TABLE, check_size
from .._core.numerics.linalg import (
    epsilon,
    invert_lower,
    orthonormalise,
    root_of_squares,
    safe_divide,
)
from .._core.transforms import compiled
from .base import AbstractLaw, Conditioned, Points, Vector
from .covariance import factor_of
from .expansion import Expansion
from .polynomials.families import HERMITE
from .polynomials.indices import IndexSet
from .statistics.weighted import TailFunction


class AbstractNormal(AbstractLaw):
    """The law of `loc + factor @ z`, with `z` standard normal."""

    @property
    @abc.abstractmethod
    def _affine(self) -> tuple[Vector, Float[Array, "state germ"]]:
        """The pair `loc` and `factor`."""

    @property
    def dim(self) -> int:
        return self._affine[0].shape[-1]

    @property
    def scores(self) -> int:
        return self._affine[1].shape[-1]

    @compiled
    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        loc, factor = self._affine
        return loc + z @ factor.T

    def increasing(self) -> "Normal":
        return Normal(self.mean(), factor=self.std()[:, None])

    def mean(self) -> Vector:
        return self._affine[0]

    @compiled
    def cov(self) -> Float[Array, "state state"]:
        return self._affine[1] @ self._affine[1].T

    def _std(self) -> Vector:
        return root_of_squares(self._affine[1].T)

    def _shape(self) -> Float[Array, "2 state"]:
        return jnp.array([[0], [3]], self.dtype) + 0 * self.mean()

    @compiled
    def _quantile(self, q: Float[Array, " levels"]) -> Float[Array, "levels state"]:
        std = self.std()
        return self.mean() + std * jnp.where(std == 0, 0, special.ndtri(q)[:, None])

    def tail_function(self) -> TailFunction:
        mean, std = self.mean(), self.std()

        def tails(x: Points) -> tuple[Points, Points]:
            below, above = HERMITE.tails(safe_divide(x - mean, std))
            return jnp.where(std == 0, x >= mean, below), jnp.where(
                std == 0, x < mean, above
            )

        return tails

    @compiled
    def _pdf(self, x: Points) -> Float[Array, " nodes"]:
        loc, factor = self._affine
        lower, _ = orthonormalise(factor)
        log_density, rank = _log_density(lower, (x - loc) @ invert_lower(lower).T)
        return jnp.where(rank == self.dim, jnp.exp(log_density), jnp.nan)

    def conditioned(self, indices: tuple[int, ...], values: Array) -> Conditioned:
        loc, factor = self._affine
        rows = np.array(indices)
        lower, basis = orthonormalise(factor[rows])
        gap = values - loc[rows]
        z = invert_lower(lower) @ gap
        size = jnp.abs(lower) @ (1 + jnp.abs(z))
        slack = epsilon(z) ** 0.5 * size + 8 * epsilon(z) * jnp.abs(values)
        reached = jnp.all(jnp.abs(lower @ z - gap) <= slack)
        gain = factor @ basis.T
        given = Normal(
            (loc + gain @ z).at[rows].set(values),
            factor=(factor - gain @ basis).at[rows].set(0),
        )
        log_density, rank = _log_density(lower, z)
        return Conditioned(given, jnp.where(reached, log_density, -jnp.inf), rank)

    def germ_expansion(self) -> Expansion:
        return Expansion((HERMITE,) * self.scores, self.transform, self._coefficients)

    def _coefficients(self, indices: IndexSet) -> Float[Array, "terms state"]:
        loc, factor = self._affine
        linear = jnp.concatenate([loc[None], factor.T])[: len(indices)]
        return jnp.pad(linear, ((0, len(indices) - len(linear)), (0, 0)))


def _log_density(lower: Array, z: Array) -> tuple[Array, Array]:
    """The log density of `lower @ z` on its support, and the dimension of that."""
    pivots = jnp.diagonal(lower)
    rank = jnp.sum(pivots != 0, dtype=jnp.int32)
    volume = jnp.log(jnp.where(pivots == 0, 1, math.sqrt(2 * math.pi) * pivots)).sum()
    return -jnp.sum(z**2, axis=-1) / 2 - volume, rank


class Normal(AbstractNormal):
    """The normal law, held as `loc + factor @ z` with a standard normal germ `z`.

    Args:
        mean: A scalar or a vector. Gradients reach it as `loc`.
        cov: A variance, a vector of variances or a matrix, which may be singular.
            The germ has one variable for each of the state's.
        factor: In place of `cov`, an `(N, d)` matrix `A` for the covariance `A Aᵀ`
            and a germ of `d`.

    Example:
        ```python
        law = pmz.Normal([0, 1], [[1, 0.5], [0.5, 1]])
        assert jnp.allclose(law.condition(0, 2).mean(), jnp.array([2, 2]))
        ```
    """

    loc: Vector
    factor: Float[Array, "state germ"]

    def __init__(
        self, mean: Data, cov: Data | None = None, *, factor: Data | None = None
    ):
        if (cov is None) == (factor is None):
            raise ValueError("`Normal` needs exactly one of `cov` and `factor`.")
        dtype = float_dtype(mean, cov, factor)
        name, given = ("cov", cov) if factor is None else ("factor", factor)
        assert given is not None
        loc, spread = as_array("mean", mean, dtype), as_array(name, given, dtype)
        size = len(loc) if loc.ndim else len(spread) if spread.ndim else 1
        if factor is None:
            shapes = f"be a scalar or have shape ({size},) or ({size}, {size})"
            fits = spread.shape in ((), (size,), (size, size))
        else:
            shapes = f"have shape ({size}, d)"
            fits = (
                spread.ndim == 2 and len(spread) == size
            ) or spread.size == size == 1
        if loc.ndim > 1 or size == 0:
            raise ValueError(f"`mean` must be a vector, but has shape {loc.shape}.")
        if not fits:
            raise ValueError(
                f"`{name}` must {shapes} to match `mean`, but has shape {spread.shape}."
            )
        with jax.ensure_compile_time_eval():
            self.loc = jnp.broadcast_to(loc, (size,))
            if factor is not None:
                self.factor = jnp.atleast_2d(spread)
            else:
                check_size("entries of `cov`", size**2, MAX_TABLE, "Pass `factor=`.")
                self.factor = factor_of(
                    spread if spread.ndim else jnp.full(size, spread)
                )

    @property
    def _affine(self) -> tuple[Vector, Float[Array, "state germ"]]:
        return self.loc, self.factor

    def truncate(self, share: float) -> "Normal":
        """The law with the smallest germ that keeps `share` of the total variance.

        It keeps the leading principal components, so give the variables like units.
        The size of the germ depends on the values, which must be concrete.
        """
        factor = concrete(self.factor)
        if factor is None or concrete(share) is None:
            raise TypeError(
                "`truncate` needs a concrete covariance and `share`, because they set "
                "a shape. Call it outside `jit` and `grad`."
            )
        if not 0 < share <= 1:
            raise ValueError(f"`share` must lie in (0, 1], but is {share}.")
        vectors, values, _ = np.linalg.svd(factor.astype(float), full_matrices=False)
        totals = np.concatenate([[0], np.cumsum(values**2)])
        count = np.searchsorted(totals, share * totals[-1] * (1 - 1e-12))
        kept = vectors[:, :count] * values[:count]
        return Normal(self.loc, factor=kept.astype(factor.dtype))

    def _detail(self) -> str:
        return f", germ of {self.scores}"

    @compiled
    def _marginal(self, indices: tuple[int, ...]) -> "Normal":
        rows = np.array(indices)
        factor = self.factor[rows]
        if len(rows) < self.scores:
            factor, _ = orthonormalise(factor)
        return Normal(self.loc[rows], factor=factor)


class Dirac(AbstractNormal):
    """A state that is known. It costs no variable of a germ.

    Args:
        x: A scalar or a vector.
    """

    loc: Vector

    def __init__(self, x: Data):
        (self.loc,) = as_vectors(x=x)

    @property
    def _affine(self) -> tuple[Vector, Float[Array, "state germ"]]:
        return self.loc, jnp.zeros((*self.loc.shape, 0), self.loc.dtype)

    @property
    def scores(self) -> int:
        return 0

    @compiled
    def _marginal(self, indices: tuple[int, ...]) -> "Dirac":
        return Dirac(self.loc[np.array(indices)])
