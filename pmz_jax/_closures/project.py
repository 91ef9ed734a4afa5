"""Turning a flow into a surrogate."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.compiling import overlapped
from .._base.derivatives import isolate
from .._base.inputs import as_count, check_type, is_traced
from .._base.keyed import Naming
from .._base.limits import MAX_OUTPUT, MAX_TERMS, check_size
from .._base.numerics.interpolation import durations
from .._base.periods import Periods, select_periods
from .._base.results import (
    RESULTS,
    Codes,
    all_finite,
    as_result,
    code,
    code_if,
    first_failure,
    raise_if_failed,
    warn,
)
from .._base.transforms import compiled, compiled_plainly, map_blocks
from .._flows.base import AbstractFlow, check_flow
from .._flows.observe import (
    Observable,
    Observations,
    Resolved,
    read_observable,
)
from .._flows.recordings.frames import Frames
from .._flows.resolved import AbstractResolvedFlow
from .audit import curvature, interpolation_error, recording_error, warn_of_faults
from .bases.basis import AbstractBasis
from .bases.polynomials import Polynomials
from .bases.table import Table
from .law_error import Samples, measure_law_error, sample_flow
from .recording.findings import wrapped_variable
from .recording.fit import fit_recording
from .regress import fit_table
from .surrogate import Surrogate
from .tolerance.truth import rechecked

DEFAULT_BASIS = Polynomials(3)


def project(
    flow: AbstractFlow,
    resolved: Resolved,
    *,
    basis: AbstractBasis = DEFAULT_BASIS,
    stationary: bool = False,
    lag: float | None = None,
    memory: int = 0,
    throw: bool = True,
) -> Surrogate:
    """Regress the dynamics on the resolved variables at each snapshot of a flow.

    For resolved variables `y = A(x)` and `D = σσᵀ/2`, the surrogate has the drift
    `E[∇A·b + D:∇²A | y]` and the variance rate `E[2 ∇A D ∇Aᵀ | y]`. One flow serves
    any number of projections.

    Args:
        flow: From `evolve`, `from_paths` or `from_file`.
        resolved: An index or a name, several in any order, or a differentiable
            function of the state that returns shape `(m,)`.
        basis: `Polynomials`, `Splines` or `Quantiles`.
        stationary: Pool all times into one autonomous surrogate, valid at any time.
        lag: For a stationary surrogate of a recording, the time over which its
            transitions are matched. By default, the shortest at which the slowest
            time scale has levelled off; one frame if the data are traced.
        memory: For the same, the number of time scales on which the past is kept.
            They are chosen from the data, which must be concrete. Try 3.
        throw: Whether a failure raises, or is left in the surrogate's `result`.

    Returns:
        A `Surrogate`. If its `law_error` against the flow exceeds 0.05, it warns.
        So it does if its timing differs from its recording's, and it names the cause.

    Example:
        ```python
        system = pmz.ODE(lambda t, x, args: jnp.array([x[1] - x[0], -x[1]]))
        flow = pmz.evolve(system, pmz.Normal([0, 0], [[1, 0.5], [0.5, 1]]), [0, 1])
        assert jnp.allclose(pmz.project(flow, 0).drift(0, [2.0]), -1, atol=1e-4)
        ```
    """
    check_flow(flow)
    observable = read_observable(
        resolved, flow.dim, flow.ts.dtype, naming=Naming(flow.labels)
    )
    memory, frames = (
        as_count("memory", memory, minimum=0),
        recorded_frames(flow, observable),
    )
    check_size("time scales of `memory`", memory, 8, "Three or four usually serve.")
    if (
        stationary
        and frames is not None
        and (frames.rough or lag is not None or not flow.shares_times)
    ):
        basis = read_basis(
            basis, frames.periods, observable.size, len(frames.ys), 1, True
        )
        return fit_recording(flow, frames, observable, basis, lag, memory, bool(throw))
    if lag is not None or memory:
        raise ValueError(
            "`lag` and `memory` need `stationary=True`, and a flow of noisy paths from "
            "`from_paths` or `from_file` without a `system`."
        )
    if not (stationary or flow.shares_times):
        raise ValueError(
            "The runs of this recording differ in their times, so it has no law at "
            "each time to fit. Pass `stationary=True`, or cut the runs to the times "
            "that they share."
        )
    rates = flow.resolve(observable)
    surrogate = rechecked(fit_surrogate(rates, basis, stationary, throw), rates)
    if (
        frames is None
        or is_traced(frames)
        or not (wrapped := wrapped_variable(frames, surrogate.labels))
    ):
        warn_of_faults(surrogate, rates)
    else:
        warn(wrapped.advice)
    return surrogate


def recorded_frames(flow: AbstractFlow, observable: Observable) -> Frames | None:
    """The frames of the resolved variables, if the flow is of data and has no model."""
    frames = flow.frames()
    return frames and frames.seen_through(observable)


def fit_surrogate(
    rates: AbstractResolvedFlow, basis: AbstractBasis, stationary: bool, throw: bool
) -> Surrogate:
    times = len(rates.record.timeline.snapshot_rows)
    periods = select_periods(rates.record.periods, rates.observable.indices)
    basis = read_basis(
        basis, periods, rates.observable.size, rates.nodes, times, stationary
    )
    surrogate = _fit_and_check(rates, basis, bool(stationary), bool(throw))
    return raise_if_failed(surrogate, surrogate.result, throw)


def read_basis(
    basis: AbstractBasis,
    periods: Periods,
    m: int,
    nodes: int | None,
    snapshots: int,
    stationary: bool,
) -> AbstractBasis:
    """`nodes` is `None` for a law that can supply as many as are needed."""
    example = "`Polynomials(degree)` or `Splines(intervals)`"
    check_type("basis", basis, AbstractBasis, example)
    basis = basis if periods is None else basis.on_circles(periods)
    size = basis.size(m)
    if stationary and basis.quantile_map() is not None:
        raise ValueError(
            "`Quantiles` follow a law in time, so they cannot be `stationary`. Use "
            "`Splines`."
        )
    remedy = "Lower the degree or the intervals, or resolve fewer variables."
    check_size("terms in the closure's basis", size, MAX_TERMS, remedy)
    tables = size * m * (1 if stationary else snapshots)
    check_size("coefficients", tables, MAX_OUTPUT, remedy)
    if (
        basis.quantile_map() is None
        and nodes is not None
        and nodes * (snapshots if stationary else 1) < size
    ):
        raise ValueError(
            f"The flow has fewer nodes, {nodes} at each time, than the {size} "
            "functions of `basis`. Use more nodes or paths, or a smaller basis; for "
            "one long path, pass `stationary=True`."
        )
    return basis


@overlapped
def _fit_and_check(
    rates: AbstractResolvedFlow, basis: AbstractBasis, stationary: bool, throw: bool
) -> Surrogate:
    """Only the first program holds the model, so other models share the rest."""
    surrogate, samples, recording = _fit(rates, basis, stationary, throw)
    measured = measure_law_error(surrogate, samples)
    return _with_findings(surrogate, samples, recording, *measured)


@compiled
def _fit(
    rates: AbstractResolvedFlow, basis: AbstractBasis, stationary: bool, throw: bool
) -> tuple[Surrogate, Samples, Array | None]:
    """Fit at every snapshot, or once to them all. The last is a recording's bias."""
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
                cost
                + (2**15 if basis.quantile_map() else size * (len(one.weights) + size)),
            )
        failed = code_if(~all_finite(tables), RESULTS.regression_failed)
        return tables, failed

    tables, failed = solve() if throw else isolate(solve)
    recording = None
    if one.step is not None and basis.quantile_map() is None:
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
        breaks=None if stationary else line.breaks,
        labels=observable.labels,
    )
    return surrogate, sample_flow(surrogate, rates), recording


@compiled_plainly
def _with_findings(
    surrogate: Surrogate,
    samples: Samples,
    recording: Array | None,
    error: Array,
    fixed: Array,
) -> Surrogate:
    coarse = interpolation_error(surrogate) if recording is None else recording
    surrogate = dataclasses.replace(
        surrogate,
        snapshot_error=coarse,
        measured=jnp.where(code(surrogate.result) == 0, error, jnp.inf),
        start=samples.start(surrogate, fixed),
    )
    return dataclasses.replace(surrogate, curvature=curvature(surrogate))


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
