"""From a model to its surrogate in one call."""

import dataclasses
from typing import Unpack

from jax.sharding import NamedSharding
from jaxtyping import PRNGKeyArray

from .._base.inputs import Data
from .._base.settings import Keywords, Settings
from .._flows.evolve import DEFAULT_METHOD, check_method, read_evolution
from .._flows.method import AbstractMethod, Evolution
from .._flows.model import read_model
from .._flows.observe import Observable, Resolved, read_observable
from .._laws.conversion.convert import Law
from .._paths.planning.plan import SolverOptions
from .._systems.base import AbstractSystem
from .audit import warn_of_faults
from .bases.basis import AbstractBasis
from .fit import fit_surrogate, read_basis
from .project import DEFAULT_BASIS
from .surrogate import Surrogate
from .tolerance.choices import Choice
from .tolerance.search import meet_tolerance
from .tolerance.truth import rechecked


def reduce(
    system: AbstractSystem,
    law: Law,
    resolved: Resolved,
    ts: Data,
    *,
    tolerance: float | None = None,
    method: AbstractMethod | None = None,
    basis: AbstractBasis | None = None,
    stationary: bool = False,
    snapshots: Data | None = None,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    sharding: NamedSharding | None = None,
    **options: Unpack[SolverOptions],
) -> Surrogate:
    """Build a surrogate of the resolved variables: `evolve` and `project` in one pass.

    With a `tolerance`, it chooses whichever of `method`, `basis`, `snapshots` and `dt`
    is left out, and refines them until the surrogate's law is that close to the law of
    fresh paths of the full model. Its budget is eight rounds, 2**18 nodes and 4,096
    snapshots. If that runs out, it returns its best surrogate with a warning.

    An ensemble keeps only the resolved variables and their rates at each snapshot,
    never the full states, and spends all its `tails` on those variables.

    Args:
        system: The full `ODE` or `SDE`.
        law: The law of the state at `ts[0]`, or anything that `as_law` takes.
        resolved: As for `project`.
        ts: The span, from its first time to its last.
        tolerance: The largest `law_error` to accept, such as 0.02. It needs concrete
            input; the surrogate's `settings` rebuild it under `jit` and `grad`.
        method: As for `evolve`. Without a `tolerance`, `Galerkin(3)` by default.
        basis: As for `project`. Without a `tolerance`, `Polynomials(3)` by default.
        stationary: As for `project`.
        snapshots: As for `evolve`.
        dt: As for `evolve`.
        key: As for `evolve`.
        throw: Whether a failure raises, or is left in the surrogate's `result`.
        sharding: Spreads the paths of an ensemble over the devices of a mesh.
        **options: See `SolverOptions`.

    Returns:
        A `Surrogate`.

    Example:
        ```python
        decay = pmz.ODE(lambda t, x, args: -x)
        surrogate = pmz.reduce(decay, pmz.Normal([0, 0], 1), 0, [0, 1], tolerance=0.02)
        assert jnp.allclose(pmz.simulate(surrogate, [1], [0, 1]).ys[-1], 1 / jnp.e)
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
        sharding=sharding,
    )
    if method is not None:
        check_method(method)
    observable = read_observable(resolved, law.dim, law.dtype, naming=naming)
    given = Choice(method, basis, snapshots, dt)
    with evolution.budget:
        if tolerance is None:
            surrogate, keywords = _as_given(evolution, observable, stationary, given)
        else:
            surrogate, keywords = meet_tolerance(
                evolution, observable, stationary, given, tolerance
            )
    keywords["stationary"] = bool(stationary) or None
    return dataclasses.replace(surrogate, recipe=Settings(keywords))


def _as_given(
    evolution: Evolution, observable: Observable, stationary: bool, given: Choice
) -> tuple[Surrogate, Keywords]:
    method, basis = given.method or DEFAULT_METHOD, given.basis
    basis = DEFAULT_BASIS if basis is None else basis
    times = len(evolution.timeline().snapshot_rows)
    read_basis(basis, None, observable.size, method.nodes, times, stationary)
    evolution = evolution._replace(rates=basis.quantile_map() is None)
    rates = method.resolve(evolution, observable)
    surrogate = fit_surrogate(rates, basis, stationary, evolution.throw)
    surrogate = rechecked(surrogate, rates)
    warn_of_faults(surrogate, rates)
    choice = given._replace(method=method, basis=basis)
    return surrogate, {
        **evolution.options,
        **evolution.budget.chosen,
        **choice._asdict(),
    }
