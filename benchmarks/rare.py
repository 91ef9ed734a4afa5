"""The time to an error of 1e-3 in a conditional mean of the cubic network."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np
from scipy import stats

import pmz_jax as pmz

from .tools import KEY, table, timed

TARGET = 1e-3
STEPS: dict[str, Any] = {"dt": 0.25}  # For both: the fastest setting that is accurate.


def _rows() -> Iterator[list[Any]]:
    system, law = pmz.examples.cubic_network()

    def mean(u: Any, **options: Any) -> pmz.Estimate:
        return pmz.conditional_mean(
            system, law, 0, 1 + 0.55 * np.reshape(u, (-1, 1)), [0, 5], **options
        )

    binned = timed(
        lambda: pmz.binned_mean(
            system, law, 0, [2.1], [0, 5], key=KEY, size=10**6, **STEPS
        ),
        1,
    )
    for u in (2, 4, 6):
        exact = float(mean(u, size=2**15).value[0, -1, 0])
        for size in (16, 64, 256, 1024, 4096):
            values = [
                mean(u, size=size, key=key, **STEPS).value[0, -1, 0]
                for key in jr.split(KEY, 20)
            ]
            if (
                error := float(np.sqrt(np.mean((np.array(values) - exact) ** 2)))
            ) < TARGET:
                break
        ours = timed(lambda u=u, size=size: mean(u, size=size, key=KEY, **STEPS))

        # Monte Carlo gets the bin that needs the fewest paths for the same error.
        offsets = np.linspace(-0.5, 0.5, 101)
        curve = np.asarray(mean(u + offsets, size=256, **STEPS).value[:, -1, 0])
        spread = (
            pmz.simulate(
                system,
                law.condition(0, 1 + 0.55 * u).sample(KEY, 10**4),
                [0, 5],
                **STEPS,
            )
            .ys[:, -1, 0]
            .var()
        )
        needed = np.inf
        for half in range(1, 51):
            inside = slice(50 - half, 51 + half)
            weights = stats.norm.pdf(u + offsets[inside])
            bias = np.average(curve[inside], weights=weights) - curve[50]
            if abs(bias) < TARGET:
                variance = float(spread) + np.cov(curve[inside], aweights=weights)
                chance = stats.norm.sf(u - half / 100) - stats.norm.sf(u + half / 100)
                needed = min(needed, variance / (TARGET**2 - bias**2) / chance)
        seconds = float(needed * binned.warm / 10**6)
        yield [
            u,
            size,
            error,
            ours.warm,
            f"{needed:.1e}",
            seconds,
            f"{seconds / ours.warm:.1e}",
        ]


def run(out: Path) -> None:
    header = [
        "Standard deviations",
        "Our paths",
        "RMS error",
        "Seconds",
        "Binned paths needed",
        "Their seconds, projected",
        "Lead",
    ]
    table(header, _rows())
