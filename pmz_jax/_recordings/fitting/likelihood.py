"""Maximising the likelihood of counts in cells."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compat.lapack import eigh
from ..._core.derivatives import constant, with_derivatives_of
from ..._core.numerics.linalg import epsilon, safe_divide, safe_sqrt

Point = Float[Array, " size"]


def maximise_likelihood(
    logs: Callable[[Point], Float[Array, " cells"]],
    counts: Float[Array, " cells"],
    expected: Callable[[Array], Array],
    prior: Float[Array, "size size"],
    steps: int,
) -> Point:
    """Minimise `x @ prior @ x / 2 - counts @ logs(x)` by Fisher scoring, from zero.

    `logs` are log probabilities, and `expected(logs)` the counts that they predict. The
    derivatives are those of the optimum, with the information in place of the Hessian.
    """

    def scoring(x: Point) -> Point:
        slopes, values = jax.jacfwd(lambda x: (logs(x),) * 2, has_aux=True)(x)
        information = constant((slopes.T * expected(values)) @ slopes + prior)
        units = safe_divide(1, safe_sqrt(jnp.diagonal(information)))
        sizes, axes = eigh(units[:, None] * information * units)
        gradient = axes.T @ (units * (counts @ slopes - prior @ x))
        return units * (axes @ (gradient / jnp.maximum(sizes, 32 * epsilon(x))))

    def loss(x: Point) -> Array:
        return jnp.nan_to_num(x @ prior @ x / 2 - counts @ logs(x), nan=jnp.inf)

    zero = jnp.zeros(len(prior), prior.dtype)
    fixed = constant(
        (
            eqx.filter_closure_convert(scoring, zero),
            eqx.filter_closure_convert(loss, zero),
        )
    )

    def improve(_: int, x: Point) -> Point:
        lengths = jnp.array([1, 0.5, 0.2, 0.05, 0.005, 0], x.dtype)
        trials = x + lengths[:, None] * jnp.nan_to_num(fixed[0](x))
        losses = jax.lax.map(fixed[1], trials)
        # Near the optimum the losses differ by round-off, and the full step is right.
        return trials[
            jnp.argmax(losses <= losses.min() + 8 * epsilon(x) * jnp.abs(losses[-1]))
        ]

    best = jax.lax.fori_loop(0, steps, improve, zero)
    return with_derivatives_of(best, best + scoring(best))
