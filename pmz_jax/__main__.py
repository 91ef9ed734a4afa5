"""The demo: reduce the cubic network, and compare it with Monte Carlo."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from . import Paths, evolve, examples, plot, project, simulate

T = TypeVar("T")

_PATHS = 50_000
_STEPS = 500


def _timed(fn: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return jax.block_until_ready(fn()), time.perf_counter() - start


def _draw(full: Paths, reduced: Paths, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for paths, label in ((full, "full model"), (reduced, "surrogate")):
        plot.paths(paths, ax=left, label=label, show=0)
        last = np.asarray(paths.ys)[:, -1, 0]
        right.hist(
            last, 80, range=(-0.5, 1.5), density=True, histtype="step", label=label
        )
    right.set(xlabel="variable 0 at t = 5", ylabel="density")
    right.legend(fontsize="small")
    figure.suptitle("A ten-variable cubic network and its one-variable surrogate")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pmz_jax", description=__doc__)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="where the figure goes",
    )
    out = parser.parse_args().out
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a directory that can be written: {error}")

    jax.config.update("jax_enable_x64", True)
    system, law = examples.cubic_network()
    ts = np.linspace(0, 5, 21)
    # `law.sample` would first compile for a second or two.
    x0 = np.random.default_rng(0).multivariate_normal(law.mean(), law.cov(), _PATHS)
    steps = {"dt": 5 / _STEPS, "solver": diffrax.Euler()}
    with tqdm(total=4, desc="evolving the law") as bar:

        def stage(fn: Callable[[], T], following: str) -> tuple[T, float]:
            done = _timed(fn)
            bar.set_description(following, refresh=False)
            bar.update()
            return done

        def twice(fn: Callable[[], T]) -> tuple[T, float]:
            jax.block_until_ready(fn())
            return _timed(fn)

        flow, evolving = stage(lambda: evolve(system, law, ts), "projecting")
        surrogate, projecting = stage(lambda: project(flow, 0), "running the surrogate")
        (reduced, fast), _ = stage(
            lambda: twice(lambda: simulate(surrogate, x0[:, :1], ts, **steps)),
            "running the full model",
        )
        (full, slow), _ = stage(
            lambda: twice(lambda: simulate(system, x0, ts, **steps)), "done"
        )

    print(
        f"\nVariable 0 of the cubic network: {_PATHS:,} paths, {_STEPS:,} Euler steps\n"
    )
    print(f"{'':>5} {'Monte Carlo':>18} {'surrogate':>18}")
    print(f"{'t':>5}{'mean':>10}{'std':>9}{'mean':>10}{'std':>9}{'W1 / std':>11}")
    for k in (4, 10, 20):
        a, b = (np.sort(np.asarray(paths.ys)[:, k, 0]) for paths in (full, reduced))
        moments = "".join(f"{x.mean():>10.4f}{x.std():>9.4f}" for x in (a, b))
        print(f"{ts[k]:>5g}{moments}{np.abs(a - b).mean() / a.std():>11.4f}")
    print(f"\nfull model  {slow:6.3f} s")
    print(f"surrogate   {fast:6.3f} s  ({slow / fast:.0f} times faster)")
    print(f"offline     {evolving + projecting:6.3f} s  (once, with compilation)")
    _draw(full, reduced, out / "cubic_network.png")
    print(f"\nFigure: {out / 'cubic_network.png'}")


if __name__ == "__main__":
    main()
