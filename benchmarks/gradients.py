"""The cost of the default fit, and of a gradient of the whole pipeline."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import pmz_jax as pmz

from .tools import KEY, in_fresh_process, table, timed


def fit() -> list[float]:
    timing = timed(lambda: pmz.fit_chaos(pmz.examples.skewed_mixture(), 3, key=KEY), 1)
    return [timing.first, timing.warm, float(timing.value.error.max())]


def _ratio(name: str, noise: float | None, method: Any, **options: Any) -> list[Any]:
    system, law = pmz.examples.cubic_network(noise)
    y0 = law.marginal(0).sample(KEY, 10_000)

    def loss(parameters: Any) -> Any:
        flow = pmz.evolve(*parameters, [0, 5], method=method, key=KEY, **options)
        paths = pmz.simulate(pmz.project(flow, 0), y0, [0, 5], key=KEY, **options)
        return (paths.ys[:, -1] ** 2).mean()

    forward, backward = (
        timed(lambda f=f: f((system, law)), 2)
        for f in (jax.jit(loss), jax.jit(jax.value_and_grad(loss)))
    )
    return [
        name,
        forward.warm,
        backward.warm,
        backward.warm / forward.warm,
        backward.compiling,
    ]


def _many_laws() -> None:
    system, law = pmz.examples.ring(10)

    def reduced(mean: Any) -> pmz.Surrogate:
        return pmz.reduce(system, pmz.Normal(mean, factor=law.factor), 0, [0, 1])

    means = law.mean() + np.linspace(0, 0.2, 256)[:, None]
    loop = timed(lambda: [reduced(mean) for mean in means[:8]], 1)
    batched = jax.jit(jax.vmap(reduced))
    batch = timed(lambda: batched(means), 1)
    each = [loop.warm / 8, batch.warm / 256]
    table(
        ["A ring of ten, for each initial law", "ms", "Lead", "Compiling, s"],
        [
            ["`reduce` in a loop", 1e3 * each[0], 1, loop.compiling],
            ["256 under `vmap`", 1e3 * each[1], each[0] / each[1], batch.compiling],
        ],
    )


def run(out: Path) -> None:
    _many_laws()
    table(
        ["Default fit: first call, s", "Warm, s", "Largest W1"],
        [in_fresh_process(fit)[0]],
    )
    table(
        [
            "Pipeline, 10,000 paths",
            "Forward, s",
            "Gradient, s",
            "Ratio",
            "Compiling, s",
        ],
        [
            _ratio("ODE, `Galerkin(3)`", None, pmz.Galerkin(3)),
            _ratio("SDE, `Ensemble(4096)`", 0.3, pmz.Ensemble(4096)),
        ],
    )
