"""Evolving the law of the full state."""

from typing import Unpack

from jaxtyping import PRNGKeyArray

from .._base.inputs import Data, check_type, shape_of_data
from .._base.times import read_times
from .._laws.base import AbstractLaw
from .._laws.convert import Law
from .._paths.planning.plan import SolverOptions
from .._systems.base import AbstractSystem
from .base import AbstractStoredFlow
from .breaks import with_found_breaks
from .galerkin.method import Galerkin
from .method import AbstractMethod, Evolution
from .model import read_model

DEFAULT_METHOD = Galerkin(3)


def evolve(
    system: AbstractSystem,
    law: Law,
    ts: Data,
    *,
    method: AbstractMethod = DEFAULT_METHOD,
    snapshots: Data | None = None,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> AbstractStoredFlow:
    """Evolve the law of the full state: the offline step, done once.

    Args:
        system: The full `ODE` or `SDE`.
        law: The law of the state at `ts[0]`, or anything that `as_law` takes.
        ts: Where `mean`, `cov` and `expect` report. Only its ends affect accuracy.
        method: A `Galerkin`, an `Ensemble` or a `Grid`.
        snapshots: Where closures are fitted: a count of even times, or the times. By
            default 108: a hundred even intervals, refined at the start. More are added
            around each jump or pulse of the model.
        dt: As for `simulate`. Steps land on the snapshots too.
        key: Scrambles the nodes of an ensemble, and drives them under an SDE. A
            Galerkin flow needs none.
        throw: Whether a failure raises, or is left in the flow's `result`.
        **options: See `SolverOptions`.

    Returns:
        A flow: see `AbstractFlow`.

    Example:
        ```python
        flow = pmz.evolve(pmz.ODE(lambda t, x, args: -x), pmz.Normal(1, 4), [0, 1])
        assert jnp.allclose(flow.std()[-1], 2 / jnp.e, rtol=1e-4)
        ```
    """
    system, law, naming = read_model(system, law)
    evolution = read_evolution(
        system,
        law,
        ts,
        snapshots=snapshots,
        dt=dt,
        key=key,
        throw=throw,
        options=options,
    )
    check_method(method)
    return method.evolve(evolution).labelled(naming.labels)


def read_evolution(
    system: AbstractSystem,
    law: AbstractLaw,
    ts: Data,
    *,
    snapshots: Data | None,
    dt: Data | None,
    key: PRNGKeyArray | None,
    throw: bool,
    options: SolverOptions,
) -> Evolution:
    clock = read_times(ts, law.dtype, sde=system.stochastic)
    breaks = system.jumps_since(clock.origin)
    if snapshots is None or shape_of_data(snapshots) == ():
        breaks = with_found_breaks(system, law, clock, breaks)
    return Evolution(
        system, law, clock, snapshots, dt, key, bool(throw), options, breaks
    )


def check_method(method: object) -> None:
    example = "`Galerkin(degree)`, `Ensemble(size)` or `Grid(cells)`"
    check_type("method", method, AbstractMethod, example)
