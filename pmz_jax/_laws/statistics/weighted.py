"""Statistics of weighted nodes."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.derivatives import with_derivatives_of
from ..._core.numerics.blocks import in_blocks
from ..._core.numerics.linalg import (
    centre,
    invert_lower,
    orthonormalise,
    safe_divide,
    total,
)

Points = Float[Array, "nodes state"]
Weights = Float[Array, " nodes"]

TailFunction: TypeAlias = Callable[[Points], tuple[Points, Points]]
"""The probabilities at or below each entry of some points, and above it."""


def weighted_quantile(
    x: Points, weights: Weights, q: Float[Array, " levels"]
) -> Float[Array, "levels state"]:
    """Quantiles of each column: the least value with a share `q` at or below it.

    Where `q` falls on a jump, the two neighbours are averaged, as for a median.
    """

    def column(values: Array) -> Array:
        order = jnp.argsort(values)
        below = jnp.cumsum(weights[order])
        below = below / below[-1]
        slack = 4 * jnp.finfo(x.dtype).eps
        first = jnp.searchsorted(below, jnp.maximum(q - slack, 1e-30))
        last = jnp.searchsorted(below, jnp.minimum(q + slack, 1))
        return (values[order[first]] + values[order[last]]) / 2 + 0 * q

    return in_blocks(jax.vmap(column), x.T, len(x)).T


def weighted_tails(nodes: Points, weights: Weights) -> TailFunction:
    """The steps of the nodes' distribution, with the slopes of a smoothed one."""
    order = jnp.argsort(nodes.T)
    values, mass = jnp.take_along_axis(nodes.T, order, 1), weights[order]
    below = jnp.pad(jnp.cumsum(mass, 1), ((0, 0), (1, 0)))
    above = jnp.pad(jax.lax.cumsum(mass, 1, reverse=True), ((0, 0), (0, 1)))
    stride = max(1, len(nodes) // 512)

    def column(
        x: Array, values: Array, below: Array, above: Array
    ) -> tuple[Array, Array]:
        row = jnp.searchsorted(values, x, side="right")
        smooth = jnp.interp(x, values[::stride], below[1::stride])
        low, high = below[row] / below[-1], above[row] / above[0]
        return with_derivatives_of(low, smooth), with_derivatives_of(high, -smooth)

    return lambda x: jax.vmap(column, (1, 0, 0, 0), 1)(x, values, below, above)


def invert_tails(tails: TailFunction, q: Array, low: Points, high: Points) -> Points:
    """The least `x` between the bounds with a probability `q` at or below it."""
    low, high = (jnp.where(jnp.isfinite(high - low), end, 0) for end in (low, high))

    def excess(x: Points) -> Points:
        below, above = tails(x)
        return jnp.where(q <= 0.5, below - q, (1 - q) - above)

    def halve(_: int, ends: tuple[Points, Points]) -> tuple[Points, Points]:
        middle = (ends[0] + ends[1]) / 2
        reached = jax.lax.stop_gradient(excess(middle)) >= 0
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    x = jnp.where(
        excess(low) >= 0, low, jax.lax.fori_loop(0, 64, halve, (low, high))[1]
    )
    _, slope = jax.lax.stop_gradient(jax.jvp(excess, (x,), (jnp.ones_like(x),)))
    # Each Newton step of zero length makes one more order of derivative right.
    for _ in range(3):
        step = safe_divide(excess(x), slope)
        x = x - (step - jax.lax.stop_gradient(step))
    return x


def kernel_density(nodes: Points, weights: Weights, x: Points) -> Float[Array, " n"]:
    """A Gaussian kernel estimate with the nodes' covariance; NaN if singular.

    Kernels are narrower where the nodes crowd, as in a sharp mode or at an edge.
    """
    dim = nodes.shape[1]
    if dim > 3:
        raise ValueError(
            f"This law has no density in closed form, and {dim} variables are too "
            "many for a kernel estimate. Take a `marginal` of up to three."
        )
    mean, gaps = centre(nodes, weights)
    lower, _ = orthonormalise(gaps.T * jnp.sqrt(jax.lax.stop_gradient(weights)))
    whiten = invert_lower(lower).T
    widths = _kernel_widths(*jax.lax.stop_gradient((gaps @ whiten, weights)))
    # Drawing the nodes inward makes up for the variance that the kernel adds.
    centres = gaps @ whiten * jnp.sqrt(1 - widths**2)[:, None]

    def density(z: Array) -> Array:
        return jnp.exp(-_squared_distances(z, centres) / (2 * widths**2)) @ (
            weights / widths**dim
        )

    volume = jnp.prod(np.sqrt(2 * np.pi).item() * jnp.diagonal(lower))
    values = in_blocks(density, (x - mean) @ whiten, len(nodes))
    return jnp.where(volume > 0, safe_divide(values, volume), jnp.nan)


def _squared_distances(a: Points, b: Points) -> Float[Array, "a b"]:
    return total((a[:, i, None] - b[:, i]) ** 2 for i in range(a.shape[1]))


def _kernel_widths(z: Points, weights: Weights) -> Weights:
    """The usual width, less where whitened nodes are denser than normal."""
    dim, count = z.shape[1], 4096
    # This is a little under Scott's width, which blurs laws that are not normal.
    usual = 0.8 * jnp.sum(weights**2) ** (1 / (dim + 4))
    # The levels are random, since a regular choice among Sobol points is not
    # representative.
    levels = jnp.asarray(np.random.default_rng(0).random(count), z.dtype)
    sample = z[jnp.searchsorted(jnp.cumsum(weights), levels)]
    probes = sample[:512]
    # This is the share of a standard normal law within 0.6 usual widths of its centre.
    ball = (2, math.pi, 4 * math.pi / 3)[dim - 1] * (0.6 * usual) ** dim
    share = jnp.clip(ball / (2 * math.pi) ** (dim / 2), 16 / count, 0.5)
    distances = jnp.sort(_squared_distances(probes, sample), axis=1)
    radii = jnp.sqrt(distances[:, (share * count).astype(int)])
    # The cubic term restores the usual width for a law that is nearly normal, despite
    # the sampling error of its radii. Copies of one node have no radius, and keep the
    # usual width.
    ratios = radii / (0.6 * usual)
    widths = usual * jnp.where(radii > 0, jnp.minimum(ratios + 2 * ratios**3, 1), 1)
    nearest = in_blocks(
        lambda z: _squared_distances(z, probes).argmin(1), z, len(probes)
    )
    return widths[nearest]
