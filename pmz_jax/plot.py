"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._analysis.diagnose import Report
from ._analysis.residuals import observable_of
from ._base.inputs import Data, as_array, as_indices, check_type, host_array
from ._base.transforms import compiled
from ._closures.surrogate import Surrogate
from ._flows.base import AbstractFlow, check_flow
from ._flows.observe import Observable
from ._laws.base import AbstractLaw, check_law
from ._paths.simulate import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["closure", "density", "marginals", "paths", "report"]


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
