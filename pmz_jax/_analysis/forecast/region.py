"""The starts that a forecast covers, as the image of a unit cube."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special as special
from jaxtyping import Array, Float

from ..._base.derivatives import constant
from ..._base.inputs import namespace
from ..._base.numerics.linalg import cholesky, invert_lower, total
from ..._laws.base import AbstractLaw
from ..._laws.statistics.weighted import invert_tails


class Region(eqx.Module):
    """Starts are `centre + lower @ v`, with `v` between `low` and `high`.

    With a `knee`, the cube is even in `log(v - low + knee)`, which suits a skewed law.
    """

    centre: Float[Array, " m"]
    lower: Float[Array, "m m"]
    whiten: Float[Array, "m m"]
    low: Float[Array, " m"]
    high: Float[Array, " m"]
    knee: Float[Array, " m"] | None

    @classmethod
    def of(cls, law: AbstractLaw, reach: float, skewed: bool) -> "Region":
        """Correlated variables are whitened, unless their support ends within reach."""
        law = constant(law)
        mean, std = law.mean(), law.std()
        first = law.quantile(jnp.array([special.ndtr(-reach), 1e-3, 0.5], mean.dtype))
        # The upper tail is read off the law's reflection, since one less it rounds to
        # one.
        tails = law.tail_function()
        top = invert_tails(
            lambda x: (tails(-x)[1], tails(-x)[0]),
            jnp.asarray(special.ndtr(-reach), mean.dtype),
            -(mean + reach * std)[None],
            -mean[None],
        )[0]
        low = jnp.maximum((first[0] - mean) / std, -reach)
        high = (-top - mean) / std
        # Inside the support, where a density may vanish.
        low, high = (
            jnp.where(
                jnp.abs(end) < 0.999 * reach,
                end - 1e-5 * jnp.sign(end),
                jnp.sign(end) * reach,
            )
            for end in (low, high)
        )
        # A light tail is no end of the support.
        ends = (law.quantile(jnp.array([0, 1], mean.dtype)) - mean) / std
        low, high = (
            jnp.where(ends[0] < -reach, -reach, low),
            jnp.where(ends[1] > reach, reach, high),
        )
        free = jnp.all(high - low > 1.9 * reach)
        lower = cholesky(jnp.where(free, law.cov(), jnp.diag(std**2)))
        knee = None
        if skewed:
            near = (first[1] - first[0] + 0.01 * (first[2] - first[0])) / std
            knee = jnp.where(law.skewness() > 1, near, 10 * (high - low))
        return cls(mean, lower, invert_lower(lower), low, high, knee)

    def to_cube(self, y: Float[Array, "batch m"]) -> Float[Array, "batch m"]:
        gaps = y - self.centre
        v = total(gaps[:, j, None] * self.whiten[:, j] for j in range(len(self.centre)))
        if self.knee is None:
            return (v - self.low) * (2 / (self.high - self.low)) - 1
        ratio = (v - self.low) / self.knee
        log = jnp.where(ratio < 0, ratio, jnp.log1p(jnp.maximum(ratio, 0)))
        return log * (2 / jnp.log1p((self.high - self.low) / self.knee)) - 1

    def from_cube(self, u: Float[Array, "batch m"]) -> Float[Array, "batch m"]:
        xp = namespace(self, u)
        own = jax.tree.map(xp.asarray, self)
        share, width = (u + 1) / 2, own.high - own.low
        v = share * width
        if own.knee is not None:
            v = own.knee * xp.expm1(share * xp.log1p(width / own.knee))
        return own.centre + (own.low + v) @ own.lower.T
