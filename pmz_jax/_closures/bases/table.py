"""A closure at one time, as it is stored."""

from typing import NamedTuple

from jaxtyping import Array, Float

Coords = Float[Array, " m"]


class Frame(NamedTuple):
    """The coordinates of a basis: `y = centre + lower @ u`, with `u` in a box."""

    centre: Coords
    lower: Float[Array, "m m"]
    low: Coords
    high: Coords


class Series(NamedTuple):
    """`level` plus a combination of the basis, which is absent for a constant."""

    level: Float[Array, " k"]
    coeffs: Float[Array, "size k"] | None

    def plus(self, coeffs: Float[Array, "size k"]) -> "Series":
        return Series(
            self.level, coeffs if self.coeffs is None else self.coeffs + coeffs
        )


class Table(NamedTuple):
    """A closure at one time. `variance` is the lower triangle of `σσᵀ`."""

    frame: Frame
    drift: Series
    variance: Series | None
