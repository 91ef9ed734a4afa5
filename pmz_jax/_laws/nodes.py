"""Nodes of a law, placed for a regression on some function of the state."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compat.lapack import solve
from .._core.numerics.linalg import centre, orthonormalise, safe_divide
from .base import AbstractLaw, Nodes, Vector, representative_nodes
from .polynomials.quadrature import TensorGauss, tensor_points
from .polynomials.sobol import sobol_scores

Observe = Callable[[Vector], Float[Array, " m"]]

_MAX_DIRECTIONS = 16


class NodeRequest(NamedTuple):
    """The Sobol nodes that a regression needs, and the Gauss points that would do."""

    size: int
    gauss_points: int | None = None


def regression_nodes(law: AbstractLaw, observe: Observe, request: NodeRequest) -> Nodes:
    """About `size` nodes for each component, all with positive weights.

    They are a tensor Gauss rule if one of at least `gauss_points` fits. Otherwise
    they are Sobol points, each with an antithetic partner, reflected about the
    directions in which `observe` changes. What is linear in the other directions then
    cancels, so a linear Gaussian problem comes out exact in any basis.
    """

    size, gauss_points = request

    def nodes(part: AbstractLaw) -> Nodes:
        expansion = part.germ_expansion()
        if expansion is None or not (germ := expansion.germ):
            return representative_nodes(part, size if expansion is None else 1)
        points = tensor_points(len(germ), 2 * size, max(24, gauss_points or 0))
        if gauss_points is not None and points >= gauss_points:
            xi, weights = TensorGauss(points).rule(germ, part.dtype)
            return expansion.evaluate(xi), weights
        origin = jnp.zeros(len(germ), part.dtype)
        slopes = jax.jacrev(lambda z: observe(part.transform(z[None])[0]))(origin)
        _, basis = orthonormalise(jnp.nan_to_num(slopes, posinf=0, neginf=0))
        if len(basis) >= len(germ):  # The antithetic points would be copies.
            return representative_nodes(part, size)
        z = sobol_scores(size // 2, len(germ), part.dtype)
        z = jnp.concatenate([z, 2 * (z @ basis.T) @ basis - z])
        return part.transform(z), jnp.full(len(z), 1 / len(z), z.dtype)

    shares, parts = law.mixture_parts()
    xs, weights = zip(*map(nodes, parts), strict=True)
    weights = [shares[k] * w for k, w in enumerate(weights)]
    return jnp.concatenate(xs), jnp.concatenate(weights)


def tail_nodes(
    law: AbstractLaw,
    size: int,
    reach: float,
    key: PRNGKeyArray | None,
    observe: Observe,
) -> Nodes:
    """`size` weighted nodes that reach far out in every entry of `observe`.

    A quarter follow the law. The rest form a group for each direction of the germ
    along which an entry grows: even along it out to `reach`, and in antithetic pairs
    across it. Weights are the law's density over that of all groups together.
    """
    z = sobol_scores(1024, law.scores, law.dtype)
    _, gaps = centre(
        jax.vmap(observe)(law.transform(z)), jnp.full(1024, 2.0**-10, z.dtype)
    )
    count = min(gaps.shape[1], _MAX_DIRECTIONS)
    gaps = gaps[:, np.linspace(0, gaps.shape[1] - 1, count).round().astype(int)]
    gram = z.T @ z + 1e-3 * jnp.eye(law.scores, dtype=z.dtype)
    slopes = solve(gram, z.T @ gaps).T
    directions = jax.vmap(lambda row: orthonormalise(row[None])[1][0])(slopes)
    # A variable that starts fixed has no direction, so it takes an axis of the germ.
    axes = np.arange(count)[:, None] % law.scores == np.arange(law.scores)
    directions = jnp.where(directions.any(1, keepdims=True), directions, axes)

    pairs = 3 * size // (8 * count)
    bulk = size - 2 * pairs * count
    points = sobol_scores(max(bulk, pairs * count), 1 + law.scores, law.dtype, key)
    groups = points[: pairs * count].reshape(count, pairs, 1 + law.scores)
    along = reach * special.erf(groups[..., :1] * 0.5**0.5) * directions[:, None]
    across = groups[..., 1:]
    across = across - across @ directions[:, :, None] * directions[:, None]
    paired = jnp.concatenate([along + across, along - across])
    z = jnp.concatenate([points[-bulk:, 1:], paired.reshape(-1, law.scores)])

    s = z @ directions.T
    # This is the even density over the normal one. The cap keeps it finite in float32.
    ratio = jnp.exp(jnp.minimum(s**2 / 2, 70)) * ((2 * np.pi) ** 0.5 / (2 * reach))
    ratio = jnp.where(jnp.abs(s) <= reach * (1 + 1e-5), ratio, 0)
    weights = safe_divide(law.score_weights(z), bulk + 2 * pairs * ratio.sum(1))
    return law.transform(z), weights / weights.sum()
