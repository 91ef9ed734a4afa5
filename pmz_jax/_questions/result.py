"""What the result of every question has."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.printing import outcome, solves_row, summary
from .._core.results import RESULTS
from .._core.settings import Keywords, Settings

if TYPE_CHECKING:
    from xarray import Dataset


class AbstractResult(eqx.Module):
    """The answer to a question. It prints, pickles, and goes into `save`.

    Attributes:
        result: A member of `RESULTS`.
        converged: Whether the tolerance was met, with no warning against the answer.
            It is `None` if there was no tolerance, or the file is of version 4 or less.
        solves: The paths that were used.
    """

    if TYPE_CHECKING:  # A type checker would take this for a constructor argument.

        @property
        def result(self) -> RESULTS: ...

    else:
        result: eqx.AbstractVar[RESULTS]

    converged: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)
    solves: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)
    recipe: Settings | None = eqx.field(default=None, kw_only=True)

    @property
    def settings(self) -> Keywords | None:
        """The keywords that repeat the call, also under `jit`, `vmap` and `grad`.

        Pass them with the same arguments and `key`, as `**settings`. Only an estimate
        from a law and a forecast have any, and not after `load`.
        """
        return self.recipe and self.recipe.keywords()

    def to_xarray(self) -> "Dataset":
        """A `Dataset`, with `converged` and `solves` among its attributes."""
        known = {"converged": self.converged, "solves": self.solves}
        # Whole numbers, unlike booleans, can be written to NetCDF.
        attrs = {
            k: np.asarray(x, int).tolist() for k, x in known.items() if x is not None
        }
        return self._dataset().assign_attrs(attrs)

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            heading, rows = self._describe()
            # The space keeps these apart from a row for a variable of the same name.
            last = solves_row(self.solves, self.converged) | {
                "result": outcome(self.result)
            }
            return heading, rows | {k + " " * (k in rows): x for k, x in last.items()}

        return summary(self, describe)

    @abc.abstractmethod
    def _describe(self) -> tuple[str, dict[str, str]]:
        """The heading and the rows to print."""

    @abc.abstractmethod
    def _dataset(self) -> "Dataset":
        """Its arrays by name, with their axes."""
