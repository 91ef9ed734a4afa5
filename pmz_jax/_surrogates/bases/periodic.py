"""What bases for periodic variables share."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.numerics.linalg import safe_divide
from ..._core.periods import Period, Periods
from .basis import AbstractBasis
from .table import Frame


class AbstractPeriodicBasis(AbstractBasis):
    """Each circle is the interval from -1 to 1. Variables are scaled, but not mixed."""

    periods: tuple[Period, ...] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def ordinary(self) -> AbstractBasis:
        """The basis that this is the periodic form of."""

    def circles(self) -> Periods:
        return self.periods

    def on_circles(self, periods: tuple[Period, ...]) -> AbstractBasis:
        return self.ordinary.on_circles(periods)

    def fit_frame(
        self, y: Float[Array, "nodes m"], weights: Float[Array, " nodes"]
    ) -> tuple[Frame, Float[Array, "nodes m"]]:
        def along(x: Array, period: Period) -> Frame:
            if period is None:
                return self.ordinary.fit_frame(x[:, None], weights)[0]
            low, high = period
            parts = [(low + high) / 2], [[(high - low) / 2]], [-1], [1]
            return Frame(*(jnp.array(np.array(part), x.dtype) for part in parts))

        frames = map(along, y.T, self.periods)
        middle, scale, low, high = jax.tree.map(
            lambda *x: jnp.stack(x).ravel(), *frames
        )
        return Frame(middle, jnp.diag(scale), low, high), safe_divide(y - middle, scale)


def on_circle(u: Array) -> Array:
    return u - 2 * jnp.floor((u + 1) / 2)
