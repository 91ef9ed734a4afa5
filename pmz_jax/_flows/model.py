"""Reading a system together with the law of its start."""

from collections.abc import Mapping
from typing import NamedTuple

from jax.sharding import NamedSharding
from jaxtyping import PRNGKeyArray

from .._base.inputs import Data, as_count
from .._base.keyed import Naming
from .._base.times import read_times
from .._engine.budget import Budget
from .._engine.draws import Draws
from .._engine.engine import Task
from .._laws.base import AbstractLaw
from .._laws.conversion.convert import Law, as_law
from .._paths.planning.plan import SolverOptions, as_meter
from .._systems.base import AbstractSystem, check_system
from .._systems.tabulated import tabulation
from .breaks import with_found_breaks


class Model(NamedTuple):
    """A system and a law that work on arrays, and the names that they came with."""

    system: AbstractSystem
    law: AbstractLaw
    naming: Naming


def read_model(system: AbstractSystem, law: Law) -> Model:
    check_system(system)
    start, own = as_law(law), tabulation(system).labels
    if own is not None and start.labels not in (None, own):
        start = start.marginal(own)
    naming = Naming(start.labels or own, isinstance(law, Mapping))
    return Model(system.with_names(naming, start.dtype), start.labelled(None), naming)


def read_task(
    model: Model,
    ts: Data,
    *,
    dt: Data | None,
    key: PRNGKeyArray | None,
    throw: bool,
    sharding: NamedSharding | None,
    options: SolverOptions,
    max_solves: int | None = None,
) -> Task:
    """Check the keywords that every question takes."""
    system, law, _ = model
    clock = read_times(ts, law.dtype, sde=system.stochastic)
    breaks = system.jumps_since(clock.origin)
    # Adaptive steps find pulses by themselves. Steps that a user chose stay as given.
    if system.stochastic and dt is None and not tabulation(system).hidden:
        breaks = with_found_breaks(system, law, clock, breaks)
    draws = Draws.of(key, "An SDE" if system.stochastic else None)
    most = None if max_solves is None else as_count("max_solves", max_solves, 256)
    budget = Budget(as_meter(options.get("progress_meter")), most)
    return Task(
        system,
        clock,
        law.dim,
        dt,
        bool(throw),
        options,
        draws,
        budget,
        sharding,
        breaks,
    )
