"""Default tolerances, and the sizes that they are relative to."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import safe_divide
from .._systems.base import State


class Tolerances(NamedTuple):
    """`atol` is for a state of size one. `tabulated` is `rtol` for a surrogate."""

    rtol: float
    atol: float
    tabulated: float


def default_tolerances(x: Array) -> Tolerances:
    if x.dtype == jnp.float64:
        return Tolerances(1e-8, 1e-10, 1e-6)
    return Tolerances(1e-5, 1e-6, 1e-5)


Field = Callable[[Float[Array, ""], Array], Array]
"""A function of the elapsed time and the state."""


def state_scale(field: Field, size: State, x: State, span: Float[Array, ""]) -> State:
    """A typical size for each variable: `size`, or where that is zero a guess.

    The guess is how far the drift, and its response to the other variables, would
    move the variable before any of the others changes much.
    """
    x, size, span = jax.lax.stop_gradient((x, size, span))
    # Uneven nudges keep the terms of a balanced drift from cancelling. Multiples of
    # the golden ratio, 0.618, spread evenly however many are taken.
    nudge = 0.01 * (0.5 + np.arange(len(x)) * 0.618034 % 1).astype(x.dtype)

    def guess(size: State, fraction: Array) -> tuple[State, None]:
        pair = jnp.stack([x, x + nudge * size])
        here, near = jax.lax.stop_gradient(
            jax.vmap(field, (None, 0))(fraction * span, pair)
        )
        rate = jnp.nan_to_num(jnp.abs(here) + 100 * jnp.abs(near - here), posinf=0)
        time = jnp.minimum(jnp.abs(span), 1 / jnp.max(safe_divide(rate, size)))
        return jnp.where(size > 0, size, time * rate), None

    # Golden sections of the span, on which no periodic forcing vanishes throughout.
    size, _ = jax.lax.scan(guess, size, jnp.array([0, 0.382, 0.146, 0.854], x.dtype))
    smallest = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return jnp.where(size > 0, size, jnp.where(jnp.isfinite(smallest), smallest, 1))
