"""How a surrogate's variables jump where its model's state does.

Each jump is the affine map from the frame of the law before it to the frame after.
That is exact for a dose that adds to the resolved variables or scales them. For any
other it keeps their mean and covariance, and `law_error` shows what is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.numerics.linalg import centre, epsilon, invert_lower, orthonormalise
from .._flows.timeline import Timeline
from .._solve.observe import Observable
from .bases.table import Frame


class Doses(NamedTuple):
    """At each of `times`, `y` gains `shift + gain @ (y - centre)`.

    `spreads` says that the first jump spreads a point, which no map can do.
    """

    times: Float[Array, " doses"]
    centre: Float[Array, "doses m"]
    shift: Float[Array, "doses m"]
    gain: Float[Array, "doses m m"]
    spreads: Bool[Array, ""]

    def after(self, number: Int[Array, ""], y: Float[Array, " m"]) -> Array:
        change = self.gain[number] @ (y - self.centre[number]) + self.shift[number]
        return y + change.astype(y.dtype)


def fit_doses(line: Timeline, frames: Frame, observable: Observable) -> Doses | None:
    """The affine map of each jump. `frames` are those at the timeline's snapshots."""
    if line.dosing is None or line.breaks is None:
        return None
    times, nodes = line.dosing
    nearest = line.breaks[jnp.abs(line.breaks - times[:, None]).argmin(1)]
    rows = jnp.searchsorted(line.snapshots, nearest) + jnp.array([[-1], [0]])
    means, lowers = (x[jnp.clip(rows, 0, len(x) - 1)] for x in frames[:2])
    spreads = jnp.array(False)
    if nodes is not None:
        mean, lower = jax.vmap(_moments)(jax.vmap(jax.vmap(observable))(nodes))
        first = (times == 0)[:, None]
        means = jnp.where(first, mean[:, None], means)
        lowers = jnp.where(first[..., None], lower[:, None], lowers)
        before, after = jnp.diagonal(lower, 0, 1, 2) > 0
        spreads = first.any() & (after & ~before).any()
    gain = (lowers[1] - lowers[0]) @ jax.vmap(invert_lower)(lowers[0])
    return Doses(times, means[0], means[1] - means[0], gain, spreads)


def _moments(y: Float[Array, "nodes m"]) -> tuple[Array, Array]:
    mean, gaps = centre(y, jnp.full(len(y), 1 / len(y), y.dtype))
    rounding = 4 * epsilon(y) * jnp.abs(jax.lax.stop_gradient(mean))
    return mean, orthonormalise(gaps.T / len(y) ** 0.5, rounding)[0]
