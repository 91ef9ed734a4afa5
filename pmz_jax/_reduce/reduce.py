"""From a model to its surrogate in one call."""

import math
from typing import Unpack

from jax.sharding import NamedSharding
from jaxtyping import PRNGKeyArray

from .._core.inputs import Data, check_tolerance
from .._core.settings import Keywords, Settings
from .._flows.evolve import (
    DEFAULT_METHOD,
    check_method,
    read_evolution,
    searches_breaks,
)
from .._flows.method import AbstractMethod, Evolution
from .._laws.conversion.convert import Law
from .._models.base import AbstractSystem
from .._questions.refine import require_concrete
from .._solve.observe import Observable, Resolved, read_observable
from .._solve.planning.plan import SolverOptions
from .._solve.task import question_budget, read_model, read_task
from .._surrogates.audit import warn_of_faults
from .._surrogates.bases.basis import AbstractBasis
from .._surrogates.fit import fit_surrogate, read_basis
from .._surrogates.surrogate import Surrogate
from .project import DEFAULT_BASIS
from .tolerance.choices import Choice
from .tolerance.search import meet_tolerance
from .tolerance.truth import rechecked

# The default budget is within this range, which holds the largest ensemble.
_USUAL_SOLVES = 2**19, math.inf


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
    max_solves: int | None = None,
    max_seconds: float | None = None,
    **options: Unpack[SolverOptions],
) -> Surrogate:
    """Build a surrogate of the resolved variables: `evolve` and `project` in one pass.

    With a `tolerance`, it chooses whichever of `method`, `basis`, `snapshots` and `dt`
    is left out, and refines them until the surrogate's law is that close to the law of
    fresh paths of the full model. It tries at most eight rounds, 2**18 nodes and 4,096
    snapshots. If those or a budget run out, it returns its best with a warning.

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
        key: Scrambles the nodes of an ensemble, which are otherwise a fixed set.
        throw: Whether a failure raises, or is left in the surrogate's `result`.
        sharding: Spreads the paths of an ensemble over the devices of a mesh.
        max_solves: With a `tolerance`, the most paths of the full model to solve.
        max_seconds: The time after which no further round of paths begins.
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
    _, law, naming = model = read_model(system, law)
    if tolerance is None and (max_solves is not None or max_seconds is not None):
        raise ValueError(
            "`max_solves` and `max_seconds` need a `tolerance` to refine to."
        )
    if method is not None:
        check_method(method)
    observable = read_observable(resolved, law.dim, law.dtype, naming=naming)
    given, search = Choice(method, basis, snapshots, dt), searches_breaks(snapshots)
    budget = None
    if tolerance is not None:
        require_concrete(
            "With a `tolerance`, `reduce`", "`**surrogate.settings` instead"
        )
        check_tolerance(tolerance)
        budget = question_budget(options, max_solves, max_seconds, _USUAL_SOLVES)
    task = read_task(model, ts, dt, key, throw, sharding, options, budget, search)
    evolution = read_evolution(task, law, snapshots, key)
    with task.budget:
        if tolerance is None:
            surrogate, keywords = _as_given(evolution, observable, stationary, given)
        else:
            surrogate, keywords = meet_tolerance(
                evolution, observable, stationary, given, float(tolerance)
            )
    keywords["stationary"] = bool(stationary) or None
    return surrogate.reporting(recipe=Settings(keywords))


def _as_given(
    evolution: Evolution, observable: Observable, stationary: bool, given: Choice
) -> tuple[Surrogate, Keywords]:
    method, basis = given.method or DEFAULT_METHOD, given.basis
    basis, task = DEFAULT_BASIS if basis is None else basis, evolution.task
    times = len(evolution.timeline().snapshot_rows)
    read_basis(basis, None, observable.size, method.nodes, times, stationary)
    evolution = evolution._replace(rates=basis.quantile_map() is None)
    rates = method.resolve(evolution, observable)
    surrogate = rechecked(fit_surrogate(rates, basis, stationary, task.throw), rates)
    warn_of_faults(surrogate, rates)
    choice = given._replace(method=method, basis=basis)
    return surrogate, {**task.settings, **choice._asdict()}
