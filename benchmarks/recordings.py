"""Surrogates of recordings beside deeptime's Markov state model."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax
import numpy as np
from scipy import stats

import pmz_jax as pmz

from .tools import KEY, table, timed

FRAMES = 10**6


class Case(NamedTuple):
    """A model of which the first `seen` variables are recorded, `every` Euler steps."""

    drift: Callable[[Any], Any]
    noise: list[float]
    seen: int
    dt: float
    every: int
    options: dict[str, Any]

    @property
    def step(self) -> float:
        return self.dt * self.every

    def record(self) -> np.ndarray:
        def frame(x: Any, kicks: Any) -> tuple[Any, Any]:
            def advance(x: Any, kick: Any) -> tuple[Any, None]:
                return x + self.dt * jnp.asarray(self.drift(x)) + kick, None

            return jax.lax.scan(advance, x, kicks)[0], x[: self.seen]

        shape = (FRAMES, self.every, len(self.noise))
        kicks = np.random.default_rng(0).normal(0, self.dt**0.5, shape) * self.noise
        return np.asarray(jax.lax.scan(frame, jnp.eye(len(self.noise))[0], kicks)[1])


CASES = {
    "Tilted double well": Case(
        lambda x: 4 * x * (1 - x**2) - 0.2,
        [0.8],
        1,
        0.005,
        10,
        {"basis": pmz.Splines(16)},
    ),
    "Hidden forcing": Case(
        lambda x: [x[0] - x[0] ** 3 + x[1], -x[1] / 2],
        [0.3, 0.35],
        1,
        0.02,
        2,
        {"memory": 3},
    ),
    "Heat bath": Case(
        lambda x: [x[1], x[0] - x[0] ** 3 + x[2], -x[2] - x[1]],
        [0, 0, 0.3**0.5],
        2,
        0.004,
        10,
        {"memory": 3},
    ),
}


def _kinetics(paths: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """The autocorrelation at times 1, 5, 20 and 50, and the dwell time between ±0.8."""
    x = (paths - paths.mean()) / paths.std()
    lags = np.maximum(np.round(np.array([1, 5, 20, 50]) / step), 1).astype(int)
    sides = [path[np.abs(path) > 0.8] > 0 for path in paths]
    passages = sum(np.sum(side[1:] != side[:-1]) for side in sides)
    correlations = np.array([np.mean(x[:, :-k] * x[:, k:]) for k in lags])
    return correlations, paths.size * step / passages


def _errors(paths: np.ndarray, step: float, x: np.ndarray, frame: float) -> list[str]:
    found, dwell = _kinetics(paths, step)
    true, true_dwell = _kinetics(x[None, :: round(step / frame)], step)
    distance = stats.wasserstein_distance(paths.ravel()[::7], x) / x.std()
    gap = np.abs(found - true).max()
    return [f"{distance:.3f}", f"{gap:.3f}", f"{dwell / true_dwell - 1:+.0%}"]


def _state_model(xs: np.ndarray, lag: int) -> tuple[Any, np.ndarray]:
    """On 64 even cells, or 24 by 24, with the mean of the first variable in each."""
    from deeptime.markov.msm import MaximumLikelihoodMSM

    cells = 64 if xs.shape[1] == 1 else 24
    places = ((xs - xs.min(0)) / np.ptp(xs, axis=0) * (cells - 1e-9)).astype(int)
    states = np.unique(places @ cells ** np.arange(xs.shape[1]), return_inverse=True)[1]
    estimator = MaximumLikelihoodMSM(reversible=xs.shape[1] == 1, lagtime=lag)
    model = estimator.fit_fetch(states)
    centres = np.bincount(states, xs[:, 0]) / np.bincount(states)
    return model, centres[model.count_model.state_symbols]


def _rows(name: str, case: Case) -> list[list[Any]]:
    xs = case.record()
    flow = pmz.from_paths(case.step * np.arange(FRAMES), xs[None])
    ours = timed(
        lambda: pmz.project(flow, range(case.seen), stationary=True, **case.options), 1
    )
    ts = 0.2 * np.arange(5000)
    ys = pmz.simulate(ours.value, xs[:: FRAMES // 500], ts, key=KEY).ys
    errors = _errors(np.asarray(ys[..., 0]), 0.2, xs[:, 0], case.step)
    rows = [[name, "`project`", *errors, f"{ours.warm:.1f}", ours.compiling]]
    for lag in (1, 5):
        frames = round(lag / case.step)
        peer = timed(lambda frames=frames: _state_model(xs, frames), 1)
        model, centres = peer.value
        path = centres[model.simulate(500_000, seed=0)]
        errors = _errors(path[None], lag, xs[:, 0], case.step)
        rows.append(["", f"deeptime, lag {lag}", *errors, peer.warm, ""])
    return rows


def _steps(name: str, case: Case, periods: Any = None) -> list[Any]:
    """Euler steps of the surrogate, against those of the recorded model in diffrax."""
    xs = case.record()[:200_000]
    flow = pmz.from_paths(case.step * np.arange(len(xs)), xs[None], periods=periods)
    surrogate = pmz.project(flow, 0, stationary=True, **case.options)
    ours = timed(lambda: pmz.simulate(surrogate, xs, [0, 4], dt=0.02, key=KEY).ys, 3)
    noise, dim = lineax.DiagonalLinearOperator(jnp.array(case.noise)), len(case.noise)

    def one(key: Any) -> Any:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: jnp.asarray(case.drift(x))),
            diffrax.ControlTerm(
                lambda *_: noise, diffrax.UnsafeBrownianPath((dim,), key)
            ),
        )
        steps = (diffrax.Euler(), 0, 4, 0.02, jnp.ones(dim))
        return diffrax.diffeqsolve(terms, *steps, adjoint=diffrax.ForwardMode()).ys

    solve, cost = jax.jit(jax.vmap(one)), ours.warm / len(xs)
    peer = min(
        timed(lambda n=n: solve(jr.split(KEY, n)), 2).warm / n for n in (256, 4096)
    )
    return [name, 1e9 * cost / 200, peer / cost, ours.compiling]


def run(out: Path) -> None:
    with warnings.catch_warnings(action="always"):
        table(
            [
                "A million frames",
                "Model",
                "W1",
                "Autocorrelation",
                "Dwell time",
                "Seconds",
                "Compiling, s",
            ],
            (row for name, case in CASES.items() for row in _rows(name, case)),
        )
    angle = Case(lambda x: -jnp.sin(x), [1.0], 1, 0.01, 5, {"basis": pmz.Splines(16)})
    table(
        ["Surrogate", "ns per path and step", "Lead over diffrax", "Compiling, s"],
        [
            _steps("An angle, `Splines(16)`", angle, [(-np.pi, np.pi)]),
            _steps("Hidden forcing, `memory=3`", CASES["Hidden forcing"]),
        ],
    )
