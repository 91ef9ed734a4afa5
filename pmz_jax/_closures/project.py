"""Turning a flow into a surrogate."""

from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.derivatives import isolate
from .._base.inputs import Data, check_type
from .._base.interpolation import durations
from .._base.limits import MAX_OUTPUT, MAX_TERMS, check_size
from .._base.results import (
    RESULTS,
    Codes,
    all_finite,
    as_result,
    code,
    code_if,
    first_failure,
    raise_if_failed,
)
from .._base.transforms import compiled, map_blocks
from .._flows.base import AbstractFlow, check_flow
from .._flows.evolve import DEFAULT_METHOD, check_method, read_evolution
from .._flows.method import AbstractMethod
from .._flows.observe import (
    Observations,
    Resolved,
    read_observable,
)
from .._flows.resolved import AbstractResolvedFlow
from .._laws.base import AbstractLaw
from .._paths.plan import SolverOptions
from .._systems.base import AbstractSystem
from .audit import audited, recording_error, warn_of_faults
from .basis import AbstractBasis
from .polynomials import Polynomials
from .regress import Table, fit_table
from .surrogate import Surrogate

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
    rates = flow.resolve(read_observable(resolved, flow.dim, flow.ts.dtype))
    return _project(rates, basis, stationary, throw)


def reduce(
    system: AbstractSystem,
    law: AbstractLaw,
    resolved: Resolved,
    ts: Data,
    *,
    method: AbstractMethod = DEFAULT_METHOD,
    basis: AbstractBasis = DEFAULT_BASIS,
    stationary: bool = False,
    snapshots: Data | None = None,
    dt: Data | None = None,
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
    observable = read_observable(resolved, law.dim, law.dtype)
    times = len(evolution.timeline().snapshot_rows)
    check_basis(basis, observable.size, method.nodes, times, stationary)
    return _project(method.resolve(evolution, observable), basis, stationary, throw)


def _project(
    rates: AbstractResolvedFlow, basis: AbstractBasis, stationary: bool, throw: bool
) -> Surrogate:
    times = len(rates.record.timeline.snapshot_rows)
    check_basis(basis, rates.observable.size, rates.nodes, times, stationary)
    surrogate, stuck = _fit(rates, basis, bool(stationary), bool(throw))
    warn_of_faults(surrogate, stuck, rates.increments)
    return raise_if_failed(surrogate, surrogate.result, throw)


def check_basis(
    basis: AbstractBasis, m: int, nodes: int | None, snapshots: int, stationary: bool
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
def _fit(
    rates: AbstractResolvedFlow, basis: AbstractBasis, stationary: bool, throw: bool
) -> tuple[Surrogate, Array]:
    """Fit at every snapshot, or once to them all."""
    record, observable, line = rates.record, rates.observable, rates.record.timeline
    request = basis.node_request(observable.size)
    cost, constant_noise = rates.cost(request), rates.constant_noise()

    def observe(row: Array) -> Observations:
        return rates.observe(row, request)._replace(states=None)

    one = jax.eval_shape(observe, line.snapshot_rows[0])
    size = basis.size(observable.size)

    def solve() -> tuple[Table, Codes]:
        if stationary:
            seen = map_blocks(observe, line.snapshot_rows, cost)
            table = fit_table(basis, _pooled(seen, line.snapshots), constant_noise)
            tables = jax.tree.map(lambda x: x[None], table)
        else:
            tables = map_blocks(
                lambda row: fit_table(basis, observe(row), constant_noise),
                line.snapshot_rows,
                cost + size * (len(one.weights) + size),
            )
        failed = code_if(~all_finite(tables), RESULTS.regression_failed)
        return tables, failed

    tables, failed = isolate(solve, enabled=not throw)
    recording = None
    if one.step is not None:
        recording = recording_error(map_blocks(observe, line.snapshot_rows[:-1], cost))
    surrogate = Surrogate(
        basis=basis,
        origin=line.clock.origin,
        snapshots=line.snapshots[:1] if stationary else line.snapshots,
        tables=tables,
        error=record.error,
        snapshot_error=jnp.zeros_like(record.error),
        fingerprint=record.fingerprint,
        result=as_result(first_failure(code(record.result), failed)),
        resolved=observable.indices,
        stationary=stationary,
        points=rates.stencil,
    )
    return audited(surrogate, recording)


def _pooled(seen: Observations, snapshots: Array) -> Observations:
    """The observations of all snapshots, weighted by the time that each stands for."""
    # An increment is weighted by its own step, so the last time's repeat drops out.
    widths = (
        durations(snapshots)
        if seen.step is None
        else jnp.diff(snapshots, append=snapshots[-1])
    )
    widths = jnp.where(widths.sum() > 0, widths, 1)
    seen = seen._replace(weights=seen.weights * (widths / widths.sum())[:, None])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), seen)
