"""Forecasts against conditional means, and prices from a grid against sampling."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import pmz_jax as pmz

from .tools import KEY, table, timed


def _forecasts() -> None:
    system, law, ts = *pmz.examples.cubic_network(), [0, 5]
    y0 = jnp.clip(law.marginal(0).sample(KEY, 10**6), -1, 3)
    built = timed(lambda: pmz.forecast(system, law, 0, ts), 1)
    ours = timed(lambda: built.value.mean(y0)).warm / len(y0)
    direct = timed(
        lambda: pmz.conditional_mean(system, law, 0, y0[:32], ts, size=256), 2
    )
    surrogate = pmz.reduce(system, law, 0, ts)
    reduced = timed(lambda: pmz.simulate(surrogate, y0, ts).ys, 2)
    rows: list[list[Any]] = [["`Forecast.mean`", 1e9 * ours, "", ""]]
    for name, cost in (
        ("`conditional_mean`, 256 paths", direct.warm / 32),
        ("The surrogate under `simulate`", reduced.warm / len(y0)),
    ):
        repaid = [
            f"{float(f'{t / (cost - ours):.2g}'):,.0f}"
            for t in (built.first, built.warm)
        ]
        rows.append([name, 1e9 * cost, cost / ours, " / ".join(repaid)])
    table(
        [
            "Two reported times",
            "ns per start",
            "Over the forecast's",
            "Starts to repay, first / warm",
        ],
        rows,
    )
    print(f"Building it: {built.first:.1f} s at first, {built.warm:.2f} s warm.\n")


def _prices() -> None:
    options = {"method": pmz.Ensemble(2**15), "basis": pmz.Splines(16), "key": KEY}
    surrogate = pmz.reduce(*pmz.examples.heston(), 0, [0, 1], **options)

    def put(x: Any) -> Any:
        return jnp.maximum(100 - jnp.exp(x[0]), 0)

    def price(cells: int) -> Any:
        flow = pmz.evolve(
            surrogate, pmz.Dirac(np.log(100)), [0, 1], method=pmz.Grid(cells)
        )
        return flow.expect(put)[-1]

    grid = timed(lambda: price(512), 2)
    error = abs(float(grid.value / price(4096)) - 1)
    y0 = jnp.full((2**18, 1), np.log(100))
    sampled = timed(lambda: pmz.estimate(surrogate, put, y0, [0, 1], key=KEY), 1)
    spread = float(sampled.value.stderr[-1] / sampled.value.value[-1])
    projected = sampled.warm * (spread / error) ** 2
    table(
        ["A put from Heston's surrogate", "Relative error", "Seconds", "Compiling, s"],
        [
            ["`Grid(512)`", f"{error:.1g}", grid.warm, grid.compiling],
            [
                "`estimate`, projected to that error",
                f"{error:.1g}",
                projected,
                sampled.compiling,
            ],
        ],
    )


def run(out: Path) -> None:
    _forecasts()
    _prices()
