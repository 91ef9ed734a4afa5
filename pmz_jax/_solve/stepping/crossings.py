"""Keeping a step from passing over a switch in the state.

Each comparison in the model gives an event function, the difference of its two sides.
Within a step that is interpolated by Hermite's cubic, so that a path is caught even if
it crosses and comes back. A step with a crossing is cut to end just before it, and the
switch is then crossed by a step too short to matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compat.structure import switches
from ..._core.derivatives import without_derivatives
from ..._core.numerics.linalg import epsilon, safe_divide
from .batched import cubic, hermite_bends

_PARTS = 16  # The pieces of a step in which the interpolant is searched for a root.


class Gaps(NamedTuple):
    """The event functions, their rates along the path, and the size of their sides."""

    value: Float[Array, " switches"]
    rate: Float[Array, " switches"]
    size: Float[Array, " switches"]


class Crossing(NamedTuple):
    """Whether a step crosses a switch and is `short` enough to, or what to try."""

    found: Bool[Array, ""]
    short: Bool[Array, ""]
    width: Float[Array, ""]


class Switches(eqx.Module):
    """The comparisons that a vector field makes of its state."""

    field: Callable[[Array, Array], Array]

    @classmethod
    def of(
        cls, field: Callable[[Array, Array], Array], t: Array, y: Array
    ) -> "Switches | None":
        """The switches of a field, or `None` if it makes no comparisons."""
        sides = jax.eval_shape(lambda y: switches(lambda y: field(t, y), y), y)
        return cls(field) if sides[0].size else None

    def at(self, t: Array, y: Array) -> Gaps:
        def sides(t: Array, y: Array) -> tuple[Array, Array]:
            return switches(lambda y: self.field(t, y), y)

        def gaps() -> Gaps:
            motion = jnp.ones_like(t), self.field(t, y)
            (left, right), rates = jax.jvp(sides, (t, y), motion)
            rate = jnp.nan_to_num(rates[0] - rates[1], posinf=0, neginf=0)
            return Gaps(left - right, rate, jnp.abs(left) + jnp.abs(right))

        return without_derivatives(gaps)


def first_crossing(before: Gaps, after: Gaps, now: Array, width: Array) -> Crossing:
    """Look for a crossing in a step of `width` from the time `now`, both in spans."""
    ends = before.value, after.value
    bends = hermite_bends(ends[1] - ends[0], width * before.rate, width * after.rate)
    fractions = np.linspace(0, 1, _PARTS + 1, dtype=width.dtype)[:, None]
    curve = cubic(*(x[None] for x in (*ends, *bends)), fraction=jnp.asarray(fractions))
    curve = curve * jnp.sign(ends[0])[None]
    share = safe_divide(curve[:-1], curve[:-1] - curve[1:])
    roots = jnp.where(curve[1:] < 0, fractions[:-1] + share / _PARTS, jnp.inf)
    when = jnp.min(jnp.where(curve[:-1] >= 0, roots, jnp.inf), axis=0) * width
    # The step across must move both the clock and the event function by several
    # roundings, or the path would never leave the switch.
    eps = epsilon(width)
    moved = safe_divide(4 * eps * before.size, jnp.abs(before.rate))
    slack = jnp.clip(moved, 8 * eps * now + eps**0.75 / 16, 1e-4)[jnp.argmin(when)]
    when = when.min()
    shorter = jnp.where(when <= 2 * slack, 2.5 * slack, when - slack)
    return Crossing(
        when < jnp.inf, width <= 3 * slack, jnp.minimum(shorter, 0.9 * width)
    )


def chatters(crossed: Array, now: Array) -> Bool[Array, ""]:
    """Whether a path has crossed switches too often for each crossing to be located.

    It may cross 32 at once, and 512 over the whole span.
    """
    return crossed >= 32 + 480 * now
