"""The maximum of a smooth function on an interval."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .linalg import safe_divide

Batch = Float[Array, " batch"]


def highest(value: Callable[[Array], Batch]) -> tuple[Batch, Batch]:
    """Where in `[0, 1]` each of a batch of functions is largest, and its value there.

    Each is sampled at nine even points, and at the vertex of the parabola through the
    highest three.
    """
    dtype = jax.eval_shape(value, 0.0).dtype
    values = jax.lax.map(value, jnp.linspace(0, 1, 9, dtype=dtype))
    best = jnp.clip(jnp.argmax(values, 0), 1, 7)
    a, b, c = jnp.take_along_axis(values, best + np.arange(-1, 2)[:, None], 0)
    offset = jnp.clip(safe_divide(c - a, 2 * (2 * b - a - c)), -1, 1)
    share = (best + offset) / 8
    return share, jnp.maximum(values.max(0), value(share))
