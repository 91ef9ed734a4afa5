"""Independent variables of any continuous law, held as tables of their quantiles."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.derivatives import constant, with_derivatives_of
from .._base.inputs import concrete
from .._base.numerics.linalg import clip, safe_divide
from .._base.transforms import compiled
from .._polynomials.families import HERMITE, Germ, Numbers
from .base import Points, Vector
from .expansion import Expansion
from .independent import AbstractIndependent

_REACH, _SPACING = 8, 1 / 64
SCORES = np.arange(-_REACH, _REACH + _SPACING, _SPACING)
"""The normal scores of a table. It holds probabilities down to 1e-15."""

WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


class Tabulated(AbstractIndependent):
    """What `as_law` makes of a distribution that has no built-in twin.

    Each variable is an increasing cubic spline of a normal score, through 1,025 of its
    quantiles from 1e-15 to 1 - 1e-15. Its expansion is in Hermite polynomials.

    Attributes:
        values: The quantiles of each variable.
        slopes: Their derivatives in the score.
        moments: How many of the first four moments exist.
    """

    values: Float[Array, "state scores"]
    slopes: Float[Array, "state scores"]
    moments: int = eqx.field(static=True)

    @classmethod
    def through(cls, values: Numbers, slopes: Numbers, dtype: np.dtype) -> Self:
        known = concrete(constant(values))
        with jax.ensure_compile_time_eval():
            tables = jnp.asarray(values, dtype), jnp.asarray(slopes, dtype)
        return cls(*tables, 4 if known is None else _count_moments(known))

    @property
    def dim(self) -> int:
        return self.values.shape[-2]

    @property
    def _germ(self) -> Germ:
        return (HERMITE,) * self.dim

    def germ_expansion(self) -> Expansion | None:
        return super().germ_expansion() if self.moments >= 2 else None

    @compiled
    def mean(self) -> Vector:
        median = self.values[:, len(SCORES) // 2]
        mean = median + (self.values - median[:, None]) @ WEIGHTS.astype(self.dtype)
        return mean if self.moments else mean * jnp.nan

    def _central(self, power: int, unit: Array | float = 1.0) -> Vector:
        gaps = (self.values - self.mean()[:, None]) / jnp.reshape(unit, (-1, 1))
        roots = (WEIGHTS ** (1 / power)).astype(self.dtype)  # Powers might overflow.
        found = jnp.sum((gaps * roots) ** power, axis=1)
        return found if self.moments >= power else jnp.full_like(found, jnp.inf)

    def _variance(self) -> Vector:
        return self._central(2)

    def _shape(self) -> Float[Array, "2 state"]:
        return jnp.stack([self._central(k, self.std()) for k in (3, 4)])

    def _series(self, degree: int) -> Float[Array, "degrees state"]:
        return hermite_series(self.values, degree)

    def _cubic(self, cell: Array, x: Array) -> Array:
        """Within each `cell` of each variable, at the fraction `x`."""
        columns = np.arange(self.dim)
        (a, b), (c, d) = (
            (table[columns, cell], table[columns, cell + 1])
            for table in (self.values, self.slopes * _SPACING)
        )
        return a + x * (c + x * (3 * (b - a) - 2 * c - d + x * (c + d - 2 * (b - a))))

    def _at_germ(self, xi: Float[Array, "nodes germ"]) -> Points:
        place = clip(xi, -_REACH, _REACH) / _SPACING
        start = jnp.minimum(jnp.floor(constant(place)), _REACH / _SPACING - 1)
        return self._cubic(start.astype(jnp.int32) + len(SCORES) // 2, place - start)

    def _to_germ(self, x: Points) -> tuple[Array, Array]:
        table, low, high = constant(
            (self.values, self.values[:, 0], self.values[:, -1])
        )
        inside = clip(x, low, high)
        cell = jax.vmap(jnp.searchsorted, (0, 1), 1)(table, constant(inside))
        cell = jnp.clip(cell - 1, 0, len(SCORES) - 2)

        def newton(share: Array) -> tuple[Array, Array]:
            value, slope = jax.jvp(
                lambda s: self._cubic(cell, s), (share,), (jnp.ones_like(share),)
            )
            return share - safe_divide(value - inside, slope), slope

        share = jnp.full_like(inside, 0.5)
        share = jax.lax.fori_loop(
            0, 6, lambda _, s: constant(jnp.clip(newton(s)[0], 0, 1)), share
        )
        share = with_derivatives_of(share, newton(share)[0])
        z, slope = (
            (cell - len(SCORES) // 2 + share) * _SPACING,
            newton(share)[1] / _SPACING,
        )
        held = (x == inside) & (slope > 0)
        # Forty standard deviations out, no float has any probability left.
        z = jnp.where(x < low, -40, jnp.where(x >= high, 40, z))
        return z, jnp.where(held, -jnp.log(jnp.where(held, slope, 1)), -jnp.inf)


def slopes_of(values: Numbers) -> Numbers:
    """Differences of fourth order, limited so that the spline never turns back."""
    xp = np if isinstance(values, np.ndarray) else jnp
    rises = xp.pad(xp.diff(values, axis=1), ((0, 0), (2, 2)), mode="edge") / _SPACING
    a, b, c, d = (rises[:, k : k + len(SCORES)] for k in range(4))
    return xp.clip((7 * (b + c) - a - d) / 12, 0, 3 * xp.minimum(b, c))


def hermite_series(
    values: Float[Array, "state scores"], degree: int
) -> Float[Array, "degrees state"]:
    """Of functions that are given at `SCORES`."""
    rule = (np.array(HERMITE.values(SCORES, degree)) * WEIGHTS).astype(values.dtype)
    median = values[:, len(SCORES) // 2]
    return (rule @ (values.T - median)).at[0].add(median)


def _count_moments(values: np.ndarray) -> int:
    """From the power at which the tails fall, between 5.5 and 6.5 deviations."""
    middle, orders = len(SCORES) // 2, []
    for sign in (-1, 1):
        near, far = (
            np.abs(values[:, middle + sign * round(z / _SPACING)] - values[:, middle])
            for z in (5.5, 6.5)
        )
        growth = np.log(np.maximum(far / np.maximum(near, 1e-300), 1.001)).max()
        orders.append(6.158 / growth)  # The logarithm of the ratio of the two tails.
    return int(min(min(orders) - 0.02, 4))
