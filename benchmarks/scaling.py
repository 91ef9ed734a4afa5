"""How cost grows with each size, and how quickly an oversized request is refused."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import pmz_jax as pmz

from .tools import KEY, in_fresh_process, table, timed


def ring(size: int) -> list[Any]:
    system, law = pmz.examples.ring(size)
    timing = timed(
        lambda: pmz.reduce(system, law, 0, [0, 1], method=pmz.Galerkin(4)), 1
    )
    return [timing.warm, timing.compiling]


def _tenfold() -> Iterator[list[Any]]:
    system, law = pmz.examples.cubic_network()
    surrogate = pmz.reduce(system, law, 0, [0, 5])
    y0 = np.asarray(law.marginal(0).sample(KEY, 10**7))
    kicks = np.random.default_rng(0).normal(size=(1, 10**7, 1))
    recording = signal.lfilter([1], [1, -0.99], kicks, axis=1)

    def germ(dim: int) -> Any:
        start = pmz.Normal(np.ones(dim), 0.1)
        return pmz.evolve(
            pmz.examples.ring(dim).system, start, [0, 0.1], method=pmz.Galerkin(2)
        )

    jobs: dict[str, tuple[Callable[[int], Any], int, int]] = {
        "starts": (lambda n: pmz.simulate(surrogate, y0[:n], [0, 5]), 10**6, 10**7),
        "steps": (
            lambda n: pmz.simulate(surrogate, y0[: 10**5], [0, 5], dt=5 / n),
            100,
            1000,
        ),
        "reported times": (
            lambda n: pmz.simulate(surrogate, y0[: 10**4], np.linspace(0, 5, n)),
            100,
            1000,
        ),
        "snapshots": (
            lambda n: pmz.reduce(system, law, 0, [0, 5], snapshots=n),
            100,
            1000,
        ),
        "nodes": (
            lambda n: pmz.reduce(system, law, 0, [0, 5], method=pmz.Ensemble(n)),
            16_000,
            160_000,
        ),
        "records of one path": (
            lambda n: pmz.project(
                pmz.from_paths(np.arange(n), recording[:, :n]), 0, stationary=True
            ),
            10**6,
            10**7,
        ),
        "germ at degree 2 (136 and 1,326 terms)": (germ, 15, 50),
    }
    for name, (job, usual, large) in jobs.items():
        a, b = (timed(lambda n=n, job=job: job(n), 1) for n in (usual, large))
        yield [
            name,
            f"{usual:,}",
            f"{large:,}",
            a.warm,
            b.warm,
            b.warm / a.warm,
            f"{a.compiling}, {b.compiling}",
        ]


def _refusal_seconds() -> float:
    law, start = pmz.Normal(np.zeros(200), 1), time.perf_counter()
    try:
        pmz.evolve(
            pmz.examples.ring(200).system,
            law,
            [0, 1],
            method=pmz.Galerkin(9, hyperbolic=0.9),
        )
    except ValueError:
        return time.perf_counter() - start
    raise AssertionError("The request was not refused.")


def run(out: Path) -> None:
    runs = ((size, *in_fresh_process(ring, size)) for size in (100, 1000, 10_000))
    table(
        ["Ring, degree 4: N", "Seconds", "Compiling, s", "Peak of the process, GB"],
        ([f"{n:,}", *t, peak] for n, t, peak in runs),
    )
    table(
        ["Size", "Usual", "Large", "Usual, s", "Large, s", "Ratio", "Compiling, s"],
        _tenfold(),
    )
    print(f"A basis that is too large is refused in {_refusal_seconds():.1g} s.")
