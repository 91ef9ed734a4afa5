"""What a system that is held as tables in time can tell a solver.

Whatever depends only on the time, such as the interpolated closure of a surrogate, is
found by `tabulate` once in each step, for the whole batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._base.names import Labels
from .._base.numerics.linalg import count_marks
from .._base.periods import Periods
from .._base.results import RESULTS, Codes, code
from .._base.times import Clock, Origin
from .base import AbstractSystem, State


class StepHints(NamedTuple):
    """How to lay out the steps of a system so that XLA makes fast loops of them.

    Attributes:
        fuse_euler: An Euler step is best left to XLA, and needs no loop of its own.
        fuse_stages: So are all the stages of a Runge-Kutta step. Such a drift is so
            cheap that several noisy steps can share a loop too.
        share_columns: The columns of the drift have work in common, which is done
            once if they share a loop.
        wide_vectors: The drift is bound by arithmetic, and gains from wide vectors.
        columns: The largest state that is split into scalars. For most drifts, more
            would lengthen the program more than they speed it.
    """

    fuse_euler: bool = True
    fuse_stages: bool = False
    share_columns: bool = False
    wide_vectors: bool = False
    columns: int = 4


class Strays(NamedTuple):
    """Marks for each path of a batch, or their counts over it.

    Attributes:
        ran_away: It ended far from where the system holds.
        outside: It started beyond where the system was fitted.
        from_a_point: It started from a point that the system cannot spread.
    """

    ran_away: Array
    outside: Array
    from_a_point: Array

    def count(self, used: Array | bool = True) -> "Strays":
        return Strays(*count_marks(*(marks & used for marks in self)))


class Tabulation:
    """The answers for a system that holds everywhere, at all times."""

    @property
    def hints(self) -> StepHints:
        return StepHints()

    @property
    def dtype(self) -> DTypeLike:
        """The dtype of a start that has none of its own, such as a list."""
        return float

    @property
    def has_snapshots(self) -> bool:
        """Whether it has `snapshots_since` and `spread`, to lay out shared steps by."""
        return False

    def snapshots_since(self, origin: Origin) -> Float[Array, " snapshots"]:
        """Increasing times since `origin`, dense where the system changes fast."""
        return jnp.zeros(0)

    def needs_compensated_sums(self) -> bool:
        """Whether states may be so large, beside their changes, that sums lose them."""
        return True

    def spread(self, row: PyTree) -> Array | float:
        """The typical distance between two paths."""
        return 0.0

    @property
    def has_domain(self) -> bool:
        """Whether it holds in only part of the state space, as `strays` tells."""
        return False

    def extent(self) -> Float[Array, "state 2"] | None:
        """Bounds that hold all of the state space in which it was fitted, if known."""
        return None

    def strays(self, clock: Clock, first: Array, last: Array) -> Strays:
        """Which paths, given their ends, are where the system does not hold."""
        return Strays(*jnp.zeros((3, len(first)), bool))

    @property
    def has_exact_paths(self) -> bool:
        return False

    def exact_paths(
        self, clock: Clock, y0: Float[Array, "batch state"]
    ) -> Float[Array, "batch times state"]:
        """The solution, if it `has_exact_paths` and so needs no steps."""
        raise NotImplementedError

    @property
    def labels(self) -> Labels:
        """The name of each entry of the state."""
        return None

    @property
    def circles(self) -> Periods:
        """The periods into which its paths are wrapped."""
        return None

    @property
    def hidden(self) -> int:
        """How many variables of its own it adds to a start, which are not reported."""
        return 0

    def with_hidden(self, y0: Float[Array, " m"], z: Float[Array, " hidden"]) -> State:
        """The whole state, with its hidden part drawn by the standard normals `z`."""
        return y0

    @property
    def longest_step(self) -> Float[Array, ""] | None:
        """The longest Euler step that is accurate over any span, if that is known."""
        return None

    def check_times(self, clock: Clock, name: str = "ts") -> None:
        """Raise if the system does not hold at these concrete times."""

    def status(self, clock: Clock) -> Codes:
        """Whether the system is sound and holds at these, possibly traced, times."""
        return code(RESULTS.successful)


class AbstractTabulatedSystem(AbstractSystem, Tabulation):
    """A system that holds only where and when its tables were fitted."""


def tabulation(system: AbstractSystem) -> Tabulation:
    return system if isinstance(system, AbstractTabulatedSystem) else Tabulation()
