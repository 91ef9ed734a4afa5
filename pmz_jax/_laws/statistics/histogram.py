"""Quantiles and distances of one variable from a fine histogram.

On a CPU that is thirty times faster than sorting, and it is smooth in the nodes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float

from ..._base.derivatives import constant, with_derivatives_of
from ..._base.inputs import namespace
from ..._base.numerics.linalg import centre, clip, epsilon, safe_divide, safe_sqrt
from ..._polynomials.families import Numbers

Values = Float[Array, " nodes"]

_BINS = 4096
_REACH = 7.0  # The largest normal score in a table of quantiles.


class _Grid(NamedTuple):
    """Bins that are even near `mean`, and widen in proportion to the distance."""

    mean: Float[Array, ""]
    unit: Float[Array, ""]
    low: Float[Array, ""]
    width: Float[Array, ""]
    bins: int

    @classmethod
    def over(
        cls, mean: Array, std: Array, x: Values, used: Array, bins: int = _BINS
    ) -> "_Grid":
        unit = jnp.where(std > 0, std / 2, 1)
        place = _arcsinh(jnp.where(used, x - mean, 0) / unit)
        width = jnp.maximum(jnp.ptp(place), 1e-30) / (bins - 3)
        mean, unit, low, width = constant((mean, unit, place.min() - width, width))
        return cls(mean, unit, low, width, bins)

    def gaps(self) -> Float[Array, " bins"]:
        """From `mean` to the middle of each bin."""
        place = self.low + self.width * jnp.arange(self.bins, dtype=self.low.dtype)
        return self.unit * jnp.sinh(place)

    def masses(self, x: Values, weights: Values) -> Float[Array, " bins"]:
        """Each node is shared between the two nearest bins."""
        place = (_arcsinh((x - self.mean) / self.unit) - self.low) / self.width
        place = clip(place, 0, self.bins - 1)
        left = jnp.minimum(
            jax.lax.stop_gradient(place).astype(jnp.int32), self.bins - 2
        )
        share = place - left
        parts = weights[:, None] * jnp.stack([1 - share, share], 1)
        own, passed = jax.ops.segment_sum(parts, left, self.bins).T
        return own + jnp.pad(passed[:-1], (1, 0))


def _arcsinh(x: Array) -> Array:
    """To an absolute error of round-off, in a third of the time of XLA's."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    size = jnp.minimum(sign * x, 1e18)  # Its square must not overflow.
    return sign * jnp.log(size + jnp.sqrt(1 + size * size))


def mean_and_std(x: Values, weights: Values) -> tuple[Array, Array]:
    mean, gaps = centre(x[:, None], weights)
    size = jax.lax.stop_gradient(jnp.abs(gaps).max())  # Squares might underflow.
    return mean[0], size * safe_sqrt(weights @ safe_divide(gaps[:, 0], size) ** 2)


def table_scores(intervals: int) -> Float[np.ndarray, " scores"]:
    """The normal scores of a table of quantiles, closest where most mass is."""
    return 0.8 * np.sinh(np.arcsinh(_REACH / 0.8) * np.linspace(-1, 1, intervals + 1))


def quantile_table(
    x: Values, weights: Values, intervals: int, bins: int = _BINS
) -> Float[Array, " scores"]:
    """The quantiles at `table_scores`, less the mean.

    Past the last four nodes on either side they continue like a normal tail. A quantile
    moves as the nodes near it do on average, since the slope of so fine a histogram is
    mostly noise.
    """
    z = jnp.asarray(table_scores(intervals), x.dtype)
    mean, std = mean_and_std(x, weights)

    def lower_half(sign: Array) -> Array:
        own, shares = constant((sign * x, weights))
        grid, wide = (
            _Grid.over(sign * mean, std, own, weights > 0, n)
            for n in (bins, max(bins // 16, 128))
        )
        mass = grid.masses(own, weights)
        extreme = shares[jnp.argmin(jnp.where(weights > 0, own, jnp.inf))]
        edge = special.ndtri(jnp.clip(4 * extreme, 1e-12, 0.02))
        levels = special.ndtr(jnp.append(jnp.maximum(z, edge), edge + 0.5))
        values = jnp.interp(levels, jnp.cumsum(mass) - mass / 2, grid.gaps())
        moved, near = (
            continued_interp(constant(values), wide.gaps(), wide.masses(own, w))
            for w in (shares * (sign * x - own), shares)
        )
        values = with_derivatives_of(values, values + safe_divide(moved, near))
        return values[:-1] + 2 * (values[-1] - values[0]) * jnp.minimum(z - edge, 0)

    low, high = jax.vmap(lower_half)(jnp.array([1, -1], x.dtype))
    return jnp.where(z <= 0, low, -high[::-1]) + (constant(mean) - mean)


def distance(
    x: Values, weights: Values, true: Values, true_weights: Values
) -> tuple[Array, Array]:
    """The Wasserstein-1 distance, and `√n` times that of `n` draws from `true`."""
    used = jnp.concatenate([weights, true_weights]) > 0
    grid = _Grid.over(
        *mean_and_std(true, true_weights), jnp.concatenate([x, true]), used
    )
    own, below = (
        jnp.cumsum(grid.masses(*pair))[:-1]
        for pair in ((x, weights), (true, true_weights))
    )
    widths = jnp.diff(grid.gaps())
    spread = safe_sqrt(below * (below[-1] - below)) @ widths
    return jnp.abs(own - below) @ widths, math.sqrt(2 / math.pi) * spread


def continued_interp(x: Array, xs: Array, ys: Array) -> Array:
    """`jnp.interp` at any scale, continued along the first and last pieces."""
    right = jnp.searchsorted(xs, x, side="right", method="scan_unrolled")
    right = jnp.clip(right, 1, len(xs) - 1)
    share = safe_divide(x - xs[right - 1], xs[right] - xs[right - 1])
    return ys[right - 1] + share * (ys[right] - ys[right - 1])


def error_scale(means: Numbers, stds: Numbers) -> Numbers:
    """The standard deviations, but no less than what solving and rounding resolve.

    Both arguments have the times along their first axis.
    """
    xp = namespace(means, stds)
    means, stds = xp.asarray(means), xp.asarray(stds)
    size, motion = xp.abs(means), xp.ptp(means, axis=0)
    floor = 100 * epsilon(size) * size + 1e-3 * xp.minimum(size, motion)
    # A variable with no spread at all is judged by how far it moves.
    return xp.maximum(
        stds, xp.where(stds > 4 * epsilon(size) * size, floor, floor + 0.05 * motion)
    )
