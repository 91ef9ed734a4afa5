"""What a method of evolving a law must do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.inputs import Data
from .._base.times import Clock
from .._laws.base import AbstractLaw
from .._paths.planning.plan import SolverOptions
from .._systems.base import AbstractSystem
from .base import AbstractStoredFlow
from .observe import Observable
from .resolved import AbstractResolvedFlow
from .timeline import Timeline, read_timeline


class Evolution(NamedTuple):
    """The arguments of `evolve`, checked as far as every method needs."""

    system: AbstractSystem
    law: AbstractLaw
    clock: Clock
    snapshots: Data | None
    dt: Data | None
    key: PRNGKeyArray | None
    throw: bool
    options: SolverOptions
    breaks: Float[Array, " breaks"] | None

    def timeline(self) -> Timeline:
        return read_timeline(self.clock, self.snapshots, self.breaks)

    def at_ends(self) -> "Evolution":
        """The same, reported at the first and the last time only."""
        clock = self.clock
        with jax.ensure_compile_time_eval():
            ends = clock.with_elapsed(clock.elapsed[:: max(len(clock.ts) - 1, 1)])
        return self._replace(clock=ends)


class AbstractMethod(eqx.Module):
    """A way to evolve a law. It warns of, or raises, whatever goes wrong."""

    @abc.abstractmethod
    def evolve(self, evolution: Evolution) -> AbstractStoredFlow: ...

    def resolve(
        self, evolution: Evolution, observable: Observable
    ) -> AbstractResolvedFlow:
        """Evolve only as much as a closure of `observable` needs."""
        return self.evolve(evolution).resolve(observable)

    @property
    def nodes(self) -> int | None:
        """How many nodes its flows have, if they cannot supply more."""
        return None
