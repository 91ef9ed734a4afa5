"""Turning a flow into a surrogate."""

from .._compat.tracing import is_traced
from .._core.inputs import as_count
from .._core.keyed import Naming
from .._core.limits import check_size
from .._core.results import warn
from .._flows.base import AbstractFlow, check_flow
from .._recordings.fitting.findings import wrapped_variable
from .._recordings.fitting.fit import fit_recording
from .._recordings.flows import recorded_frames
from .._solve.observe import Resolved, read_observable
from .._solve.task import Task
from .._surrogates.audit import warn_of_faults
from .._surrogates.bases.basis import AbstractBasis
from .._surrogates.bases.polynomials import Polynomials
from .._surrogates.fit import fit_surrogate, read_basis
from .._surrogates.surrogate import Surrogate
from .stationarity import check_stationary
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
    memory = as_count("memory", memory, minimum=0)
    frames = recorded_frames(flow, observable)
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
    if stationary and frames is None and flow.system is not None:
        task = Task(flow.system, flow.full_timeline().clock, flow.dim)
        check_stationary(surrogate, task, flow.law_at_row(0), observable)
    return surrogate
