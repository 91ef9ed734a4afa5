"""What a method of evolving a law must do."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.inputs import Data
from .._base.times import Clock
from .._engine.budget import Budget
from .._engine.draws import Draws
from .._engine.engine import Task
from .._laws.base import AbstractLaw
from .._paths.planning.plan import SolverOptions
from .._systems.base import AbstractSystem
from .base import AbstractStoredFlow
from .observe import Observable
from .resolved import AbstractResolvedFlow
from .timeline import Dosing, Timeline, read_timeline


class Evolution(NamedTuple):
    """The arguments of `evolve`, checked as far as every method needs.

    `rates` is false if the closure will need only the values of the variables.
    """

    system: AbstractSystem
    law: AbstractLaw
    clock: Clock
    snapshots: Data | None
    dt: Data | None
    key: PRNGKeyArray | None
    throw: bool
    options: SolverOptions
    breaks: Float[Array, " breaks"] | None
    budget: Budget
    dosing: Dosing | None = None
    sharding: NamedSharding | None = None
    rates: bool = True

    def timeline(self) -> Timeline:
        return read_timeline(self.clock, self.snapshots, self.breaks, self.dosing)

    def task(self, clock: Clock) -> Task:
        """The engine's task, for paths that report at the times of `clock`."""
        draws = Draws.of(self.key, "An SDE" if self.system.stochastic else None)
        return Task(
            *(self.system, clock, self.law.dim, self.dt, self.throw, self.options),
            *(draws, self.budget, self.sharding, self.breaks),
        )

    def at_ends(self) -> "Evolution":
        """The same evolution, reported at the first and the last time only."""
        clock = self.clock
        with jax.ensure_compile_time_eval():
            ends = clock.with_elapsed(clock.elapsed[:: max(len(clock.ts) - 1, 1)])
        return self._replace(clock=ends)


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
