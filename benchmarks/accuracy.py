"""Error against wall time for each kind of flow, and the cost of a bounded germ."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, stats

import pmz_jax as pmz

from .tools import KEY, table, timed

LEVELS = (np.arange(2000) + 0.5) / 2000


def _network_truth() -> np.ndarray:
    system, law = pmz.examples.cubic_network()
    z = stats.norm.ppf(stats.qmc.Sobol(10, rng=0).random(2**20))
    ends = pmz.simulate(system, law.transform(z), [0, 5], dt=0.05).ys[:, -1, 0]
    return np.quantile(ends, LEVELS)


def _well_truth() -> np.ndarray:
    """The Fokker-Planck equation on a fine grid, with fluxes in detailed balance."""
    edges = np.linspace(-3, 3, 1201)
    x, h = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    rise = np.diff(x**4 / 4 - x**2 / 2) / 0.125
    generator = (
        0.125 / h**2 * (np.diag(np.exp(-rise / 2), -1) + np.diag(np.exp(rise / 2), 1))
    )
    mass = linalg.expm(5 * (generator - np.diag(generator.sum(0)))) @ stats.norm(
        0, 0.5
    ).pdf(x)
    return np.interp(LEVELS, np.cumsum([0, *mass]) / mass.sum(), edges)


def _cases(example: Any, degrees: list[int], truth: np.ndarray) -> Iterator[list[Any]]:
    system, law = example
    y0 = law.marginal(0).quantile((np.arange(2**18) + 0.5) / 2**18)

    def distance(law: pmz.AbstractLaw) -> float:
        found = np.asarray(law.marginal(0).quantile(LEVELS))[:, 0]
        return float(np.abs(found - truth).mean() / truth.std())

    def ends(system: pmz.AbstractSystem, y0: Any, key: Any) -> pmz.AbstractLaw:
        return pmz.Empirical(pmz.simulate(system, y0, [0, 5], key=key).ys[:, -1])

    methods = [("Galerkin", n, pmz.Galerkin(n)) for n in degrees]
    methods += [("Ensemble", n, pmz.Ensemble(n)) for n in (2**10, 2**13, 2**16)]
    for family, size, method in methods:
        flow = timed(
            lambda m=method: pmz.evolve(system, law, [0, 5], method=m, key=KEY), 1
        )
        basis = pmz.Polynomials(3) if family == "Galerkin" else pmz.Splines(16)
        reduced = distance(ends(pmz.project(flow.value, 0, basis=basis), y0, jr.key(1)))
        yield [
            family,
            size,
            flow.warm,
            distance(flow.value.evaluate(5)),
            reduced,
            float(flow.value.error),
        ]
    for size in (2**10, 2**13, 2**16):
        runs = [
            timed(
                lambda k=k, n=size: ends(system, law.sample(k, n), jr.fold_in(k, 1)), 0
            )
            for k in jr.split(KEY, 5)
        ]
        error = float(np.mean([distance(run.value) for run in runs]))
        yield ["Monte Carlo", size, min(run.warm for run in runs), error, "", ""]


def _no_drift(t: Any, x: Any, args: None) -> Any:
    return 0 * x


def _bounded_germ() -> Iterator[list[Any]]:
    """Pure diffusion from a uniform law, whose exact law is a convolution."""
    for noise in (0.1, 0.3, 1.0):
        x = np.linspace(-8, 8, 32001)
        density = stats.norm.cdf((x + 1) / noise) - stats.norm.cdf((x - 1) / noise)
        cdf = (np.cumsum(density) - density / 2) / density.sum()
        truth = np.interp(LEVELS, cdf, x)
        for degree in (3, 7):
            system = pmz.SDE(_no_drift, noise)
            flow = pmz.evolve(
                system,
                pmz.Uniform(-1, 1),
                [0, 1],
                method=pmz.Galerkin(degree),
                throw=False,
            )
            found = np.asarray(flow.evaluate(1).quantile([0, *LEVELS]))[:, 0]
            distance = np.abs(found[1:] - truth).mean() / truth.std()
            yield [
                noise,
                degree,
                float(distance),
                float(2 * np.interp(found[0], x, cdf)),
                float(flow.error),
            ]


def run(out: Path) -> None:
    warnings.simplefilter("ignore", pmz.AccuracyWarning)  # `error` is in the table.
    problems = {
        "Cubic network": (pmz.examples.cubic_network(), [1, 2, 3, 4], _network_truth()),
        "Double well": (pmz.examples.double_well(), [1, 3, 5], _well_truth()),
    }
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, (name, problem) in zip(
        figure.subplots(1, 2), problems.items(), strict=True
    ):
        rows = list(_cases(*problem))
        table(
            [
                name,
                "Degree or size",
                "Seconds",
                "W1 of the flow",
                "W1 of its surrogate",
                "`error`",
            ],
            rows,
        )
        for family, side in (("Galerkin", -1), ("Ensemble", -1), ("Monte Carlo", 1)):
            own = [row for row in rows if row[0] == family]
            (line,) = ax.loglog(
                [row[2] for row in own], [row[3] for row in own], "o-", label=family
            )
            for _, size, seconds, error, *_ in own:
                ax.annotate(
                    size if size < 1024 else f"{size // 1024}k",
                    (seconds, error),
                    (2 * side, 8 * side),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    color=line.get_color(),
                    fontsize=8,
                )
        ax.set(
            title=name,
            xlabel="seconds, warm",
            ylabel="W1 at t = 5, in standard deviations",
        )
        ax.margins(0.18)
        ax.legend()
    figure.savefig(out / "accuracy.png", dpi=110)
    table(
        ["Noise", "Degree", "W1", "True mass outside the support", "`error`"],
        _bounded_germ(),
    )
