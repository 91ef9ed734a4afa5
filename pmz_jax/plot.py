"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._analysis.diagnose import Report
from ._analysis.forecast.result import Forecast
from ._analysis.rare.probability import Probability
from ._analysis.residuals import observable_of
from ._analysis.steady.equilibrium import Equilibrium
from ._base.inputs import Data, as_array, as_indices, check_type, host_array
from ._base.printing import numbers
from ._base.results import AccuracyWarning
from ._base.transforms import compiled
from ._closures.surrogate import Surrogate
from ._flows.base import AbstractFlow, check_flow
from ._flows.observe import Observable
from ._laws.base import AbstractLaw, check_law
from ._paths.read import read_starts
from ._paths.simulate import Paths, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "closure",
    "density",
    "equilibrium",
    "forecast",
    "marginals",
    "paths",
    "probability",
    "report",
]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Slow to import.

    return plt.subplots(layout="constrained")[1]


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(fontsize="small")
    return ax


def _grid(laws: Sequence[AbstractLaw], size: int) -> np.ndarray:
    """Points that cover the bulk of `laws`, `(size, dim)`."""
    ends = np.concatenate([law.quantile([0.002, 0.998]) for law in laws])
    margin = 0.1 * np.ptp(ends, axis=0)
    return np.linspace(ends.min(0) - margin, ends.max(0) + margin, size)


def paths(
    paths: Paths,
    variable: int = 0,
    *,
    ax: "Axes | None" = None,
    label: str = "paths",
    show: int = 5,
) -> "Axes":
    """The median of a batch, its 50 % and 90 % bands, and `show` of the paths.

    Failed paths are left out, and the legend says how many.
    """
    check_type("paths", paths, Paths, "the result of `simulate`")
    (index,) = as_indices("variable", variable, paths.ys.shape[-1])
    ok = np.asarray(paths.ok).ravel()
    if not ok.any():
        raise ValueError("`paths` holds no successful path to draw.")
    ts = np.asarray(paths.ts)
    ys = np.asarray(paths.ys[..., index]).reshape(-1, len(ts))[ok]
    label += "" if ok.all() else f" ({(~ok).sum()} failed)"
    ax = _axes(ax)
    if len(ys) == 1:
        ax.plot(ts, ys[0], label=label)
        return _finish(ax, "time", f"variable {index}")
    levels = np.quantile(ys, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    colour = ax.plot(ts, levels[2], label=f"{label}: median")[0].get_color()
    for k, name in enumerate([f"{label}: 50 % and 90 % bands", None]):
        ax.fill_between(
            ts, levels[k], levels[4 - k], color=colour, alpha=0.18, lw=0, label=name
        )
    ax.plot(ts, ys[:show].T, color=colour, lw=0.5)
    return _finish(ax, "time", f"variable {index}")


def marginals(
    flow: AbstractFlow,
    variable: int = 0,
    *,
    ts: Data | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The density of one variable at `ts`: by default, five times across the flow."""
    check_flow(flow)
    (index,) = as_indices("variable", variable, flow.dim)
    first, last = np.asarray(flow.ts)[[0, -1]]
    times = (
        np.unique(np.linspace(first, last, 5))
        if ts is None
        else host_array("ts", ts).ravel()
    )
    laws = [flow.evaluate(t).marginal(index) for t in times]
    x = _grid(laws, 300)
    ax = _axes(ax)
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 0.85, len(times)))
    for t, law, colour in zip(times, laws, colours, strict=True):
        if law.std()[0] > 0:
            ax.plot(x[:, 0], law.pdf(x), color=colour, label=f"t = {t:g}")
        else:
            ax.axvline(float(law.mean()[0]), color=colour, label=f"t = {t:g} (fixed)")
    return _finish(ax, f"variable {index}", "density")


def density(
    law: AbstractLaw,
    variables: int | Sequence[int] = (0, 1),
    *,
    ax: "Axes | None" = None,
    label: str = "density",
    **style: Any,
) -> "Axes":
    """The joint density of two variables, or the density of one.

    Contours enclose 25, 50, 75 and 95 % of the mass. `style` goes to `Axes.plot`.
    """
    check_law("law", law)
    indices = as_indices("variables", variables, law.dim)
    if len(indices) > 2:
        raise ValueError(
            f"`variables` must list one or two indices, but got {variables}."
        )
    marginal = law.marginal(indices)
    ax = _axes(ax)
    if len(indices) == 1:
        x = _grid([marginal], 300)
        ax.plot(x[:, 0], marginal.pdf(x), label=label, **style)
        return _finish(ax, f"variable {indices[0]}", "density")
    mesh = np.meshgrid(*_grid([marginal], 64).T)
    values = np.asarray(marginal.pdf(np.stack(mesh, -1)))
    ranked = np.sort(values, axis=None)
    levels = np.interp([0.05, 0.25, 0.5, 0.75], ranked.cumsum() / ranked.sum(), ranked)
    (key,) = ax.plot([], [], label=label, **style)  # Contours have no legend entry.
    ax.contour(
        *mesh,
        values,
        np.unique(levels),
        colors=[key.get_color()],
        linestyles=key.get_linestyle(),
    )
    return _finish(ax, *(f"variable {i}" for i in indices))


@compiled
def _nodes(
    flow: AbstractFlow, surrogate: Surrogate, observable: Observable, row: Array
) -> tuple[Array, ...]:
    line = flow.full_timeline()
    request = surrogate.basis.node_request(surrogate.dim)
    rates, weights, *_ = flow.resolve(observable).observe(row, request)
    table = surrogate.tabulate(line.clock.origin, line.grid[row])
    fitted = jax.vmap(surrogate.drift_from, (None, 0))(table, rates.y)
    return rates.y, rates.drift, fitted, weights


def closure(
    flow: AbstractFlow,
    surrogate: Surrogate,
    t: float,
    variable: int = 0,
    *,
    observable: Callable[[Array], Data] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The projected drift of one of a surrogate's variables, over the flow's nodes.

    It is drawn at the flow's stored time nearest to `t`. With several resolved
    variables, the closure's values at the nodes are drawn as points.
    """
    check_flow(flow)
    found = observable_of(surrogate, observable, flow.dim, flow.ts.dtype)
    (index,) = as_indices("variable", variable, found.size)
    line = flow.full_timeline()
    surrogate.check_times(
        line.clock.with_elapsed(as_array("t", [t], flow.ts.dtype) - flow.ts[0]), "t"
    )
    row = jnp.argmin(jnp.abs(flow.ts[0] + line.grid - float(t)))
    y, drift, fitted, weights = map(np.asarray, _nodes(flow, surrogate, found, row))
    shown = np.flatnonzero(weights > 1e-6 * weights.max())
    shown = np.random.default_rng(0).permutation(shown)[:2000]
    shown = shown[np.argsort(y[shown, index])]
    y, drift, fitted = (a[shown, index] for a in (y, drift, fitted))
    ax = _axes(ax)
    time = float(flow.ts[0] + line.grid[row])
    ax.plot(
        y,
        drift,
        ".",
        color="0.6",
        ms=2,
        label=f"full drift at the nodes, t = {time:.3g}",
    )
    ax.plot(y, fitted, "-" if found.size == 1 else ".", ms=2, label="closure")
    return _finish(ax, f"resolved variable {index}", "drift")


def report(report: Report, *, ax: "Axes | None" = None) -> "Axes":
    """The unexplained share and the marginal error of a report, over time."""
    check_type("report", report, Report, "the result of `diagnose`")
    ax = _axes(ax)
    ax.plot(
        report.ts, report.unexplained, label="unexplained share of the drift's variance"
    )
    ax.plot(
        report.ts, report.marginal_error, label="marginal error, in standard deviations"
    )
    ax.set_ylim(bottom=0)
    return _finish(ax, "time", "error")


def forecast(
    forecast: Forecast,
    y0: Data,
    surrogate: Surrogate | None = None,
    variable: int = 0,
    *,
    key: PRNGKeyArray | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A fan for each start: the mean, with the 50 % and 90 % bands.

    Args:
        forecast: From `pmz.forecast`.
        y0: One start, or a few.
        surrogate: If given, its path from each start is drawn too. For a noisy one,
            that is the mean of 1,024 paths.
        variable: Which entry of the forecast's `f`, and of the surrogate.
        key: Drives a noisy surrogate. A fixed one by default.
        ax: The axes to draw on.
    """
    check_type("forecast", forecast, Forecast, "the result of `forecast`")
    starts, _ = read_starts(y0, forecast.ts.dtype)
    means = np.asarray(forecast.mean(starts))
    (index,) = as_indices("variable", variable, means.shape[-1])
    bands = np.asarray(forecast.quantile(starts, [0.05, 0.25, 0.75, 0.95]))[..., index]
    ax, ts = _axes(ax), np.asarray(forecast.ts)
    for k, start in enumerate(starts):
        colour = ax.plot(ts, means[k, :, index], label=f"from {numbers(start)}")[
            0
        ].get_color()
        for low in (0, 1):
            ax.fill_between(
                ts, bands[low, k], bands[3 - low, k], color=colour, alpha=0.18, lw=0
            )
        if surrogate is not None:
            copies = jnp.tile(start, (1024 if surrogate.stochastic else 1, 1))
            with warnings.catch_warnings(
                action="ignore", category=AccuracyWarning
            ):  # The figure shows its error.
                ys = simulate(
                    surrogate, copies, ts, key=jr.key(0) if key is None else key
                ).ys
            label = "surrogate" if k == len(starts) - 1 else None
            ax.plot(ts, ys[..., index].mean(0), "k--", lw=1, label=label)
    return _finish(ax, "time", "mean, with 50 % and 90 % bands")


def equilibrium(equilibrium: Equilibrium, *, ax: "Axes | None" = None) -> "Axes":
    """The stationary density, with the slowest time scale in its label."""
    check_type("equilibrium", equilibrium, Equilibrium, "the result of `equilibrium`")
    label = f"equilibrium, reached in a time of {equilibrium.timescales[0]:.3g}"
    return density(equilibrium.law, range(equilibrium.law.dim), ax=ax, label=label)


def probability(
    probability: Probability, *, ax: "Axes | None" = None, label: str = "estimate"
) -> "Axes":
    """The tail curve, with a band of two standard errors.

    For the paths that lead to the event, call `paths(probability.paths)`.
    """
    check_type("probability", probability, Probability, "the result of `probability`")
    level, value, stderr = (
        np.ravel(x)
        for x in (probability.threshold, probability.value, probability.stderr)
    )
    order = np.argsort(level)
    level, value, stderr = (x[order][value[order] > 0] for x in (level, value, stderr))
    if not len(value):
        raise ValueError(
            "`probability` is zero at every threshold, so it has no curve."
        )
    ax = _axes(ax)
    low, high = np.maximum(value - 2 * stderr, value / 100), value + 2 * stderr
    colour = ax.semilogy(level, value, ".-", label=label)[0].get_color()
    ax.fill_between(
        level, low, high, color=colour, alpha=0.25, lw=0, label="two standard errors"
    )
    ax.vlines(level, low, high, color=colour)
    return _finish(ax, "threshold", "probability of exceeding it")
