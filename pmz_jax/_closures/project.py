"""Turning a flow into a surrogate."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.clock import durations
from .._base.derivatives import isolate
from .._base.inputs import Data, check_type
from .._base.limits import MAX_OUTPUT, MAX_TERMS, check_size
from .._base.results import (
    RESULTS,
    all_finite,
    as_result,
    code,
    code_if,
    first_failure,
    raise_if_failed,
)
from .._base.transforms import compiled, map_blocks
from .._flows.base import AbstractFlow, Record, check_flow
from .._flows.ensemble import Carried, Ensemble
from .._flows.evolve import DEFAULT_METHOD, announce, evolve, read_task
from .._flows.galerkin import Galerkin
from .._flows.nodal import NodalFlow
from .._laws.base import AbstractLaw, check_law
from .._paths.options import SolverOptions
from .._systems import AbstractSystem
from .audit import audited, recording_error, warn_of_faults
from .basis import AbstractBasis
from .observe import (
    Observable,
    Observations,
    Observer,
    observe_flow,
    read_observable,
    source_of,
)
from .polynomials import Polynomials
from .regress import fit_table
from .surrogate import Surrogate

Resolved: TypeAlias = int | Sequence[int] | Callable[[Array], Any]
DEFAULT_BASIS = Polynomials(3)


def project(
    flow: AbstractFlow,
    resolved: Resolved,
    *,
    basis: AbstractBasis = DEFAULT_BASIS,
    stationary: bool = False,
    throw: bool = True,
) -> Surrogate:
    """Regress the dynamics on the resolved variables at each snapshot of a flow.

    For resolved variables `y = A(x)` and `D = σσᵀ/2`, the surrogate has the drift
    `E[∇A·b + D:∇²A | y]` and the variance rate `E[2 ∇A D ∇Aᵀ | y]`. One flow serves
    any number of projections.

    Args:
        flow: From `evolve` or `from_paths`.
        resolved: An index, indices in any order, or a differentiable function of the
            state that returns shape `(m,)`.
        basis: `Polynomials` or `Splines`.
        stationary: Pool all times into one autonomous surrogate, valid at any time.
        throw: Whether a failure raises, or is left in the surrogate's `result`.

    Example:
        ```python
        system = pmz.ODE(lambda t, x, args: jnp.array([x[1] - x[0], -x[1]]))
        flow = pmz.evolve(system, pmz.Normal([0, 0], [[1, 0.5], [0.5, 1]]), [0, 1])
        assert jnp.allclose(pmz.project(flow, 0).drift(0, [2.0]), -1, atol=1e-4)
        ```
    """
    check_flow(flow)
    increments = source_of(flow) == "increments"
    observable = read_observable(resolved, flow.dim, flow.ts.dtype)
    snapshots = len(flow._timeline().snapshots)
    nodes = len(flow.weights) if isinstance(flow, NodalFlow) else None
    check_basis(basis, observable.size, nodes, snapshots, stationary)
    surrogate, stuck = _project(flow, observable, basis, bool(stationary), bool(throw))
    warn_of_faults(surrogate, stuck, increments)
    return raise_if_failed(surrogate, surrogate.result, throw)


def reduce(
    system: AbstractSystem,
    law: AbstractLaw,
    resolved: Resolved,
    ts: Data,
    *,
    method: Galerkin | Ensemble = DEFAULT_METHOD,
    basis: AbstractBasis = DEFAULT_BASIS,
    stationary: bool = False,
    snapshots: Data = None,
    dt: Data = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Surrogate:
    """`evolve` and `project` in one pass, with the arguments of both.

    An ensemble then keeps only the resolved variables and their rates at each
    snapshot, never the full states, and spends all its `tails` on those variables.

    Example:
        ```python
        decay = pmz.ODE(lambda t, x, args: -x)
        surrogate = pmz.reduce(decay, pmz.Normal([0, 0], 1), 0, [0, 1])
        assert jnp.allclose(pmz.simulate(surrogate, [1], [0, 1]).ys[-1], 1 / jnp.e)
        ```
    """
    check_law("law", law)
    observable = read_observable(resolved, law.dim, law.dtype)
    m = observable.size
    if not isinstance(method, Ensemble):
        check_basis(basis, m, None, 1, stationary)
        flow = evolve(
            system,
            law,
            ts,
            method=method,
            snapshots=snapshots,
            dt=dt,
            key=key,
            throw=throw,
            **options,
        )
        return project(flow, resolved, basis=basis, stationary=stationary, throw=throw)
    task = read_task(
        system, law, ts, method, snapshots, dt, key, throw, options, report=False
    )
    check_basis(basis, m, method.size, len(task.timeline.snapshots), stationary)
    observer = Observer(observable, system, task.problem.clock)
    carried = task.run(method, m * (m + 5) // 2, observer, observable)
    carried = announce(carried, carried, throw)
    surrogate, stuck = _fit_carried(
        carried, observer, law.dim, basis, bool(stationary), bool(throw)
    )
    warn_of_faults(surrogate, stuck, False)
    return raise_if_failed(surrogate, surrogate.result, throw)


def check_basis(
    basis: Any, m: int, nodes: int | None, snapshots: int, stationary: bool
) -> None:
    """`nodes` is `None` for a law that can supply as many as are needed."""
    example = "`Polynomials(degree)` or `Splines(intervals)`"
    check_type("basis", basis, AbstractBasis, example)
    size = basis.size(m)
    remedy = "Lower the degree or the intervals, or resolve fewer variables."
    check_size("terms in the closure's basis", size, MAX_TERMS, remedy)
    tables = size * m * (1 if stationary else snapshots)
    check_size("coefficients", tables, MAX_OUTPUT, remedy)
    if nodes is not None and nodes * (snapshots if stationary else 1) < size:
        raise ValueError(
            f"The flow has fewer nodes, {nodes} at each time, than the {size} "
            "functions of `basis`. Use more nodes or paths, or a smaller basis; for "
            "one long path, pass `stationary=True`."
        )


@compiled
def _project(
    flow: AbstractFlow,
    observable: Observable,
    basis: AbstractBasis,
    stationary: bool,
    throw: bool,
) -> tuple[Surrogate, Array]:
    line = flow._timeline()
    record = Record(line, flow.error, flow.result, flow.fingerprint)
    constant = flow.system is not None and Observer(
        observable, flow.system, line.clock
    ).constant_noise(flow.dim)

    def observe(row: Array) -> Observations:
        return observe_flow(flow, row, observable, basis)[1]

    # Drawing nodes from a law is the costly part, and works on about this many numbers.
    nodes, _ = eqx.filter_eval_shape(
        observe_flow, flow, line.snapshots[0], observable, basis
    )
    cost = nodes.size * (4 if isinstance(flow, NodalFlow) else 64)
    fitting = (observable, basis, stationary, constant, flow._points, throw)
    return _fit(record, observe, cost, *fitting)


@compiled
def _fit_carried(
    carried: Carried,
    observer: Observer,
    dim: int,
    basis: AbstractBasis,
    stationary: bool,
    throw: bool,
) -> tuple[Surrogate, Array]:
    def observe(row: Array) -> Observations:
        return Observations(
            jax.tree.map(lambda x: x[row], carried.kept), carried.weights
        )

    points = 4 if observer.system.stochastic else 6
    fitting = (
        observer.observable,
        basis,
        stationary,
        observer.constant_noise(dim),
        points,
        throw,
    )
    return _fit(carried.record, observe, len(carried.weights), *fitting)


def _fit(
    record: Record,
    observe: Callable[[Array], Observations],
    cost: int,
    observable: Observable,
    basis: AbstractBasis,
    stationary: bool,
    constant_noise: bool,
    points: int,
    throw: bool,
) -> tuple[Surrogate, Array]:
    """Fit at every snapshot, or once to them all. `observe` costs `cost` numbers."""
    line = record.timeline
    one = jax.eval_shape(observe, line.snapshots[0])
    size = basis.size(observable.size)

    def solve() -> Any:
        if stationary:
            seen = map_blocks(observe, line.snapshots, cost)
            table = fit_table(basis, _pooled(seen, line.knots), constant_noise)
            tables = jax.tree.map(lambda x: x[None], table)
        else:
            tables = map_blocks(
                lambda row: fit_table(basis, observe(row), constant_noise),
                line.snapshots,
                cost + size * (len(one.weights) + size),
            )
        failed = code_if(~all_finite(tables), RESULTS.regression_failed)
        return tables, failed

    tables, failed = isolate(solve, enabled=not throw)
    recording = None
    if one.step is not None:
        recording = recording_error(map_blocks(observe, line.snapshots[:-1], cost))
    surrogate = Surrogate(
        basis=basis,
        origin=line.clock.origin,
        knots=line.knots[:1] if stationary else line.knots,
        tables=tables,
        error=record.error,
        snapshot_error=jnp.zeros_like(record.error),
        fingerprint=record.fingerprint,
        result=as_result(first_failure(code(record.result), failed)),
        resolved=observable.indices,
        stationary=stationary,
        points=points,
    )
    return audited(surrogate, recording)


def _pooled(seen: Observations, knots: Array) -> Observations:
    """The observations of all snapshots, weighted by the time that each stands for."""
    # An increment is weighted by its own step, so the last time's repeat drops out.
    widths = (
        durations(knots) if seen.step is None else jnp.diff(knots, append=knots[-1])
    )
    widths = jnp.where(widths.sum() > 0, widths, 1)
    seen = seen._replace(weights=seen.weights * (widths / widths.sum())[:, None])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), seen)
