"""A flow that is held as polynomial chaos expansions."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..._core.numerics.interpolation import interpolate
from ..._laws.base import AbstractLaw
from ..._laws.chaos import Chaos, with_coeffs
from ..._laws.mixture import Mixture
from ..base import AbstractStoredFlow


class GalerkinFlow(AbstractStoredFlow):
    """An expansion for each of the `parts` of the start.

    Their coefficients have a leading axis of time.
    """

    weights: Float[Array, " parts"]
    parts: tuple[Chaos, ...]
    mixture: bool = eqx.field(static=True)

    def _joined(self, pick: Callable[[Array], Array]) -> AbstractLaw:
        laws = [with_coeffs(part, pick(part.coeffs)) for part in self.parts]
        return Mixture(self.weights, laws) if self.mixture else laws[0]

    def law_at_row(self, row: ArrayLike) -> AbstractLaw:
        return self._joined(lambda coeffs: coeffs[row])

    def _between(self, elapsed: Float[Array, ""], points: int) -> AbstractLaw:
        line = self.record.timeline
        return self._joined(
            lambda coeffs: interpolate(
                line.snapshots, coeffs, elapsed, points, line.snapshot_rows, line.breaks
            )
        )
