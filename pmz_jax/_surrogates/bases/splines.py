"""Cubic spline closures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._core.inputs import as_count
from ..._core.numerics.bsplines import PIECES, cell_splines, locate, look_up
from ..._core.numerics.interpolation import continued
from ..._core.numerics.linalg import total
from ..._core.periods import Period
from ..._models.scope import StepHints
from .basis import AbstractBasis, Window, tensor_product
from .periodic import AbstractPeriodicBasis, on_circle
from .table import Coords


class Splines(AbstractBasis):
    """Cubic splines in one to three variables, for drifts that polynomials miss.

    The knots are even over the range of the nodes at each time, so they follow the
    law. A light penalty on second differences keeps empty intervals straight. Along
    a periodic variable they are even around the circle.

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

        return tensor_product([continued(bumps, x, -1.0, 1.0) for x in u.T])

    def on_circles(self, periods: tuple[Period, ...]) -> "PeriodicSplines":
        return PeriodicSplines(periods, self.intervals)

    def step_hints(self, m: int) -> StepHints:
        return StepHints(fuse_euler=False)

    def prepare_series(
        self, level: Float[Array, " k"], coeffs: Float[Array, "size k"], m: int
    ) -> PyTree:
        coeffs = coeffs + level
        if m > 1:
            return coeffs.T
        # The table holds one cubic for each interval, and the tangent in one more
        # interval on either side.
        near = coeffs[np.arange(self.intervals)[:, None] + np.arange(4)]
        cubics = jnp.sum(near[:, :, None] * PIECES.astype(coeffs.dtype)[:, :, None], 1)
        first, last = cubics[0], cubics[-1]
        zero, slope = 0 * first[0], last[1] + 2 * last[2] + 3 * last[3]
        left = jnp.stack([first[0] - first[1], first[1], zero, zero])
        right = jnp.stack([last.sum(0), slope, zero, zero])
        return jnp.concatenate([left[None], cubics, right[None]]).T

    def evaluate_at(
        self, prepared: PyTree, u: list[Array], low: Coords, high: Coords
    ) -> Float[Array, " k"]:
        half = self.intervals / 2
        if len(u) == 1:
            cell, x = locate(u[0] * half + (half + 1), self.intervals + 2)
            rows = [[look_up(c, cell) for c in table] for table in prepared]
            return jnp.stack([_cubic(row, x) for row in rows])
        strides = ((self.intervals + 3) ** np.arange(len(u))[::-1]).tolist()
        places = [locate(x * half + half, self.intervals) for x in u]
        shifts = (s * cell for s, (cell, _) in zip(strides, places, strict=True))
        first, factors = total(shifts), [cell_splines(x) for _, x in places]

        def contract(table: Array, offset: int, i: int) -> Array:
            if i == len(u):
                return look_up(table[offset:], first)
            return total(
                factor * contract(table, offset + j * strides[i], i + 1)
                for j, factor in enumerate(factors[i])
            )

        return jnp.stack([contract(table, 0, 0) for table in prepared])

    @property
    def is_local(self) -> bool:
        return True

    def fit_window(
        self, z: Float[Array, "nodes m"], weights: Float[Array, " nodes"]
    ) -> Window:
        # The window ends at the mean of the extremes of random groups of nodes. That
        # ignores a stray node, and moves smoothly in time.
        groups = max(1, len(z) // 2048)
        # The labels are a multiplicative hash of each node's number.
        labels = jnp.arange(len(z), dtype=jnp.uint32) * jnp.uint32(2654435761)
        labels = ((labels ^ (labels >> 15)) * jnp.uint32(2246822519) >> 8) % groups
        ends = jax.ops.segment_max(
            jnp.stack([-z, z], 1), labels.astype(jnp.int32), groups
        )
        below, above = ends.mean(0)
        half = (above + below) / 2
        one = jnp.ones_like(half)
        return Window((above - below) / 2, jnp.where(half > 0, half, 1), -one, one)

    def gram_penalty(
        self, strength: Float[Array, " size"], m: int
    ) -> Float[Array, "size size"]:
        weakest = jnp.min(jnp.where(strength > 0, strength, strength.max()))
        # A second difference of the coefficients is penalised as much as missing a node
        # or two by the same amount. The penalty is less on long intervals, over which
        # even a smooth function has large second differences.
        stiffness = 2 * min(1, self.intervals / 16) ** 2
        strength = stiffness * jnp.maximum(strength, weakest)
        grid = np.arange(self.size(m)).reshape((self.intervals + 3,) * m)
        lines = [np.moveaxis(grid, axis, 0) for axis in range(m)]
        triples = np.concatenate(
            [np.stack([x[:-2], x[1:-1], x[2:]], -1).reshape(-1, 3) for x in lines]
        )
        block = np.outer([1, -2, 1], [1, -2, 1]).astype(strength.dtype)
        matrix = jnp.zeros((grid.size, grid.size), strength.dtype)
        values = strength[triples[:, 1], None, None] * block
        return matrix.at[triples[:, :, None], triples[:, None, :]].add(values)


def _cubic(c: list[Array], x: Array) -> Array:
    return ((c[3] * x + c[2]) * x + c[1]) * x + c[0]


class PeriodicSplines(AbstractPeriodicBasis):
    """Splines whose last three coefficients along a circle repeat the first three."""

    intervals: int = eqx.field(static=True)

    @property
    def ordinary(self) -> Splines:
        return Splines(self.intervals)

    def _repeats(self) -> Int[np.ndarray, " ordinary"]:
        """The periodic function that each ordinary one is part of."""
        sizes = [self.intervals + 3 * (p is None) for p in self.periods]
        places = np.indices((self.intervals + 3,) * len(sizes)).reshape(len(sizes), -1)
        return np.ravel_multi_index(tuple(places), sizes, mode="wrap")

    def size(self, m: int) -> int:
        self.ordinary.size(m)
        return int(self._repeats().max()) + 1

    def features(self, u: Float[Array, "nodes m"]) -> Float[Array, "size nodes"]:
        def along(x: Array, period: Period) -> Array:
            if period is None:
                return self.ordinary.features(x[:, None])
            bumps = self.ordinary.features(on_circle(x)[:, None])
            bumps = jnp.pad(bumps, ((0, -len(bumps) % self.intervals), (0, 0)))
            return bumps.reshape(-1, self.intervals, len(x)).sum(0)

        return tensor_product(list(map(along, u.T, self.periods)))

    def step_hints(self, m: int) -> StepHints:
        return self.ordinary.step_hints(m)

    def prepare_series(
        self, level: Float[Array, " k"], coeffs: Float[Array, "size k"], m: int
    ) -> PyTree:
        return self.ordinary.prepare_series(level, coeffs[self._repeats()], m)

    def evaluate_at(
        self, prepared: PyTree, u: list[Array], low: Coords, high: Coords
    ) -> Float[Array, " k"]:
        u = [
            x if p is None else on_circle(x)
            for x, p in zip(u, self.periods, strict=True)
        ]
        return self.ordinary.evaluate_at(prepared, u, low, high)

    @property
    def is_local(self) -> bool:
        return True

    def gram_penalty(
        self, strength: Float[Array, " size"], m: int
    ) -> Float[Array, "size size"]:
        rows = self._repeats()
        whole = self.ordinary.gram_penalty(strength[rows], m)
        return (
            jnp.zeros((len(strength),) * 2, whole.dtype)
            .at[rows[:, None], rows]
            .add(whole)
        )
