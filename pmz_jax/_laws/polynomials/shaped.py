"""The families with shape parameters, whose quantiles have no closed form."""

import abc
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special as special
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._core.derivatives import constant, with_derivatives_of
from ..._core.inputs import Numbers
from ..._core.numerics.linalg import clip
from .families import AbstractFamily

_CELLS = 8192
_REACH = 8.5  # The largest normal score in a table: a probability of 1e-17.


class _QuantileTable(NamedTuple):
    """The probability on either side of each of some `gaps` from the `mode`."""

    parameters: Array
    mode: Float[Array, ""]
    log_total: Float[Array, ""]
    gaps: Float[Array, " grid"]
    below: Float[Array, " grid"]
    above: Float[Array, " grid"]

    @property
    def y(self) -> Float[Array, " grid"]:
        return self.mode + self.gaps

    def scores(self) -> Float[Array, " grid"]:
        return _score(self.below, self.above)


def _score(below: Array, above: Array) -> Array:
    tail = special.ndtri(jnp.maximum(jnp.where(below < above, below, above), 1e-19))
    return jnp.where(below < above, tail, -tail)


class _Parabola(NamedTuple):
    """At `y + d` the normal score is `score + slope * (d + bend * d**2 / 2)`."""

    y: Array
    score: Array
    slope: Array
    bend: Array


class AbstractShapedFamily(AbstractFamily):
    """A family whose normal scores are tabulated along an unbounded coordinate `y`."""

    top: ClassVar[float]

    @abc.abstractmethod
    def _bound(self, y: Array) -> Array:
        """The variable, given the unbounded coordinate `y`."""

    @abc.abstractmethod
    def _log_mass(self, p: Array, mode: Array, gap: Array) -> Array:
        """The log density of `y` at `mode + gap`, up to a constant.

        `p` holds the parameters of the family. `gap` is apart from `mode` to keep its
        digits.
        """

    @abc.abstractmethod
    def _unbound(self, x: Array) -> Array:
        """The unbounded coordinate of the variable `x`: the inverse of `_bound`."""

    @abc.abstractmethod
    def _tails(self, p: Array, x: Array) -> tuple[Array, Array]:
        """The probabilities at or below `x` and above it, for the parameters `p`."""

    def from_score(self, z: Array) -> Array:
        table = self._table(z.dtype)
        z = clip(z, -_REACH, _REACH)
        near = self._near(table, jnp.searchsorted(constant(table).scores(), z))
        step = (z - near.score) / near.slope
        return self._bound(near.y + step - near.bend * step**2 / 2)

    def tails(self, x: Array) -> tuple[Array, Array]:
        interior = (x > 0) & (x < self.top)
        inner = jnp.where(interior, x, 0.5)
        table, y = self._table(x.dtype), self._unbound(inner)
        scores = constant(table).scores()
        ends = jnp.searchsorted(scores, jnp.array([-_REACH, _REACH], x.dtype))
        near = self._near(table, jnp.clip(jnp.searchsorted(table.y, y), *ends))
        z = near.score + near.slope * (y - near.y) * (1 + near.bend * (y - near.y) / 2)
        z = jnp.where((y > table.y[ends[0]]) & (y < table.y[ends[1]]), z, 0)
        below, above = self._tails(*jax.lax.stop_gradient((table.parameters, inner)))
        below = with_derivatives_of(below, special.ndtr(z))
        above = with_derivatives_of(above, special.ndtr(-z))
        return jnp.where(interior, below, x > 0), jnp.where(interior, above, x <= 0)

    def quantile(self, q: Array) -> Array:
        inner = jnp.where((q > 0) & (q < 1), q, 0.5)
        rough = self.from_score(special.ndtri(inner))
        # Newton's method supplies the last digits, and the table the derivatives,
        # which JAX's incomplete beta function lacks.
        family, x, target = jax.lax.stop_gradient((self, rough, inner))
        p = jnp.asarray(family.parameters, q.dtype)
        for _ in range(2):
            below, above = self._tails(p, x)
            gap = jnp.where(target < 0.5, below - target, (1 - target) - above)
            step = gap / jnp.exp(family.log_density(x))
            x = x - jnp.where(jnp.abs(step) < 1e-3 * x, step, 0)
        x = rough + jax.lax.stop_gradient(x - rough)
        return jnp.where(q == 0, 0, jnp.where(q == 1, self.top, x + 0 * q))

    def _table(self, dtype: DTypeLike) -> _QuantileTable:
        p = jnp.asarray(self.parameters, dtype)
        known = jax.lax.stop_gradient(p)
        mode = jnp.log(known[0]) - jnp.log(known[1:]).sum()
        spread = jnp.sqrt(jnp.sum(1 / known))
        # The table reaches twelve standard deviations, and 45 e-foldings of the slowest
        # exponential tail.
        reach = jnp.arcsinh(12 + 45 / (known.min() * spread))
        y = spread * jnp.sinh(reach * jnp.linspace(-1, 1, _CELLS + 1, dtype=dtype))
        log_mass = self._log_mass(p, mode, (y[1:] + y[:-1]) / 2)
        log_total = special.logsumexp(log_mass + jnp.log(jnp.diff(y)))
        mass = jnp.exp(log_mass - log_total) * jnp.diff(y)
        below, above = jnp.cumsum(mass)[:-1], jnp.cumsum(mass[::-1])[::-1][1:]
        return _QuantileTable(p, mode, log_total, y[1:-1], below, above)

    def _near(self, table: _QuantileTable, row: Array) -> _Parabola:
        """The normal score near a `row` of the table, to second order.

        Each coefficient is smooth in the parameters, which keeps second derivatives
        right.
        """
        gap, score = table.gaps[row], _score(table.below[row], table.above[row])
        log_mass = functools.partial(self._log_mass, table.parameters, table.mode)
        level, rise = jax.jvp(log_mass, (gap,), (jnp.ones_like(gap),))
        slope = jnp.exp(level - table.log_total + score**2 / 2) * math.sqrt(2 * math.pi)
        return _Parabola(table.mode + gap, score, slope, rise + score * slope)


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

    def _unbound(self, x: Array) -> Array:
        return jnp.log(x)

    def _tails(self, p: Array, x: Array) -> tuple[Array, Array]:
        return special.gammainc(p[0], x), special.gammaincc(p[0], x)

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

    def _unbound(self, x: Array) -> Array:
        return special.logit(x)

    def _tails(self, p: Array, x: Array) -> tuple[Array, Array]:
        return special.betainc(p[0], p[1], x), special.betainc(p[1], p[0], 1 - x)

    def log_density(self, x: Array) -> Array:
        from jax.scipy import stats  # Slow to import.

        return stats.beta.logpdf(x, *jnp.asarray(self.parameters, x.dtype))
