"""Evolving the law of the full state."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.inputs import Data, check_type, is_traced, shape_of_data
from .._base.times import Clock, read_times
from .._base.transforms import compiled
from .._engine.budget import Budget
from .._engine.draws import Draws
from .._laws.base import AbstractLaw
from .._laws.conversion.convert import Law
from .._paths.devices import read_sharding
from .._paths.planning.plan import SolverOptions, as_meter
from .._paths.planning.schedule import make_stops
from .._systems.base import AbstractSystem, check_fits
from .base import AbstractStoredFlow
from .breaks import with_found_breaks
from .galerkin.method import Galerkin
from .method import AbstractMethod, Evolution
from .model import read_model
from .timeline import Dosing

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
    with evolution.budget:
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
    sharding: NamedSharding | None = None,
) -> Evolution:
    clock = read_times(ts, law.dtype, sde=system.stochastic)
    breaks = system.jumps_since(clock.origin)
    if snapshots is None or shape_of_data(snapshots) == ():
        breaks = with_found_breaks(system, law, clock, breaks)
    read_sharding(sharding)
    budget = Budget(as_meter(options.get("progress_meter")))
    return Evolution(
        *(system, law, clock, snapshots, dt, key, bool(throw), options, breaks),
        *(budget, _dosing(system, law, clock), sharding),
    )


def _dosing(system: AbstractSystem, law: AbstractLaw, clock: Clock) -> Dosing | None:
    if (times := system.doses_since(clock.origin)) is None:
        return None
    times = make_stops(clock, times, times).doses
    assert times is not None
    first = is_traced(times) or (np.asarray(times) == 0).any()
    return Dosing(times, _first_dose(system, law, clock, times) if first else None)


@compiled
def _first_dose(
    system: AbstractSystem, law: AbstractLaw, clock: Clock, times: Array
) -> Float[Array, "2 nodes state"]:
    check_fits(system, clock, law.dim, f"`law` has {law.dim} variables.")
    x = law.transform(Draws.of(None).take(0, 1024, law.scores, law.dtype).scores)
    after = jax.vmap(system.after_dose, (None, 0))(jnp.argmin(jnp.abs(times)), x)
    return jnp.stack([x, after])


def check_method(method: object) -> None:
    example = "`Galerkin(degree)`, `Ensemble(size)` or `Grid(cells)`"
    check_type("method", method, AbstractMethod, example)
