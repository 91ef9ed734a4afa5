"""Families of diffusions whose equilibria and passage times are known."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import pmz_jax as pmz
from tests.generated.harness import family, size
from tests.models import with_args

ERROR = 0.01


def _seen(x, a):
    """The Pearson variable `u`, and the first two derivatives of `x` in it.

    `x` is an affine function of `sinh(bend * u) / bend`, or of `u` without a bend.
    """
    bend, unit, z = a["bend"], a["unit"], (x - a["offset"]) / a["unit"]
    u = jnp.where(bend > 0, jnp.arcsinh(bend * z) / bend, z)
    return u, unit * jnp.hypot(1, bend * z), unit * bend**2 * z


def _drift(t, x, a):
    u, slope, curve = _seen(x, a)
    return a["rate"] * (slope * (a["mean"] - u) + curve * jnp.polyval(a["noise"], u))


def _diffusion(t, x, a):
    u, slope, _ = _seen(x, a)
    return slope * jnp.sqrt(2 * a["rate"] * jnp.polyval(a["noise"], u))


NAMES = ("bend", "offset", "unit", "rate", "mean")
PEARSON = pmz.SDE(_drift, _diffusion, {"noise": np.ones(3)} | dict.fromkeys(NAMES, 1.0))


def pearson(rng):
    """A law, and the quadratic diffusivity that keeps it under a drift `mean - u`."""
    a, b = size(rng, 0.4, 8), size(rng, 0.4, 8)
    kinds = [
        (stats.norm(), [0, 0, 1]),
        (stats.gamma(a), [0, 1, 0]),
        (stats.beta(a, b), np.array([-1, 1, 0]) / (a + b)),
        (stats.t(a + 3), np.array([1, 0, a + 3]) / (a + 2)),
        (stats.invgamma(a + 3), [1 / (a + 2), 0, 0]),
    ]
    kind = rng.integers(5)
    # A hyperbolic sine of a power law would have no variance.
    return *kinds[kind], rng.uniform(0.01, 0.3) if kind < 3 else 0.0


@family("equilibrium")
def pearson_diffusions(rng):
    law, noise, bend = pearson(rng)
    unit, rate = size(rng), size(rng, 1e-6, 1e6)
    offset = unit * rng.normal(0, 3) * (rng.random() < 0.5)
    numbers = dict(zip(NAMES, (bend, offset, unit, rate, law.mean()), strict=True))
    levels = (np.arange(512) + 0.5) / 512
    u = law.ppf(levels)
    true = offset + unit * (np.sinh(bend * u) / bend if bend else u)

    def ask():
        found = pmz.equilibrium(
            with_args(PEARSON, numbers | {"noise": np.array(noise, float)})
        )
        gap = np.abs(found.law.quantile(levels)[:, 0] - true).mean() / true.std()
        return max(gap, abs(float(found.timescales[0]) * rate - 1)) / ERROR

    return ask


def _potential(x, a):
    u = x / a[:2]
    return a[2] * (u[0] ** 2 - 1) ** 2 + a[3] * u[0] + (u[1] - a[4] * u[0]) ** 2 / 2


WELLS = pmz.SDE(
    lambda t, x, a: -a[5] * a[:2] ** 2 * jax.grad(_potential)(x, a),
    lambda t, x, a: jnp.sqrt(2 * a[5]) * a[:2] * jnp.ones_like(x[np.arange(2)]),
    np.ones(6),
)


@family("equilibrium")
def gradient_systems(rng):
    units, barrier = [size(rng, 1e-6, 1e6), size(rng, 1e-6, 1e6)], size(rng, 1, 40)
    tilt, shear, rate = rng.normal(), rng.normal(), size(rng, 1e-3, 1e3)
    u = np.linspace(-3, 3, 6000)
    density = special.softmax(-barrier * (u**2 - 1) ** 2 - tilt * u)

    def ask(cells=128):
        system = with_args(WELLS, np.array([*units, barrier, tilt, shear, rate]))
        law = pmz.equilibrium(system, method=pmz.Grid((cells, cells))).law
        spread = np.sqrt(1 + shear**2 * (density @ u**2 - (density @ u) ** 2))
        gaps = (
            law.sf([0, 0])[0] - density[u > 0].sum(),
            law.std()[1] / units[1] / spread - 1,
        )
        return np.abs(np.array(gaps)).max() / ERROR

    return ask


def _jumping(t, x, a):
    u = x / a[0]
    return a[0] * jnp.sqrt(2 * a[1] * jnp.where(u < a[3], 1, a[4]))


BARRIER = pmz.SDE(
    lambda t, x, a: 4 * a[1] * a[2] * x * (1 - (x / a[0]) ** 2), _jumping, np.ones(5)
)


@family("passage_time")
def barriers_with_noise_that_jumps(rng):
    unit, rate, height = size(rng), size(rng, 1e-3, 1e3), size(rng, 0.5, 45)
    place, factor = rng.uniform(-0.9, -0.1), rng.choice([1, rng.uniform(1, 4)])
    u = np.linspace(-4, 0, 400_001)
    noise = np.where(u < place, 1, factor)
    logs = integrate.cumulative_trapezoid(
        4 * height * u * (1 - u**2) / noise, u, initial=0
    )
    logs -= logs.max()
    below = integrate.cumulative_trapezoid(np.exp(logs) / noise, u, initial=0)
    true = np.trapezoid(below[u >= -1] * np.exp(-logs[u >= -1]), u[u >= -1]) / rate

    def ask():
        system = with_args(BARRIER, np.array([unit, rate, height, place, factor]))
        return abs(float(pmz.passage_time(system, [-unit], 0)) / true - 1) / ERROR

    return ask


STOCK = pmz.SDE(lambda t, x, a: a[0] * x, lambda t, x, a: a[1] * x, np.ones(2))


@family("passage_time")
def prices_that_drift_to_a_level(rng):
    unit, rate, push = size(rng), size(rng, 1e-6, 1e6), size(rng, 0.02, 20)
    step = rng.choice([-1, 1]) * size(rng, 0.05, 3)

    def ask():
        args = np.array([rate * (np.sign(step) * push + 0.5), rate**0.5])
        found = pmz.passage_time(with_args(STOCK, args), [unit], unit * np.exp(step))
        return abs(float(found) * rate * push / abs(step) - 1) / ERROR

    return ask
