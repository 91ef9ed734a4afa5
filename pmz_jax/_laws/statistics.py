"""Statistics of weighted nodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.functions import call
from .._base.inputs import Data
from .._base.linalg import centre, heaviest, invert_lower, orthonormalise, safe_divide
from .._base.transforms import checkpoint, in_blocks, split_rows
from .._polynomials.quadrature import (
    AbstractQuadrature,
    SparseGauss,
    TensorGauss,
    tensor_points,
)
from .expansion import Expansion

Points = Float[Array, "nodes state"]
Weights = Float[Array, " nodes"]

_SAMPLE = 2**14


def weighted_moments(
    f: Callable[[Array], Data], x: Points, weights: Weights
) -> tuple[Array, Array]:
    """The weighted mean and variance of `f` over the rows of `x`, in bounded memory."""
    reference = call("f", f, x.dtype, x[heaviest(weights)])
    # Sums of deviations lose less to round-off, and to negative weights.
    reference = jax.lax.stop_gradient(jnp.where(jnp.isfinite(reference), reference, 0))

    @checkpoint
    def add(total: Array, rows: Array) -> tuple[Array, None]:
        gaps = jax.vmap(lambda x: call("f", f, x.dtype, x))(x[rows]) - reference
        w = jnp.where(rows < len(x), weights[rows], 0)
        return total + jnp.tensordot(w, jnp.stack([gaps, gaps**2], 1), 1), None

    zeros = jnp.zeros((2, *reference.shape), x.dtype)
    sums, _ = jax.lax.scan(add, zeros, split_rows(len(x), reference.size + x.shape[1]))
    return reference + sums[0], jnp.maximum(sums[1] - sums[0] ** 2, 0)


def expectation(
    f: Callable[[Array], Data],
    rule: Callable[[int], tuple[Points, Weights]],
    expansion: Expansion | None,
) -> Array:
    """The mean of `f`, by Gauss quadrature where that beats quasi-random points."""
    germ = expansion and expansion.germ
    x, weights = rule(1 if germ == () else _SAMPLE)
    sampled, variance = weighted_moments(f, x, weights)
    if not expansion or not germ or not (rules := _gauss_pair(len(germ))):
        return sampled
    fine, coarse = (
        weighted_moments(f, expansion.evaluate(xi), w)[0]
        for xi, w in (r.rule(germ, x.dtype) for r in rules)
    )
    stderr = jnp.sqrt(jax.lax.stop_gradient(variance) / _SAMPLE)
    converged = jnp.abs(fine - coarse) <= stderr / 10
    return jnp.where(converged & (jnp.abs(fine - sampled) <= 4 * stderr), fine, sampled)


def _gauss_pair(dim: int) -> tuple[AbstractQuadrature, ...]:
    """The best affordable Gauss rule, and the one below it."""
    if dim <= 4:
        points = tensor_points(dim, _SAMPLE, 40)
        return TensorGauss(points), TensorGauss(points - 1)
    for exactness in range(15, 4, -2):
        if SparseGauss(exactness).count(dim) <= 4 * _SAMPLE:
            return SparseGauss(exactness), SparseGauss(exactness - 2)
    return ()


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


def wasserstein(
    x: Points, weights: Weights, other: Points, other_weights: Weights
) -> Float[Array, " state"]:
    """The Wasserstein-1 distance between two weighted samples, in each variable."""
    signed = jnp.concatenate([weights, -other_weights])

    def column(values: Array) -> Array:
        values, mass = jax.lax.sort((values, signed), num_keys=1, is_stable=False)
        return jnp.abs(jnp.cumsum(mass)[:-1]) @ jnp.diff(values)

    return jax.vmap(column, 1)(jnp.concatenate([x, other]))


def kernel_density(nodes: Points, weights: Weights, x: Points) -> Float[Array, " n"]:
    """A Gaussian kernel estimate with the nodes' covariance; NaN if singular."""
    dim = nodes.shape[1]
    if dim > 3:
        raise ValueError(
            f"This law has no density in closed form, and {dim} variables are too "
            "many for a kernel estimate. Take a `marginal` of up to three."
        )
    mean, gaps = centre(nodes, weights)
    lower, _ = orthonormalise(gaps.T * jnp.sqrt(jax.lax.stop_gradient(weights)))
    whiten = invert_lower(lower).T
    # A little under Scott's width, which blurs laws that are not normal.
    width = 0.8 * jnp.sum(weights**2) ** (1 / (dim + 4))
    # Drawing the nodes inward makes up for the variance that the kernel adds.
    centres = gaps @ whiten * (jnp.sqrt(1 - width**2) / width)

    def density(z: Array) -> Array:
        squares = sum((z[:, i, None] - centres[:, i]) ** 2 for i in range(dim))
        return jnp.exp(-squares / 2) @ weights

    volume = jnp.prod(np.sqrt(2 * np.pi).item() * width * jnp.diagonal(lower))
    values = in_blocks(density, (x - mean) @ whiten / width, len(nodes))
    return jnp.where(volume > 0, safe_divide(values, volume), jnp.nan)
