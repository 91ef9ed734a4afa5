"""`probability` against OpenTURNS, and how often its error bar holds."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import pmz_jax as pmz

from .tools import KEY, table, timed

RTOL = 0.05


def _model(noise: float | None) -> tuple[Callable[[Any], Any], int]:
    """Variable 0 of the cubic network at t = 5, from rows of standard normals."""
    system, law = pmz.examples.cubic_network(noise)

    def drift(x: Any) -> Any:
        return -0.1 * x + x**3 @ system.args

    def runge_kutta(x: Any, _: None) -> tuple[Any, None]:
        a = drift(x)
        b = drift(x + 0.05 * a)
        c = drift(x + 0.05 * b)
        return x + (a + 2 * b + 2 * c + drift(x + 0.1 * c)) / 60, None

    def euler(x: Any, dw: Any) -> tuple[Any, None]:
        return x + 0.05 * drift(x) + noise * 0.05**0.5 * dw, None

    @jax.jit
    def end(u: Any) -> Any:
        x = law.transform(u[:, :10])
        if noise is None:
            return jax.lax.scan(runge_kutta, x, length=50)[0][:, :1]
        return jax.lax.scan(euler, x, u[:, 10:].T.reshape(100, 10, -1).mT)[0][:, :1]

    return end, 10 if noise is None else 1010


def _openturns(end: Any, size: int, level: float) -> list[tuple[float, float, float]]:
    """The value, the solves and the seconds of each method, projected to `RTOL`."""
    import openturns as ot

    solves = [0]

    def evaluate(u: Any) -> np.ndarray:
        u = np.asarray(u)
        solves[0] += len(u)
        padded = np.resize(u, (1 << (len(u) - 1).bit_length(), size))  # Few shapes.
        return np.asarray(end(jnp.asarray(padded)))[: len(u)]

    vector = ot.CompositeRandomVector(
        ot.PythonFunction(size, 1, func_sample=evaluate),
        ot.RandomVector(ot.Normal(size)),
    )
    event = ot.ThresholdEvent(vector, ot.Greater(), level)
    for power in range(12):
        end(jnp.zeros((1 << power, size)))

    def measure(build: Callable[[], Any], blocks: int) -> tuple[float, float, float]:
        solves[0], start = 0, time.perf_counter()
        algorithm = build()
        tuning = np.array([solves[0], time.perf_counter() - start])
        algorithm.setBlockSize(1024)
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setMaximumCoefficientOfVariation(0)
        algorithm.run()
        result = algorithm.getResult()
        sampling = np.array([solves[0], time.perf_counter() - start]) - tuning
        cost = tuning + sampling * (result.getCoefficientOfVariation() / RTOL) ** 2
        return result.getProbabilityEstimate(), *cost

    def form() -> Any:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(np.zeros(size))
        solver.setMaximumCallsNumber(10**6)
        search = ot.FORM(solver, event)
        search.run()
        return ot.PostAnalyticalImportanceSampling(search.getResult())

    ot.RandomGenerator.SetSeed(0)
    return [
        measure(lambda: ot.SubsetSampling(event), 4 if size < 100 else 1),
        measure(form, 2),
    ]


def _costs() -> None:
    rows = []
    for noise, level in ((None, 1.3), (None, 1.4), (0.3, 2.1), (0.3, 2.4)):
        system, law = pmz.examples.cubic_network(noise)
        options = {"key": KEY, "dt": 0.1 if noise is None else 0.05}
        ours = timed(
            lambda s=system, b=level, o=options, w=law: pmz.probability(
                s, w, 0, b, [0, 5], **o
            ),
            1,
        )
        value, solves = float(ours.value.value), int(ours.value.solves)
        end, size = _model(noise)
        u = jr.normal(KEY, (2**12, size))
        each = timed(lambda end=end, u=u: end(u)).warm / len(u)
        found = [(value, solves, ours.warm), *_openturns(end, size, level)]
        found.append((value, 1 / (value * RTOL**2), each / (value * RTOL**2)))
        cells = [
            f"{float(f'{n:.2g}'):,.0f}; {t:.2g} s" if n < 1e8 else f"{n:.0e}; {t:.0e} s"
            for _, n, t in found
        ]
        values = ", ".join(f"{v:.2g}" for v, _, _ in found[:3])
        rows.append(
            [
                f"{'SDE' if noise else 'ODE'}, above {level}",
                values,
                *cells,
                ours.compiling,
            ]
        )
    header = [
        "Event",
        "The three values",
        "`probability`",
        "Subset sampling",
        "FORM and sampling",
        "Monte Carlo",
        "Compiling, s",
    ]
    table(header, rows)


def _coverage() -> None:
    system, law = pmz.examples.linear(0.1, 0.5)
    step = np.eye(10) + 0.05 * np.asarray(system.args)
    mean, cov = np.ones(10), np.asarray(law.cov())
    for _ in range(100):
        mean, cov = step @ mean, step @ cov @ step.T + 0.05 * 0.25 * np.eye(10)
    well = pmz.SDE(lambda t, x, args: x - x**3, 0.2)
    rows = []
    for name, truth, arguments, options in [
        (
            "Linear SDE, either side",
            2 * stats.norm.sf(6),
            (
                system,
                law,
                lambda x: jnp.abs(x[0] - mean[0]),
                6 * cov[0, 0] ** 0.5,
                [0, 5],
            ),
            {"dt": 0.05},
        ),
        (
            "Leaving a well",
            1.1054e-5,
            (well, pmz.Dirac(-1), 0, 0, [0, 10]),
            {"dt": 0.02, "ever": True},
        ),
    ]:
        found = [
            pmz.probability(*arguments, key=jr.key(k), **options) for k in range(40)
        ]
        covered = sum(abs(float(p.value) - truth) < 2 * float(p.stderr) for p in found)
        ratio = np.mean([p.value for p in found]) / truth
        rows.append(
            [
                name,
                f"{covered} of 40",
                f"{ratio:.2f}",
                f"{max(int(p.solves) for p in found):,}",
            ]
        )
    table(["Event", "Within two `stderr`", "Mean over the truth", "Most solves"], rows)


def run(out: Path) -> None:
    _costs()
    _coverage()
