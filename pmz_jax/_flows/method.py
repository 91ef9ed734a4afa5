"""What a method of evolving a law must do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from .._core.inputs import Data
from .._laws.base import AbstractLaw
from .._solve.observe import Observable
from .._solve.task import Task
from .base import AbstractStoredFlow
from .resolved import AbstractResolvedFlow
from .timeline import Dosing, Timeline, read_timeline


class Evolution(NamedTuple):
    """The arguments of `evolve`, checked as far as every method needs.

    `rates` is false if the closure will need only the values of the variables.
    """

    task: Task
    law: AbstractLaw
    snapshots: Data | None = None
    key: PRNGKeyArray | None = None
    dosing: Dosing | None = None
    rates: bool = True

    def timeline(self) -> Timeline:
        task = self.task
        return read_timeline(task.clock, self.snapshots, task.breaks, self.dosing)

    def but(self, **changes: object) -> "Evolution":
        """The same evolution, with other fields in its task."""
        return self._replace(task=self.task.but(**changes))

    def at_ends(self) -> "Evolution":
        """The same evolution, reported at the first and the last time only."""
        clock = self.task.clock
        with jax.ensure_compile_time_eval():
            ends = clock.with_elapsed(clock.elapsed[:: max(len(clock.ts) - 1, 1)])
        return self.but(clock=ends)


class AbstractMethod(eqx.Module):
    """A way to evolve a law. It warns of, or raises, whatever goes wrong."""

    @abc.abstractmethod
    def evolve(self, evolution: Evolution) -> AbstractStoredFlow:
        """The flow of the system and the law in `evolution`, at its times."""

    def resolve(
        self, evolution: Evolution, observable: Observable
    ) -> AbstractResolvedFlow:
        """Evolve only as much as a closure of `observable` needs."""
        return self.evolve(evolution).resolve(observable)

    @property
    def nodes(self) -> int | None:
        """How many nodes its flows have, if they cannot supply more."""
        return None
