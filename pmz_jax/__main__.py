"""The demo: three questions about a network of ten variables, each answer checked."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from tqdm import tqdm

from . import Ensemble, examples, forecast, plot, probability, reduce, simulate
from ._questions.forecast.result import Forecast
from ._questions.rare.result import Probability

_TS = np.linspace(0, 5, 21)
_DT = 0.05
_DEVIATIONS = np.array([-6.0, 0, 6])
_THRESHOLDS = np.array([1.0, 1.15, 1.3, 1.425])


class _Answers(NamedTuple):
    """The final values of variable 0, its means from three starts, and its tail."""

    ends: np.ndarray
    means: np.ndarray
    chances: np.ndarray


def _in_numpy(matrix: np.ndarray, factor: np.ndarray) -> _Answers:
    """The same questions by classical Runge-Kutta steps and Sobol points."""

    def drift(x: np.ndarray) -> np.ndarray:
        return (x * x * x) @ matrix.T - 0.1 * x

    def paths(z: np.ndarray) -> np.ndarray:
        x = 1 + z @ factor.T
        found = [x[:, 0]]
        for _ in range(100):
            a = drift(x)
            b = drift(x + _DT / 2 * a)
            c = drift(x + _DT / 2 * b)
            x = x + _DT / 6 * (a + 2 * b + 2 * c + drift(x + _DT * c))
            found.append(x[:, 0].copy())
        return np.array(found[::5])

    def chance(threshold: float) -> float:
        """The event's probability, by importance sampling at its likeliest start."""
        point = np.zeros(10)
        for _ in range(20):
            values = paths(point + 1e-5 * np.eye(11, 10, -1))[-1]
            slope = (values[1:] - values[0]) / 1e-5
            nearest = slope * (slope @ point + threshold - values[0]) / (slope @ slope)
            point += 0.3 * (nearest - point)
        weights = np.exp(-z[:8192] @ point - point @ point / 2)
        return float(np.mean(weights * (paths(z[:8192] + point)[-1] > threshold)))

    z = stats.norm.ppf(stats.qmc.Sobol(10, rng=0).random(2**14))
    # The factor is triangular, so the first normal alone sets variable 0.
    given = [np.column_stack([np.full(1024, u), z[:1024, 1:]]) for u in _DEVIATIONS]
    means = np.array([paths(own).mean(1) for own in given])
    return _Answers(paths(z)[-1], means, np.array([chance(x) for x in _THRESHOLDS]))


def _draw(
    truth: _Answers, reduced: np.ndarray, table: Forecast, tail: Probability
) -> Figure:
    """`reduced` are the surrogate's paths: from the three starts, then from the law."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    a, b, c = figure.subplots(1, 3)
    edges = np.linspace(-0.4, 1.2, 65).tolist()
    a.hist(truth.ends, edges, density=True, color="0.8", label="full model in NumPy")
    a.hist(
        reduced[3:, -1], edges, density=True, histtype="step", lw=2, label="surrogate"
    )
    a.set(xlabel="variable 0 at t = 5", ylabel="density", title="What is its law?")
    means = np.asarray(table.mean(reduced[:3, :1]))[..., 0]
    b.plot(_TS, means.T, "C0", lw=2)[0].set_label("forecast")
    b.plot(_TS, reduced[:3].T, "C1--")[0].set_label("the paper's surrogate")
    b.plot(_TS, truth.means.T, "k.")[0].set_label("full model in NumPy")
    b.set(
        xlabel="time",
        ylabel="mean of variable 0",
        title="What follows from a rare start?",
    )
    plot.probability(tail, ax=c, label="probability")
    c.plot(
        _THRESHOLDS, truth.chances, "k+", ms=12, label="importance sampling in NumPy"
    )
    c.set(xlabel="threshold for variable 0 at t = 5", title="How likely is an extreme?")
    for ax in (a, b, c):
        ax.legend(fontsize="small")
    return figure


def _read_directory() -> Path:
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
    return out


def main() -> None:
    path, began = _read_directory() / "cubic_network.png", time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    system, law = examples.cubic_network()
    scores = np.append(_DEVIATIONS, stats.norm.ppf((np.arange(2**14) + 0.5) / 2**14))
    y0 = 1 + 0.55 * scores[:, None]
    stages = ["surrogate", "forecast", "probability", "checking in NumPy", "done"]
    with tqdm(total=4, desc=stages.pop(0)) as bar:

        def done() -> None:
            bar.set_description(stages.pop(0), refresh=False)
            bar.update()

        # With `tails`, the nodes reach the rare starts.
        method = Ensemble(2**14, tails=7)
        surrogate = reduce(system, law, 0, _TS, method=method, tolerance=0.01, dt=_DT)
        reduced = np.asarray(simulate(surrogate, y0, _TS).ys)[..., 0]
        done()
        table = forecast(system, law, 0, _TS, dt=_DT, reach=6.1)
        done()
        tail = probability(
            system, law, 0, _THRESHOLDS, _TS, dt=_DT, key=jax.random.key(0)
        )
        done()
        matrix, start = examples.coupling_matrix(-0.1, 0.01), examples.gaussian_start()
        truth = _in_numpy(np.asarray(matrix), np.asarray(start.factor))
        done()

    distance = (
        stats.wasserstein_distance(reduced[3:, -1], truth.ends) / truth.ends.std()
    )
    means = np.asarray(table.mean(y0[:3]))[:, -1, 0]
    print("\nVariable 0 of a ten-variable cubic network, at t = 5\n")
    print("The surrogate's law, asked for within 0.01 standard deviations")
    print(
        f"  its own estimate {surrogate.law_error:.4f}, against NumPy {distance:.4f}\n"
    )
    print("The mean from a start that is so many standard deviations out")
    print(f"  {'start':>5}{'forecast':>10}{'NumPy':>10}{'surrogate':>11}")
    for u, own, true, biased in zip(
        _DEVIATIONS, means, truth.means[:, -1], reduced[:3, -1], strict=True
    ):
        print(f"  {u:5.0f}{own:10.4f}{true:10.4f}{biased:11.4f}")
    print(f"\nThe chance of exceeding {_THRESHOLDS[-1]}, from {tail.solves:,} solves")
    value, stderr = np.asarray(tail.value)[-1], np.asarray(tail.stderr)[-1]
    print(f"  {value:.2e} +- {stderr:.0e}, against {truth.chances[-1]:.2e} in NumPy")
    _draw(truth, reduced, table, tail).savefig(path, dpi=110)
    print(f"\nDone in {time.perf_counter() - began:.0f} s. Figure: {path}")


if __name__ == "__main__":
    main()
