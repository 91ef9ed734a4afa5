"""The families with shape parameters, whose quantiles have no closed form."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special as special
from jax.typing import DTypeLike
from jaxtyping import Array

from .families import AbstractFamily, Numbers

_CELLS = 8192


class AbstractShapedFamily(AbstractFamily):
    """Its normal scores are tabulated along an unbounded coordinate `y`."""

    top: ClassVar[float]

    @abc.abstractmethod
    def _bound(self, y: Array) -> Array:
        """The variable, given the unbounded coordinate."""

    @abc.abstractmethod
    def _log_mass(self, p: Array, mode: Array, gap: Array) -> Array:
        """The log density of `y` at `mode + gap`, up to a constant."""

    @abc.abstractmethod
    def _cdf(self, p: Array, x: Array) -> Array: ...

    def from_score(self, z: Array) -> Array:
        return self._bound(jnp.interp(z, *self._score_table(z.dtype)))

    def quantile(self, q: Array) -> Array:
        inner = jnp.where((q > 0) & (q < 1), q, 0.5)
        rough = self.from_score(special.ndtri(inner))
        # Newton's method supplies the last digits, and the table the derivatives,
        # which JAX's incomplete beta function lacks.
        family, x, target = jax.lax.stop_gradient((self, rough, inner))
        p = jnp.asarray(family.parameters, q.dtype)
        for _ in range(2):
            step = (self._cdf(p, x) - target) / jnp.exp(family.log_density(x))
            x = x - jnp.where(jnp.abs(step) < 1e-3 * x, step, 0)
        x = rough + jax.lax.stop_gradient(x - rough)
        return jnp.where(q == 0, 0, jnp.where(q == 1, self.top, x + 0 * q))

    def _score_table(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Normal scores along a grid of the unbounded coordinate."""
        p = jnp.asarray(self.parameters, dtype)
        known = jax.lax.stop_gradient(p)
        mode = jnp.log(known[0]) - jnp.log(known[1:]).sum()
        spread = jnp.sqrt(jnp.sum(1 / known))
        # Twelve standard deviations, and 45 e-foldings of the slowest exponential tail.
        reach = jnp.arcsinh(12 + 45 / (known.min() * spread))
        y = spread * jnp.sinh(reach * jnp.linspace(-1, 1, _CELLS + 1, dtype=dtype))
        log_mass = self._log_mass(p, mode, (y[1:] + y[:-1]) / 2)
        mass = jnp.exp(log_mass - log_mass.max()) * jnp.diff(y)
        mass = mass / mass.sum()
        below, above = jnp.cumsum(mass)[:-1], jnp.cumsum(mass[::-1])[::-1][1:]
        tail = special.ndtri(jnp.clip(jnp.minimum(below, above), 1e-19, 0.6))
        return jnp.where(below < above, tail, -tail), mode + y[1:-1]


class Laguerre(AbstractShapedFamily):
    """The gamma law of unit scale, with one parameter. `y` is its logarithm."""

    name: ClassVar[str] = "laguerre"
    top: ClassVar[float] = math.inf

    def _recurrence(self, n: Numbers) -> tuple[Numbers, Numbers]:
        (k,) = self.parameters
        return 2 * (n - 1) + k, (n * (n - 1 + k)) ** 0.5

    def _bound(self, y: Array) -> Array:
        return jnp.exp(y)

    def _log_mass(self, p: Array, mode: Array, gap: Array) -> Array:
        # The cap keeps the exponential finite where there is no mass anyway.
        rise = jnp.expm1(jnp.minimum(gap, 30))
        return p[0] * gap - jax.lax.stop_gradient(p[0]) * rise

    def _cdf(self, p: Array, x: Array) -> Array:
        return special.gammainc(p[0], x)

    def log_density(self, x: Array) -> Array:
        from jax.scipy import stats  # Slow to import.

        return stats.gamma.logpdf(x, *jnp.asarray(self.parameters, x.dtype))


class Jacobi(AbstractShapedFamily):
    """The beta law on (0, 1), with two parameters. `y` is its logit."""

    name: ClassVar[str] = "jacobi"
    top: ClassVar[float] = 1.0

    def _recurrence(self, n: Numbers) -> tuple[Numbers, Numbers]:
        xp, (p, q) = self._namespace, self.parameters
        # The general formulas are 0/0 in their first entry for some p and q.
        first, s = n == 1, 2 * n + p + q - 2
        a = 0.5 + (p - q) * (p + q - 2) / xp.where(first, 1, 2 * s * (s - 2))
        ratio = xp.where(first, 1, (n + p + q - 2) / xp.where(first, 1, s - 1))
        b = xp.sqrt(n * (n + p - 1) * (n + q - 1) * ratio / (s + 1)) / s
        return xp.where(first, p / (p + q), a), b

    def _bound(self, y: Array) -> Array:
        return jax.nn.sigmoid(y)

    def _log_mass(self, p: Array, mode: Array, gap: Array) -> Array:
        y = mode + gap
        return -p[0] * jax.nn.softplus(-y) - p[1] * jax.nn.softplus(y)

    def _cdf(self, p: Array, x: Array) -> Array:
        return special.betainc(p[0], p[1], x)

    def log_density(self, x: Array) -> Array:
        from jax.scipy import stats  # Slow to import.

        return stats.beta.logpdf(x, *jnp.asarray(self.parameters, x.dtype))
