"""A report on how far a surrogate can be trusted, and what to change."""

import textwrap
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._compat.lapack import solve
from .._core.inputs import Data, as_key, concrete
from .._core.keyed import Naming
from .._core.names import Labels, label_of
from .._core.numerics.interpolation import durations
from .._core.numerics.linalg import centre, epsilon, safe_divide, safe_sqrt
from .._core.printing import summary
from .._core.results import RESULTS
from .._core.times import Clock, describe_times
from .._core.transforms import compiled
from .._flows.base import AbstractFlow, check_flow
from .._flows.galerkin.audit import TRUSTED as TRUSTED_GALERKIN
from .._flows.resolved import AbstractResolvedFlow
from .._laws.base import Nodes, representative_nodes, sobol_nodes
from .._laws.statistics.distances import wasserstein
from .._recordings.flows import recorded_frames
from .._recordings.report import RecordingReport, diagnose_recording
from .._solve.draws import Draws
from .._solve.driver import Driver
from .._solve.observe import Observable
from .._solve.problem import Solved
from .._solve.task import Task
from .._surrogates.audit import TRUSTED as TRUSTED_SNAPSHOTS
from .._surrogates.audit import law_remedy
from .._surrogates.bases.splines import Splines
from .._surrogates.regress import Regression
from .._surrogates.surrogate import Surrogate
from .residuals import observable_of

_NODES = 2**14
_GOOD_MARGINAL = 0.05
_SMALL_RESIDUAL = 0.02


class Report(eqx.Module):
    """What `diagnose` finds. Print it.

    Attributes:
        ts: The times of the flow.
        unexplained: The variance of the residual force ζ as a share of the variance
            of the resolved drift, `(T,)`. The larger it is, the further single paths
            are from conditional means.
        marginal_error: The Wasserstein-1 distance from the surrogate's law to the
            flow's, in standard deviations, for the worst variable, `(T,)`. Sampling
            alone gives about 0.003 for an ODE and 0.015 for an SDE.
        candidates: The unresolved indices of the full state, most useful first.
        gains: The share of the residual that each candidate would explain alone.
        flow_error: The flow's own `error`.
    """

    ts: Float[Array, " times"]
    unexplained: Float[Array, " times"]
    marginal_error: Float[Array, " times"]
    candidates: Int[Array, " unresolved"]
    gains: Float[Array, " unresolved"]
    flow_error: Float[Array, ""]
    _snapshot_error: Float[Array, ""]
    _stuck: Array
    _nodal: bool = eqx.field(static=True)
    _remedy: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=None)

    @property
    def candidate_names(self) -> list[str]:
        """The `candidates` by name."""
        return [label_of(self.labels, i) for i in self.candidates.tolist()]

    @property
    def advice(self) -> list[str]:
        """What to change, in words."""
        out = []
        if self._nodal and self.flow_error > _GOOD_MARGINAL:
            out.append("Change the flow: use more nodes or paths, or a smaller `dt`.")
        elif not self._nodal and self.flow_error > TRUSTED_GALERKIN:
            out.append("Change the flow: use an `Ensemble`.")
        if self._snapshot_error > TRUSTED_SNAPSHOTS:
            out.append("Change the flow: keep more `snapshots`, or record more often.")
        if self._stuck:
            out.append(
                "Change the start: the resolved variables begin fixed, and the "
                "surrogate cannot spread them. Use `surrogate.sample`."
            )
        elif self.marginal_error.max() > _GOOD_MARGINAL:
            out.append(
                "Change the basis: the surrogate strays from the flow's law. "
                f"{self._remedy}"
            )
        if self.unexplained.max() > _SMALL_RESIDUAL:
            remedy = "no single variable explains the rest, so try a richer basis"
            if len(self.candidates) and self.gains[0] > 0.05:
                remedy = f"add {self.candidate_names[0]} to the resolved set"
            out.append(
                "Single paths are biased as conditional means, most for rare starts. "
                f"To lessen that, {remedy}; `conditional_mean` has no such bias."
            )
        return out or ["Nothing needs changing."]

    def __repr__(self) -> str:
        def peak(values: Array, form: str) -> str:
            k = int(jnp.argmax(values))
            most, last = f"{values[k]:{form}}", f"{values[-1]:{form}}"
            return f"at most {most} (t = {self.ts[k]:g}), last {last}"

        def describe() -> tuple[str, dict[str, str]]:
            names = self.candidate_names if self.labels else self.candidates.tolist()
            best = zip(names[:4], self.gains[:4].tolist(), strict=True)
            advice = (line for text in self.advice for line in textwrap.wrap(text, 68))
            return f"Report on a surrogate at {describe_times(self.ts)}", {
                "flow error": f"{self.flow_error:.2g}",
                "marginal error": peak(self.marginal_error, ".3f"),
                "unexplained": peak(self.unexplained, ".1%"),
                "candidates": ", ".join(f"{i} ({gain:.0%})" for i, gain in best)
                or "none",
                "advice": ("\n" + 18 * " ").join(advice),
            }

        return summary(self, describe)


def diagnose(
    flow: AbstractFlow,
    surrogate: Surrogate,
    *,
    key: PRNGKeyArray,
    observable: Callable[[Array], Data] | None = None,
) -> Report | RecordingReport:
    """Measure a surrogate against the flow that it came from.

    For noisy paths without a system, ζ cannot be told from the noise; `unexplained`
    is then only the part that the best single candidate reveals.

    Args:
        flow: The flow that was projected.
        surrogate: The result.
        key: Draws the paths behind `marginal_error`.
        observable: The function that the surrogate resolves, if it is of one.

    Returns:
        A `Report`. For a stationary surrogate of a few long runs, a `RecordingReport`,
        which compares histograms, autocorrelations and time scales.

    Example:
        ```python
        system = pmz.ODE(lambda t, x, args: jnp.array([x[2] - x[0], -x[1], -x[2]]))
        flow = pmz.evolve(system, pmz.Normal([0, 0, 0], 1), [0, 1])
        report = pmz.diagnose(flow, pmz.project(flow, 0), key=jr.key(0))
        assert report.candidates[0] == 2
        ```
    """
    check_flow(flow)
    foreign = (
        "`surrogate` did not come from this `flow`: their fingerprints differ. "
        "Diagnose the flow that was given to `project`."
    )
    if isinstance(surrogate, Surrogate):
        differ = flow.fingerprint != surrogate.fingerprint
        if concrete(differ) is None:
            surrogate = eqx.error_if(surrogate, differ, foreign)
        elif differ:
            raise ValueError(foreign)
    found = observable_of(
        surrogate, observable, flow.dim, flow.ts.dtype, Naming(flow.labels)
    )
    if concrete(surrogate.result != RESULTS.successful):
        raise ValueError(f"`surrogate` has failed. {RESULTS[surrogate.result]}")
    key = as_key(key, "`diagnose`")
    paths = eqx.filter_eval_shape(lambda: flow.law_at_row(0).finite_support())
    few = paths is not None and paths[1].size < 2 * min(
        surrogate.basis.size(found.size), 64
    )
    frames = recorded_frames(flow, found)
    if (
        frames
        and surrogate.estimation
        and (few or surrogate.state_scope().hidden or not flow.shares_times)
    ):
        return diagnose_recording(frames, surrogate, key)
    if (few or not flow.shares_times) and (
        nodes := flow.resolve(found).nodes
    ) is not None:
        raise ValueError(
            "`flow` has too few paths, or runs that differ in their times, to show "
            f"its law at each time from {nodes} nodes. For a long recording, pass no "
            "`system`, and project with `stationary=True`."
        )
    node_key, noise_key = jr.split(key)
    starts, weights = _starts(flow, found, node_key)
    solved = _paths(surrogate, flow.full_timeline().clock, starts, noise_key)
    return _diagnose(flow, surrogate, found, solved, weights)


@compiled
def _starts(flow: AbstractFlow, observable: Observable, key: PRNGKeyArray) -> Nodes:
    first = flow.law_at_row(flow.full_timeline().reported[0])
    x0, weights = sobol_nodes(first, _NODES, key)
    return jax.vmap(observable)(x0), weights


def _paths(
    surrogate: Surrogate, clock: Clock, starts: Array, key: PRNGKeyArray
) -> Solved:
    draws = Draws.of(key)
    task = Task(surrogate.resumed(), clock, surrogate.dim, throw=False, draws=draws)
    driver = Driver.of(task)
    drawn = draws.take(0, len(starts), driver.sizes.noise_scores, starts.dtype)
    # The starts are Sobol points too. Shuffling keeps the noise independent of them.
    order = np.random.default_rng(0).permutation(len(starts))
    return driver.solve(starts, drawn.scores[order], drawn.streams)


@compiled
def _diagnose(
    flow: AbstractFlow,
    surrogate: Surrogate,
    observable: Observable,
    solved: Solved,
    weights: Float[Array, " nodes"],
) -> Report:
    line, rates = flow.full_timeline(), flow.resolve(observable)
    hidden = np.setdiff1d(np.arange(flow.dim), observable.indices or ()).astype(
        np.int32
    )
    ys, codes, _ = solved

    def at(inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        row, y = inputs
        x, true_weights = representative_nodes(flow.law_at_row(row), _NODES)
        true = jax.vmap(observable)(x)
        mean, gaps = centre(true, true_weights)
        std = safe_sqrt(true_weights @ gaps**2)
        scale = jnp.where(std > 0, std, jnp.abs(mean))
        distance = safe_divide(wasserstein(y, weights, true, true_weights), scale).max()
        distance = jnp.where(codes.any(), jnp.inf, distance)
        return distance, *_explain(rates, surrogate, row, hidden)

    distances, residual, total, explained = jax.lax.map(
        at, (line.reported, jnp.moveaxis(ys, 1, 0))
    )
    widths = durations(line.clock.elapsed)
    widths = jnp.where(widths.sum() > 0, widths, 1)
    gains = safe_divide(widths @ explained, widths @ residual)
    order = jnp.argsort(-gains)
    return Report(
        ts=flow.ts,
        unexplained=safe_divide(residual, total),
        marginal_error=distances,
        candidates=jnp.asarray(hidden)[order],
        gains=gains[order],
        flow_error=flow.error,
        _snapshot_error=surrogate.snapshot_error * (not rates.increments),
        _stuck=surrogate.starts_fixed,
        _remedy=law_remedy(surrogate, rates.nodes is not None),
        _nodal=rates.nodes is not None,
        labels=flow.labels,
    )


def _explain(
    resolved: AbstractResolvedFlow,
    surrogate: Surrogate,
    row: Array,
    hidden: np.ndarray,
) -> tuple[Array, Array, Float[Array, " unresolved"]]:
    """The variances of ζ and of the drift, and what each hidden variable explains."""
    line, m = resolved.record.timeline, surrogate.dim
    rates, weights, step, x = resolved.observe(row, surrogate.basis.node_request(m))
    assert x is not None
    closure = surrogate.tabulate(line.clock.origin, line.grid[row])
    fitted = jax.vmap(surrogate.drift_from, (None, 0))(closure, rates.y)

    def variance(values: Array) -> Array:
        return jnp.sum(weights @ centre(values, weights)[1] ** 2)

    _, force = centre(rates.drift - fitted, weights)
    basis = Splines(16) if surrogate.basis.quantile_map() else surrogate.basis
    regression = Regression(basis, rates.y, weights)
    _, gaps = centre(x[:, hidden], weights)
    z = safe_divide(gaps, safe_sqrt(weights @ gaps**2))
    _, y = centre(rates.y, weights)
    y = safe_divide(y, safe_sqrt(weights @ y**2))

    def explained(z: Array) -> Array:
        # A candidate variable enters through its low powers, alone or times a resolved
        # variable. Only the part of those terms that the closure's basis lacks can
        # explain anything.
        terms = jnp.column_stack([z, z**2, z**3, z[:, None] * y, z[:, None] ** 2 * y])
        new = regression.residuals(terms)
        gram, moments = (new.T * weights) @ new, (new.T * weights) @ force
        ridge = (
            epsilon(z) ** 0.5
            * jnp.eye(len(gram), dtype=z.dtype)
            * (1 + weights @ terms**2)
        )
        return jnp.sum(moments * solve(gram + ridge, moments))

    gains = jax.lax.map(explained, z.T, batch_size=16) if len(hidden) else z[0]
    if step is None:
        return variance(force), variance(rates.drift), gains
    # Pure noise is explained in proportion to the number of terms tried.
    sampling = (3 + 2 * m) * variance(force) * jnp.sum(weights**2)
    best = jnp.maximum(gains.max(initial=0) - sampling, 0)
    return best, best + variance(fitted), gains - sampling
