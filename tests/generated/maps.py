"""Families for the surrogate of paths, whose error may be 1.3 times the stated one."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import pmz_jax as pmz
from tests.generated.harness import family, key, positive_law, size
from tests.helpers import path_error, solve
from tests.models import with_args

PATHS = 20_000
GROWTH = pmz.ODE(lambda t, x, a: {"n": x["r"] * x["n"] * (1 - x["n"] / x["room"])})
WEB = pmz.ODE(lambda t, x, a: a @ jnp.tanh(x) - x, np.eye(6))
ORAL = pmz.ODE(
    lambda t, x, a: {
        "gut": -x["ka"] * x["gut"],
        "c": x["ka"] * x["gut"] - x["ke"] * x["c"],
    },
    np.ones(()),
    jump_ts=[0, 8, 16],
    jump=lambda t, x, dose: {**x, "gut": x["gut"] + dose},
)


def judged(system, law, resolved, starts, ts, true, rng):
    seed = key(rng)

    def ask(looser=1):
        span, options = ts[[0, -1]], {"tolerance": 0.02 * looser, "key": seed}
        fast = pmz.reduce(system, law, resolved, span, keep="paths", **options)
        ys = pmz.simulate(fast, starts, ts).ys[..., 0]
        return path_error(ys, true) / (1.3 * fast.path_error)

    return ask


def times(rng, span):
    return np.r_[0, np.sort(rng.uniform(0, span, 30)), span]


def drawn(law, rng):
    return {k: x.rvs(PATHS, rng) if hasattr(x, "rvs") else x for k, x in law.items()}


@family('reduce(keep="paths")')
def logistic_growth(rng):
    unit, clock = size(rng), size(rng, 1e-6, 1e6)
    scales = {"n": unit * size(rng, 0.01, 0.3), "r": 1 / clock, "room": unit}
    law = {name: positive_law(rng, scale) for name, scale in scales.items()}
    x, ts = drawn(law, rng), times(rng, clock * rng.uniform(2, 10))
    n, rate, room = (x[name][:, None] for name in scales)
    true = room / (1 + (room / n - 1) * np.exp(-rate * ts))
    return judged(GROWTH, law, "n", x, ts, true, rng)


@family('reduce(keep="paths")')
def saturating_networks(rng):
    matrix, ts = rng.normal(size=(6, 6)) * 0.4, times(rng, rng.uniform(1, 4))
    factor = rng.normal(size=(6, 6)) * rng.uniform(0.05, 0.25)
    mean, cov = rng.normal(size=6), factor @ factor.T
    x = rng.multivariate_normal(mean, cov, PATHS)
    true = solve(lambda t, x: np.tanh(x) @ matrix.T - x, x, ts, 1e-8)[..., 0].T
    return judged(with_args(WEB, matrix), pmz.Normal(mean, cov), 0, x, ts, true, rng)


@family('reduce(keep="paths")')
def repeated_doses(rng):
    dose, widths = size(rng), rng.uniform(0.1, 0.7, 2)
    law = {"gut": 0, "c": 0, "ka": stats.lognorm(widths[0], scale=size(rng, 0.5, 5))}
    law["ke"] = stats.lognorm(widths[1], scale=size(rng, 0.05, 0.3))
    x, ts = drawn(law, rng), times(rng, 24)
    ka, ke = x["ka"][:, None, None], x["ke"][:, None, None]
    since = np.maximum(ts[:, None] - [0, 8, 16], 0)
    true = dose * (ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))).sum(2)
    return judged(with_args(ORAL, dose), law, "c", x, ts, true, rng)
