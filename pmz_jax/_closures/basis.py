"""What a basis for conditional expectations must do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

Coords = Float[Array, " m"]


class Window(NamedTuple):
    """A basis works on `u = (z - shift) / scale`, from `low` to `high`."""

    shift: Coords
    scale: Coords
    low: Coords
    high: Coords


class AbstractBasis(eqx.Module):
    """The functions of `m` resolved variables that a closure is a combination of.

    A subclass defines `size` and `features`. It sees the variables centred and
    whitened at each time, and is continued linearly beyond the nodes.
    """

    @abc.abstractmethod
    def size(self, m: int) -> int:
        """The number of functions, for `m` variables."""

    @abc.abstractmethod
    def features(self, u: Float[Array, "nodes m"]) -> Float[Array, "size nodes"]:
        """Every function at every node. Their span should hold the constants."""

    def prepare(self, coeffs: Float[Array, "size k"], m: int) -> PyTree:
        """Put one time's coefficients in the form that `evaluate` wants."""
        return coeffs

    def evaluate(self, prepared: PyTree, u: Coords) -> Float[Array, " k"]:
        """The `k` combinations at one point. Elementwise code runs fastest."""
        return self.features(u[None])[:, 0] @ prepared

    def _window(
        self, z: Float[Array, "nodes m"], weights: Float[Array, " nodes"]
    ) -> Window:
        # Nodes of negligible weight do not constrain the fit, so do not vouch for it.
        z = jnp.where((weights > 1e-6 * weights.max())[:, None], z, 0)
        return Window(jnp.zeros_like(z[0]), jnp.ones_like(z[0]), z.min(0), z.max(0))

    def _penalty(
        self, strength: Float[Array, " size"], m: int
    ) -> Float[Array, "size size"] | float:
        """Added to the Gram matrix. `strength` is a node's weight near each function."""
        return 0.0

    def _node_request(self, m: int) -> tuple[int, int | None]:
        """The Sobol nodes to draw from a law, and the Gauss points that would do."""
        return max(16384, 1 << (16 * self.size(m) - 1).bit_length()), None
