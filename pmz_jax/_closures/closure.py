"""Evaluating a closure at one time, elementwise so that XLA fuses it into a step."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.clock import Clock, read_times
from .._base.inputs import Data, float_dtype
from .._base.linalg import cholesky, clip, invert_lower, safe_sqrt
from .._base.transforms import cast, compiled
from .._systems import AbstractSystem, Noise, State, as_state
from .basis import AbstractBasis, Coords
from .regress import Series, Table

_MAX_UNROLLED = 4


class Row(NamedTuple):
    """A table made ready for many paths. `noise` is the factor, if it is constant."""

    centre: Coords
    whiten: Float[Array, "m m"]
    low: Coords
    high: Coords
    spread: Coords
    drift: Series
    noise: Series | Float[Array, "m m"] | None


def _factor(triangle: Float[Array, " pairs"], m: int) -> Float[Array, "m m"]:
    """A factor of the symmetric matrix, which is thereby made semidefinite."""
    if m == 1:
        return safe_sqrt(triangle)[None]
    places = np.zeros((m, m), int)
    places[np.tril_indices(m)] = np.arange(len(triangle))
    return cholesky(triangle[np.maximum(places, places.T)])


def make_row(basis: AbstractBasis, table: Table) -> Row:
    centre, lower, low, high = table.frame
    m = len(centre)

    def prepared(series: Series) -> Series:
        return series._replace(coeffs=basis.prepare(series.coeffs, m))

    noise: Any = table.variance
    if noise is not None:
        noise = _factor(noise.level, m) if noise.coeffs is None else prepared(noise)
    spread = jnp.abs(lower).sum(1)
    return Row(
        centre, invert_lower(lower), low, high, spread, prepared(table.drift), noise
    )


class AbstractClosure(AbstractSystem):
    """A system whose `tabulate` gives a `Row`."""

    basis: eqx.AbstractVar[AbstractBasis]

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of resolved variables."""

    def drift(self, t: Data, x: Data) -> State:
        return self._at(*self._read(t, x))[0]

    def diffusion(self, t: Data, x: Data) -> Float[Array, "m m"]:
        """The lower triangular diffusion, `(m, m)`. It is zero for an ODE."""
        return self._at(*self._read(t, x))[1]

    def drift_from(self, row: Row, x: State) -> State:
        return self._evaluate(row, row.drift, x)

    def noise_from(self, row: Row, x: State) -> Noise:
        if row.noise is None:
            return jnp.zeros((len(x), len(x)), x.dtype)
        if isinstance(row.noise, Series):
            return _factor(self._evaluate(row, row.noise, x), len(x))
        return row.noise.astype(x.dtype)

    def _spread(self, row: Row) -> Array:
        return row.spread

    def _read(self, t: Data, x: Data) -> tuple[Clock, State]:
        state = as_state(x, float_dtype(x, default=self._preferred_dtype()))
        clock = read_times([t], state.dtype, name="t")
        self._check_times(clock, "t")
        return clock, state

    @compiled
    def _at(self, clock: Clock, x: State) -> tuple[State, Array]:
        row = self.tabulate(clock.origin, clock.elapsed[0])
        return self.drift_from(row, x), self.noise_from(row, x)

    def _evaluate(self, row: Row, series: Series, x: State) -> Array:
        m = self.dim
        if x.shape != (m,):
            raise ValueError(
                f"The surrogate has {m} variables, but got shape {x.shape}."
            )
        row, series = cast((row, series), x.dtype)
        if m > _MAX_UNROLLED:
            u = jnp.matmul(row.whiten, x - row.centre, precision="highest")
            inside = clip(u, row.low, row.high)
            beyond = u - inside
        else:
            gaps = [x[j] - row.centre[j] for j in range(m)]
            us = [
                sum(
                    (row.whiten[i, j] * gaps[j] for j in range(i)),
                    row.whiten[i, i] * gaps[i],
                )
                for i in range(m)
            ]
            clipped = [clip(u, row.low[i], row.high[i]) for i, u in enumerate(us)]
            inside = jnp.stack(clipped)
            beyond = jnp.stack([u - c for u, c in zip(us, clipped, strict=True)])
        # Beyond the nodes the closure follows its tangent, so no path can blow up.
        value, extra = jax.jvp(
            lambda u: self.basis.evaluate(series.coeffs, u), (inside,), (beyond,)
        )
        if len(value) > _MAX_UNROLLED:
            return value + extra + series.level
        return jnp.stack(
            [value[k] + extra[k] + series.level[k] for k in range(len(value))]
        )
