"""Where a closure was fitted, judged by the frames of its tables."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.derivatives import constant
from .._core.inputs import array_module
from .._core.numerics.linalg import invert_lower, safe_divide
from .._models.scope import Strays
from .bases.table import Frame

_STRAIGHT = 0.01  # The curvature below which a closure holds beyond its nodes too.


def covered_box(frames: Frame) -> Float[Array, "m 2"]:
    """Bounds that hold the nodes of every frame, and a tail beyond them."""
    centre, lower, low, high = constant(frames)
    middle = centre + (lower * ((low + high) / 2)[:, None]).sum(2)
    # The box reaches half as far again as the nodes, which takes a normal tail from
    # 1e-4 to 1e-8.
    half = 1.5 * jnp.linalg.norm(lower * ((high - low) / 2)[:, None], axis=2)
    return jnp.stack([(middle - half).min(0), (middle + half).max(0)], axis=1)


def find_strays(
    frames: Frame,
    ends: Frame,
    first: Array,
    last: Array,
    curvature: Array | None,
    starts_fixed: Array | np.ndarray,
) -> Strays:
    """Which paths, from `first` to `last`, lie where the closure was not fitted.

    `frames` are those of all snapshots, and `ends` those at the times of `first` and
    `last`.
    """
    xp = array_module(frames, ends, first, last)
    before, after = (jax.tree.map(lambda x, k=k: x[k], ends) for k in (0, 1))
    beyond_first, beyond_last = _beyond(before, first), _beyond(after, last)
    curved = curvature is None or ~(curvature < _STRAIGHT)
    # A stationary surrogate has one box for all times, so any path that ends well
    # outside it has run away.
    if len(frames.centre) == 1:
        ran_away = curved & (beyond_last > 0.5)
    else:
        # A law may be narrower than the solver's error, so the gap must be large too.
        size = xp.ptp(frames.centre, axis=0) + xp.abs(frames.lower).max((0, 2))
        large = (xp.abs(last - after.centre) > size).any(1)
        ran_away = large & (beyond_last + 0.5 > 4 * (beyond_first + 0.5))
    point, later = (xp.diagonal(frame.lower) == 0 for frame in (before, after))
    from_a_point = starts_fixed & (point & ~later).any()
    outside = curved & (beyond_first > 0.02)
    return Strays(ran_away, outside, xp.broadcast_to(from_a_point, outside.shape))


def _beyond(frame: Frame, y: Float[Array, "batch m"]) -> Float[Array, " batch"]:
    """How far each point is outside the box of a frame, in widths of the box."""
    xp = array_module(frame, y)
    u = ((y - frame.centre)[:, None] * invert_lower(frame.lower)).sum(2)
    gaps = xp.maximum(xp.maximum(frame.low - u, u - frame.high), 0)
    return safe_divide(
        gaps, xp.where(xp.diagonal(frame.lower) > 0, frame.high - frame.low, 0)
    ).max(1)
