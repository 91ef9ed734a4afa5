"""Reading a system together with the law of its start."""

from collections.abc import Mapping
from typing import NamedTuple

from .._base.keyed import Naming
from .._laws.base import AbstractLaw
from .._laws.convert import Law, as_law
from .._systems.base import AbstractSystem, check_system
from .._systems.tabulated import tabulation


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
