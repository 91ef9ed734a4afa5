"""Textbook diffusions of finance, ecology and genetics, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pmz_jax as pmz
from tests import drifts
from tests.helpers import close

pytestmark = pytest.mark.usefixtures("float32")


def sde(drift, noise):
    return pmz.SDE(lambda t, x, a: drift(x) + 0 * x, lambda t, x, a: noise(x) + 0 * x)


def root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


CIR = sde(lambda x: 0.04 - x, lambda x: 0.3 * root(x))
FISHER = sde(lambda x: 0.2 - 0.6 * x, lambda x: jnp.sqrt(x * (1 - x)))
EQUILIBRIA = {
    "square root": (CIR, stats.gamma(8 / 9, scale=0.045), 1),
    "power law": (sde(lambda x: 1 - x, lambda x: x), stats.invgamma(3, scale=2), 1),
    "logistic": (
        sde(lambda x: x * (1 - x / 500), lambda x: 0.3 * x),
        stats.gamma(191 / 9, scale=22.5),
        1 / 0.91,
    ),
    "Wright-Fisher": (FISHER, stats.beta(0.4, 0.8), 1 / 0.6),
    "Student": (
        sde(lambda x: -0.75 * x, lambda x: jnp.sqrt(2.5 + x**2)),
        stats.t(2.5),
        4 / 3,
    ),
    "Laplace": (sde(lambda x: -jnp.sign(x), lambda x: 2**0.5), stats.laplace(), 4),
    "far": (sde(lambda x: 1e4 - x, lambda x: 2**0.5), stats.norm(1e4), 1),
    "tiny": (
        sde(lambda x: 1e9 * (3e-9 - x), lambda x: 2e-9**0.5),
        stats.norm(3e-9, 1e-9),
        1e-9,
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", EQUILIBRIA)
def test_equilibria(name):
    system, true, time = EQUILIBRIA[name]
    found, levels = pmz.equilibrium(system), np.array([1e-4, 0.1, 0.5, 0.99])
    close(found.law.mean(), true.mean(), 0.002 * true.std())
    close(found.law.std(), true.std(), rtol=0.003)
    close(found.law.cdf(true.ppf(levels)[:, None])[:, 0], levels, rtol=0.01)
    close(found.timescales[0], time, rtol=0.01)


def test_noise_that_jumps():
    system = sde(lambda x: 0, lambda x: jnp.where(x < 0, 1, 3))
    law = pmz.evolve(system, pmz.Dirac(0), [0, 1], method=pmz.Grid(1000)).evaluate(1)
    close([law.mean()[0], law.cdf(0)[0]], [0, 0.75], 0.005)
    held = sde(lambda x: -x, lambda x: jnp.where(x < 0, 1, 3))
    close(pmz.equilibrium(held).law.cdf(0), 0.75, 0.001)


@pytest.mark.slow
def test_densities_in_time_at_a_boundary_and_in_a_long_tail(tmp_path):
    grid = pmz.Grid(400)
    law = pmz.evolve(CIR, pmz.Dirac(0.02), [0, 1], method=grid).evaluate(1)
    unit = 0.0225 * (1 - np.exp(-1))
    true = stats.ncx2(16 / 9, 0.02 * np.exp(-1) / unit, scale=unit)
    close([law.mean()[0], law.std()[0]], [true.mean(), true.std()], rtol=0.005)
    close(law.cdf(true.ppf([[0], [0.05], [0.5]]))[:, 0], [0, 0.05, 0.5], 0.003)
    stock = sde(lambda x: 0, lambda x: x)
    pmz.save(tmp_path / "flow", pmz.evolve(stock, pmz.Dirac(1), [0, 1], method=grid))
    law = pmz.load(tmp_path / "flow").evaluate(1)
    close([law.mean()[0], law.std()[0]], [1, (np.e - 1) ** 0.5], rtol=0.01)
    law = pmz.evolve(FISHER, pmz.Dirac(0.3), [0, 20], method=grid).evaluate(20)
    close([law.mean()[0], law.std()[0]], [1 / 3, stats.beta(0.4, 0.8).std()], rtol=0.01)


def test_a_dose_moves_a_density():
    system = pmz.SDE(drifts.decaying, 1.0, jump_ts=[0, 1], jump=lambda t, x, a: x + 2)
    flow = pmz.evolve(system, pmz.Dirac(0), [0, 1, 2], method=pmz.Grid(400))
    close(flow.mean()[:, 0], [2, 2 + 2 / np.e, 2 / np.e + 2 / np.e**2], 0.005)


def barrier_time(noise, tilt=0.0):
    """From -1 to 0 in the potential x**4 / 4 - x**2 / 2 + tilt * x."""
    x, d = np.linspace(-2.5, 0, 200_001), noise**2 / 2
    potential = (x**4 / 4 - x**2 / 2 + tilt * x) / d
    inner = integrate.cumulative_trapezoid(np.exp(-potential), x, initial=0)
    return np.trapezoid(np.exp(potential[x >= -1]) * inner[x >= -1] / d, x[x >= -1])


def either_end(x):
    return (x[0] <= 0) | (x[0] >= 1)


PASSAGES = {
    "geometric, down": (
        sde(lambda x: 0, lambda x: 0.3 * x),
        100,
        50,
        np.log(2) / 0.045,
    ),
    "geometric, up": (
        sde(lambda x: 0.08 * x, lambda x: 0.2 * x),
        100,
        200,
        np.log(2) / 0.06,
    ),
    "extinction": (sde(lambda x: -x, jnp.sqrt), 5, 0, 2.971),
    "fixation": (
        sde(lambda x: 0, lambda x: jnp.sqrt(x * (1 - x))),
        0.3,
        either_end,
        1.2217,
    ),
    "faint drift": (sde(lambda x: 0.01, lambda x: 1), 0, 1, 100),
    "strong drift": (sde(lambda x: -x, lambda x: 1e-3), 10, 1, np.log(10)),
    "high barrier": (sde(lambda x: x - x**3, lambda x: 0.1), -1, 0, barrier_time(0.1)),
    "from an entrance": (sde(lambda x: 2, lambda x: x), 0, 1, 0.5),
    "through a zero": (sde(lambda x: 1, lambda x: 1e-2 * x), -1, 1, 2),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", PASSAGES)
def test_passage_times(name):
    system, start, target, true = PASSAGES[name]
    close(pmz.passage_time(system, [start], target), true, rtol=0.002)


@pytest.mark.quick
def test_infinite_and_none_are_said_where_true():
    stock = sde(lambda x: 0, lambda x: 0.3 * x)
    for system, target in (
        (stock, 200),
        (stock, 0),
        (sde(lambda x: 0.01, lambda x: 1), 0),
    ):
        with pytest.raises(ValueError, match="infinite"):
            pmz.passage_time(system, [100], target)
    for system in (stock, sde(lambda x: -x, root), sde(lambda x: x, lambda x: 1)):
        with pytest.raises(ValueError, match="no equilibrium"):
            pmz.equilibrium(system)
    with pytest.raises(ValueError, match="several equilibria"):
        pmz.equilibrium(sde(lambda x: x - x**3, lambda x: 0.3 * x))
    with pytest.warns(pmz.AccuracyWarning, match="variance is infinite"):
        found = pmz.equilibrium(sde(lambda x: 0, lambda x: jnp.sqrt(1 + x**2)))
    close(found.law.sf(100), stats.cauchy.sf(100), rtol=0.01)


def well_share(noise, tilt):
    x = np.linspace(-2, 2, 100_001)
    density = np.exp(-(x**4 / 4 - x**2 / 2 + tilt * x) / (noise**2 / 2))
    return density[x > 0].sum() / density.sum()


def wells(t, x, tilt):
    return jnp.concatenate([x[:1] - x[:1] ** 3 - tilt, -x[1:]])


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_high_barriers(dim):
    system = pmz.SDE(wells, np.full(dim, 0.12), 0.003)
    found = pmz.equilibrium(system)
    close(found.law.sf(0)[0], well_share(0.12, 0.003), rtol=0.01)
    rate = sum(1 / (2 * barrier_time(0.12, tilt)) for tilt in (0.003, -0.003))
    close(found.timescales[:2], [1 / rate, 1], rtol=0.04)
    time = pmz.passage_time(system, [-1, 0][:dim], lambda x: x[0] > 0)
    close(time, barrier_time(0.12, 0.003), rtol=0.01)
