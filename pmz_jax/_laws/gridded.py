"""A law of one or two variables, held as the masses of the cells of a grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Data
from .._core.numerics.blocks import map_blocks
from .._core.numerics.interpolation import continued_interp
from .._core.numerics.linalg import safe_divide
from .._core.transforms import compiled
from .base import AbstractLaw, Nodes, Points, Vector
from .statistics.expectation import Expectation, weighted_moments
from .statistics.weighted import TailFunction


class Gridded(AbstractLaw):
    """The law that a `Grid` gives: a mass for each of some cells.

    Means and moments are sums over the centres of the cells. Quantiles and samples
    spread each mass evenly over its cell.

    Attributes:
        bounds: The low and the high end of each variable, `(dim, 2)`.
        masses: With one axis for each variable. They sum to one.
        edges: For one variable whose cells are not equal, their ends. Otherwise `None`.
    """

    bounds: Float[Array, "state 2"]
    masses: Float[Array, "*cells"]
    edges: Float[Array, " edges"] | None = None

    @property
    def dim(self) -> int:
        return self.bounds.shape[-2]

    @property
    def scores(self) -> int:
        return self.dim

    def finite_support(self) -> Nodes:
        if self.edges is not None:
            return (self.edges[:-1] + jnp.diff(self.edges) / 2)[:, None], self.masses
        return cell_centres(self.bounds, self.masses.shape), self.masses.ravel()

    @compiled
    def transform(self, z: Float[Array, "nodes scores"]) -> Points:
        places = [_place(self._along(0), special.ndtr(z[:, 0]), special.ndtr(-z[:, 0]))]
        if self.dim == 2:
            rows = jnp.minimum(
                jax.lax.stop_gradient(places[0]).astype(jnp.int32), len(self.masses) - 1
            )

            def given(inputs: tuple[Array, Array]) -> Array:
                row, z = inputs
                return _place(self.masses[row], special.ndtr(z), special.ndtr(-z))

            places.append(map_blocks(given, (rows, z[:, 1]), 4 * self.masses.shape[1]))
        return self._at(jnp.stack(places, axis=1))

    def tail_function(self) -> TailFunction:
        def tails(x: Points) -> tuple[Points, Points]:
            places, below, above = self._places(x), [], []
            for i, cells in enumerate(self.masses.shape):
                edges = jnp.arange(cells + 1, dtype=x.dtype)
                (low, high) = _sums(self._along(i))
                below.append(jnp.interp(places[:, i], edges, low))
                above.append(jnp.interp(places[:, i], edges, high))
            return jnp.stack(below, 1), jnp.stack(above, 1)

        return tails

    def _along(self, axis: int) -> Float[Array, " cells"]:
        return self.masses if self.dim == 1 else self.masses.sum(1 - axis)

    def _widths(self) -> Vector:
        return cell_widths(self.bounds, self.masses.shape)

    def _at(self, places: Points) -> Points:
        if self.edges is not None:
            return continued_interp(places, self._numbers(), self.edges)
        return self.bounds[:, 0] + self._widths() * places

    def _numbers(self) -> Float[Array, " edges"]:
        return jnp.arange(len(self.masses) + 1, dtype=self.masses.dtype)

    def _places(self, x: Points) -> Points:
        if self.edges is not None:
            inside = jnp.clip(x, self.edges[0], self.edges[-1])
            return continued_interp(inside, self.edges, self._numbers())
        return (x - self.bounds[:, 0]) / self._widths()

    def _detail(self) -> str:
        return f", {' x '.join(map(str, self.masses.shape))} cells"

    @compiled
    def _expect(self, f: Callable[[Vector], Data]) -> Expectation:
        centres, masses = self.finite_support()
        # A cell with no mass may lie where `f` is not defined.
        centres = jnp.where(masses[:, None] > 0, centres, centres[jnp.argmax(masses)])
        mean = weighted_moments(f, centres, masses).mean
        return Expectation(mean, jnp.zeros((), mean.dtype))

    @compiled
    def _marginal(self, indices: tuple[int, ...]) -> "Gridded":
        both = len(indices) == self.dim
        masses = self.masses.transpose(indices) if both else self._along(indices[0])
        return Gridded(self.bounds[np.array(indices)], masses, self.edges)

    @compiled
    def _quantile(self, q: Float[Array, " levels"]) -> Float[Array, "levels state"]:
        places = [_place(self._along(i), q, 1 - q) for i in range(self.dim)]
        return self._at(jnp.stack(places, axis=1))

    @compiled
    def _pdf(self, x: Points) -> Float[Array, " nodes"]:
        interior = ((x >= self.bounds[:, 0]) & (x <= self.bounds[:, 1])).all(1)
        if self.edges is not None:
            centres = self.finite_support()[0][:, 0]
            density = safe_divide(self.masses, jnp.diff(self.edges))
            inside = jnp.clip(x[:, 0], centres[0], centres[-1])
            return jnp.where(interior, continued_interp(inside, centres, density), 0)
        values = interpolate_cells(self.bounds, self.masses, x)
        return jnp.where(interior, values / self._widths().prod(), 0)


def cell_widths(bounds: Float[Array, "state 2"], cells: tuple[int, ...]) -> Vector:
    return (bounds[:, 1] - bounds[:, 0]) / jnp.array(cells, bounds.dtype)


def cell_centres(bounds: Float[Array, "state 2"], cells: tuple[int, ...]) -> Points:
    """In the order of a flattened array of the cells."""
    places = jnp.indices(cells, bounds.dtype).reshape(len(cells), -1).T + 0.5
    return bounds[:, 0][None] + cell_widths(bounds, cells)[None] * places


def interpolate_cells(
    bounds: Array, values: Array, x: Points
) -> Float[Array, " nodes"]:
    """Linear between the centres of the cells, and constant beyond the last."""
    from jax.scipy.ndimage import map_coordinates  # Slow to import.

    places = (x - bounds[:, 0]) / cell_widths(bounds, values.shape) - 0.5
    return map_coordinates(values, list(places.T), order=1, mode="nearest")


def _sums(masses: Float[Array, " cells"]) -> tuple[Array, Array]:
    """The share below and above each edge, each summed from its own small end."""
    below, above = jnp.cumsum(masses), jax.lax.cumsum(masses, reverse=True)
    return jnp.pad(safe_divide(below, below[-1]), (1, 0)), jnp.pad(
        safe_divide(above, above[0]), (0, 1)
    )


def _place(masses: Float[Array, " cells"], below: Array, above: Array) -> Array:
    """The point, counted in cells, that has these shares below and above it."""
    low, high = _sums(masses)
    edges = jnp.arange(len(low), dtype=masses.dtype)
    from_top = continued_interp(above, high[::-1], edges[::-1])
    return jnp.where(below <= above, continued_interp(below, low, edges), from_top)
