"""What a Galerkin flow needs of a law."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from .polynomials.families import Germ
from .polynomials.indices import IndexSet


class Expansion(NamedTuple):
    """A law as a smooth function of a germ of independent variables.

    Attributes:
        germ: The family of each variable.
        evaluate: The state at each row of values of the germ.
        coefficients: Its coefficients in the germ's orthonormal polynomials.
    """

    germ: Germ
    evaluate: Callable[[Float[Array, "nodes germ"]], Float[Array, "nodes state"]]
    coefficients: Callable[[IndexSet], Float[Array, "terms state"]]
