"""Cubic spline closures."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.inputs import as_count
from .._base.linalg import clip
from .basis import AbstractBasis, Coords, Window

# Row j holds, by rising power, the jth of the four B-splines that meet on a unit cell.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_STIFFNESS = 0.3  # A second difference costs as much as missing this many nodes by it.


class Splines(AbstractBasis):
    """Cubic splines in one to three variables, for drifts that polynomials miss.

    The knots are even over the range of the nodes at each time, so they follow the
    law. A light penalty on second differences keeps empty intervals straight.

    Args:
        intervals: The intervals along each variable. There are `(intervals + 3) ** m`
            functions, so use about 16, 8 and 4 for one, two and three variables.
    """

    intervals: int = eqx.field(static=True)

    def __init__(self, intervals: int):
        self.intervals = as_count("intervals", intervals)

    def size(self, m: int) -> int:
        if m > 3:
            raise ValueError(
                f"`Splines` serves one to three resolved variables, but got {m}. Use "
                "`Polynomials`, or resolve fewer."
            )
        return (self.intervals + 3) ** m

    def features(self, u: Float[Array, "nodes m"]) -> Float[Array, "size nodes"]:
        centres = jnp.arange(-1, self.intervals + 2, dtype=u.dtype)[:, None]

        def bumps(u: Array) -> Array:
            distance = jnp.abs((u + 1) * (self.intervals / 2) - centres)
            return (
                jax.nn.relu(2 - distance) ** 3 - 4 * jax.nn.relu(1 - distance) ** 3
            ) / 6

        def continued(u: Array) -> Array:
            inside = clip(u, -1.0, 1.0)
            return jnp.add(*jax.jvp(bumps, (inside,), (u - inside,)))

        return functools.reduce(
            lambda a, b: (a[:, None] * b).reshape(-1, len(u)), map(continued, u.T)
        )

    def prepare(self, coeffs: Float[Array, "size k"], m: int) -> Array:
        if m > 1:
            return coeffs.T
        cells = coeffs[np.arange(self.intervals)[:, None] + np.arange(4)]
        pieces = _PIECES.astype(coeffs.dtype)
        return jnp.sum(cells[:, :, None] * pieces[:, :, None], axis=1).T

    def evaluate(self, prepared: Array, u: Coords) -> Float[Array, " k"]:
        places = [(x + 1) * (self.intervals / 2) for x in u]
        cells = [clip(x.astype(jnp.int32), 0, self.intervals - 1) for x in places]
        offsets = [
            x - cell.astype(x.dtype) for x, cell in zip(places, cells, strict=True)
        ]

        def look_up(table: Array, index: Array) -> Array:
            return table.at[index].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )

        def cubic(c: list[Array] | list[float], x: Array) -> Array:
            return ((c[3] * x + c[2]) * x + c[1]) * x + c[0]

        if len(u) == 1:
            return jnp.stack(
                [
                    cubic([look_up(c, cells[0]) for c in table], offsets[0])
                    for table in prepared
                ]
            )
        strides = (self.intervals + 3) ** np.arange(len(u))[::-1]
        corners = np.array(list(itertools.product(range(4), repeat=len(u)))) @ strides
        first = sum(cell * int(s) for cell, s in zip(cells, strides, strict=True))
        bumps = [
            jnp.stack([cubic(row, x) for row in _PIECES.tolist()]) for x in offsets
        ]
        weights = functools.reduce(lambda a, b: jnp.outer(a, b).ravel(), bumps)
        rows = first + corners.astype(np.int32)
        return jnp.stack(
            [jnp.sum(look_up(table, rows) * weights) for table in prepared]
        )

    def _window(
        self, z: Float[Array, "nodes m"], weights: Float[Array, " nodes"]
    ) -> Window:
        # The mean of the extremes of random groups ignores a stray node, and moves
        # smoothly in time.
        groups = max(1, len(z) // 2048)
        labels = jnp.arange(len(z), dtype=jnp.uint32) * jnp.uint32(2654435761)
        labels = ((labels ^ (labels >> 15)) * jnp.uint32(2246822519) >> 8) % groups
        ends = jax.ops.segment_max(
            jnp.stack([-z, z], 1), labels.astype(jnp.int32), groups
        )
        below, above = ends.mean(0)
        half = (above + below) / 2
        one = jnp.ones_like(half)
        return Window((above - below) / 2, jnp.where(half > 0, half, 1), -one, one)

    def _penalty(
        self, strength: Float[Array, " size"], m: int
    ) -> Float[Array, "size size"]:
        weakest = jnp.min(jnp.where(strength > 0, strength, strength.max()))
        strength = _STIFFNESS * jnp.maximum(strength, weakest)
        grid = np.arange(self.size(m)).reshape((self.intervals + 3,) * m)
        lines = [np.moveaxis(grid, axis, 0) for axis in range(m)]
        triples = np.concatenate(
            [np.stack([x[:-2], x[1:-1], x[2:]], -1).reshape(-1, 3) for x in lines]
        )
        block = np.outer([1, -2, 1], [1, -2, 1]).astype(strength.dtype)
        matrix = jnp.zeros((grid.size, grid.size), strength.dtype)
        values = strength[triples[:, 1], None, None] * block
        return matrix.at[triples[:, :, None], triples[:, None, :]].add(values)
