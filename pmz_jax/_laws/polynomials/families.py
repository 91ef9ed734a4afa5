"""The univariate laws that a germ is made of, with their orthonormal polynomials."""

import abc
import math
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._compat.lapack import eigh
from ..._core.inputs import Numbers, concrete
from ..._core.numerics.linalg import clip


class AbstractFamily(eqx.Module):
    """One variable of a germ.

    Known parameters are static, in `fixed`, so that an optimiser sees only the
    coefficients of an expansion. Traced ones are the leaf `traced`.
    """

    fixed: tuple[float, ...] = eqx.field(static=True, default=())
    traced: Float[Array, " parameters"] | None = None

    name: ClassVar[str]
    symmetric: ClassVar[bool] = False
    gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def _recurrence(self, n: Numbers) -> tuple[Numbers, Numbers]:
        """The entries `a[n - 1]` and `b[n - 1]` of `recurrence`, for each `n`."""

    @abc.abstractmethod
    def from_score(self, z: Array) -> Array:
        """The increasing map that turns a standard normal `z` into this variable."""

    @abc.abstractmethod
    def quantile(self, q: Array) -> Array:
        """The values that have a probability `q` at or below them."""

    @abc.abstractmethod
    def tails(self, x: Array) -> tuple[Array, Array]:
        """The probabilities at or below `x` and above it, each accurate when small."""

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """The logarithm of the density at `x`."""

    @property
    def parameters(self) -> Numbers:
        return np.array(self.fixed) if self.traced is None else self.traced

    @property
    def _namespace(self) -> ModuleType:
        return np if self.traced is None else jnp

    def frozen(self) -> Self:
        """The same family, with its parameters static if they are known."""
        known = None if self.traced is None else concrete(self.traced)
        return self if known is None else type(self)(tuple(known.tolist()))

    def recurrence(self, size: int) -> tuple[Numbers, Numbers]:
        """`a` and `b` in `x H[n] = b[n] H[n + 1] + a[n] H[n] + b[n - 1] H[n - 1]`."""
        n = self._namespace.arange(1, size + 1, dtype=self.parameters.dtype)
        return self._recurrence(n)

    def values(self, x: Numbers, degree: int) -> list[Numbers]:
        """The polynomials of degree 0 to `degree` at `x`."""
        a, b = (c.astype(x.dtype) for c in self.recurrence(degree + 1))
        out = [0 * x + 1]
        for n in range(degree):
            older = b[n - 1] * out[n - 1] if n else 0
            out.append(((x - a[n]) * out[n] - older) / b[n])
        return out

    def gauss(self, points: int) -> tuple[Numbers, Numbers]:
        """The nodes and weights of the Gauss rule, from the recurrence."""
        xp = self._namespace
        a, b = self.recurrence(points)
        off = xp.diag(b[:-1], 1)
        jacobi: Any = xp.diag(a) + off + off.T
        nodes = np.linalg.eigvalsh(jacobi) if xp is np else eigh(jacobi)[0]
        if self.symmetric:
            nodes = (nodes - nodes[::-1]) / 2
        if self.traced is None:
            return nodes, 1 / np.sum(np.square(self.values(nodes, points - 1)), axis=0)

        def advance(
            carry: tuple[Array, Array], abb: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            older, h = carry
            newer = (jnp.subtract(nodes, abb[0]) * h - abb[2] * older) / abb[1]
            # Far nodes would overflow float32, and have no weight anyway.
            return (h, jnp.clip(newer, -1e15, 1e15)), h**2

        nodes = jnp.asarray(nodes)
        rows = (jnp.asarray(a), jnp.asarray(b), jnp.roll(b, 1))
        _, squares = jax.lax.scan(advance, (0 * nodes, 0 * nodes + 1), rows)
        return nodes, 1 / squares.sum(0)

    def derivatives(self, degree: int, dtype: DTypeLike) -> Float[Array, "n k"]:
        """The matrix with `H[n]' = sum(D[n, k] H[k] for k in range(n))`."""
        nodes, weights = (jnp.asarray(x, dtype) for x in self.gauss(degree + 1))
        values, slopes = jax.jvp(
            lambda x: jnp.stack(self.values(x, degree)),
            (nodes,),
            (jnp.ones_like(nodes),),
        )
        return jnp.tril((slopes * weights) @ values.T, -1)


class Hermite(AbstractFamily):
    """The standard normal law."""

    name: ClassVar[str] = "hermite"
    symmetric: ClassVar[bool] = True
    gaussian: ClassVar[bool] = True

    def _recurrence(self, n: Numbers) -> tuple[Numbers, Numbers]:
        return 0 * n, n**0.5

    def from_score(self, z: Array) -> Array:
        return z

    def quantile(self, q: Array) -> Array:
        return special.ndtri(q)

    def tails(self, x: Array) -> tuple[Array, Array]:
        return special.ndtr(x), special.ndtr(-x)

    def log_density(self, x: Array) -> Array:
        return -(x**2 + math.log(2 * math.pi)) / 2


class Legendre(AbstractFamily):
    """The uniform law on (-1, 1)."""

    name: ClassVar[str] = "legendre"
    symmetric: ClassVar[bool] = True

    def _recurrence(self, n: Numbers) -> tuple[Numbers, Numbers]:
        return 0 * n, n / (4 * n**2 - 1) ** 0.5

    def from_score(self, z: Array) -> Array:
        return special.erf(z * 0.5**0.5)

    def quantile(self, q: Array) -> Array:
        return 2 * q - 1

    def tails(self, x: Array) -> tuple[Array, Array]:
        return clip((1 + x) / 2, 0, 1), clip((1 - x) / 2, 0, 1)

    def log_density(self, x: Array) -> Array:
        inside = jnp.abs(x) <= 1 + 4 * jnp.finfo(x.dtype).eps
        return jnp.where(inside, jnp.full_like(x, -np.log(2)), -jnp.inf)


Germ = tuple[AbstractFamily, ...]
HERMITE = Hermite()
LEGENDRE = Legendre()


def is_gaussian(germ: Germ) -> bool:
    return all(family.gaussian for family in germ)


def from_scores(germ: Germ, z: Float[Array, "n germ"]) -> Float[Array, "n germ"]:
    """Turn independent standard normal scores into values of the germ."""
    if is_gaussian(germ):
        return z
    return jnp.stack([family.from_score(z[:, i]) for i, family in enumerate(germ)], 1)
