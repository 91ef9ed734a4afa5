import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import DECAY, KEY, close

EXCHANGE = pmz.ODE(drifts.coasting)


def test_cubic_network_at_any_rarity():
    y0 = 1 + 0.55 * np.arange(-6, 7, 2)[:, None]
    mean = pmz.conditional_mean(*examples.cubic_network(), 0, y0, [0, 5])
    assert mean.value.shape == mean.stderr.shape == (7, 2, 1)
    close(
        mean.value[:, -1, 0],
        [-0.6704, -0.4819, 0.0597, 0.6207, 0.8533, 1.0061, 1.1474],
        1e-3,
    )
    assert 0 < mean.stderr.max() < 3e-4 and "stderr" in repr(mean)


@pytest.mark.parametrize(
    "coupling, ts, exact, frozen",
    [
        (
            0.1,
            [0, 1, 5, 10],
            [1.43576957, 0.81923230, 0.49528002],
            [1.40037644, 0.89347178, 0.86792816],
        ),
        (
            0.01,
            [0, 1, 5, 5],
            [0.78000758, 0.01841633, 0.01841633],
            [0.79585575, 0.08175359, 0.08175359],
        ),
    ],
)
def test_linear_ode(coupling, ts, exact, frozen):
    system, law = examples.linear(coupling)
    close(
        pmz.conditional_mean(system, law, [0], [2], ts, size=64).value[1:, 0],
        exact,
        1e-4,
    )
    close(
        pmz.simulate(pmz.optimal_prediction(system, law, 0), [2], ts).ys[1:, 0],
        frozen,
        1e-5,
    )


@pytest.mark.quick
def test_optimal_prediction_follows_a_time_dependent_model():
    system = pmz.ODE(lambda t, x, a: [t * x[1], 0])
    baseline = pmz.optimal_prediction(
        system, pmz.Normal([0, 0], [[1, 0.5], [0.5, 1]]), 0
    )
    close(pmz.simulate(baseline, [1], [0, 2]).ys[-1], np.e, 1e-6)


def test_mixture_start():
    law = pmz.Mixture([1, 3], [pmz.Normal([-1, 2], 1), pmz.Normal([1, -2], 1)])
    odds = [1, 3] * stats.norm([-1, 1]).pdf(0.3)
    close(
        pmz.conditional_mean(EXCHANGE, law, 0, [0.3], [0, 1]).value[-1],
        0.3 + odds @ [2, -2] / odds.sum(),
        5e-3,
    )


def test_fixed_noise_in_the_first_component_only():
    system = pmz.SDE(drifts.coasting, [1, 2])
    tree = diffrax.VirtualBrownianTree(0, 1, 1e-3, (1,), KEY)
    law = pmz.Normal([0, 1], 1)
    mean = pmz.conditional_mean(
        system, law, 0, [3], [0, 1], key=KEY, brownian=tree, dt=0.01
    )
    # The free noise acts linearly, so its antithetic pairs cancel.
    close(mean.value[-1], 4 + tree.evaluate(0, 1), 1e-5)
    close(mean.stderr[-1], 0, 1e-5)
    with pytest.raises(ValueError, match="`brownian` has 1 components"):
        pmz.conditional_mean(system, law, 0, [3], [0, 1], brownian=tree)


@pytest.mark.quick
def test_gradient_in_the_start():
    law = pmz.Normal([0, 0], [[1, 0.5], [0.5, 1]])
    slope = jax.grad(
        lambda y: pmz.conditional_mean(
            EXCHANGE, law, 0, y, [0, 1], size=16, dt=0.5
        ).value[-1, 0]
    )
    close(slope(jnp.ones(1)), 1.5, 1e-10)


@pytest.mark.quick
def test_binned_monte_carlo():
    law, y0 = pmz.Normal([0, 0], [[1, 0.5], [0.5, 1]]), [[0], [2], [7]]
    mean = pmz.binned_mean(EXCHANGE, law, 0, y0, [0, 1], key=KEY, dt=0.5, throw=False)
    close(mean.count[:2], 1e4 * stats.norm.pdf([0, 2]), rtol=0.15)
    assert (
        np.abs(mean.value[:2, -1, 0] - np.array([0.0, 3])) < 4 * mean.stderr[:2, -1, 0]
    ).all()
    assert (mean.result == pmz.RESULTS.empty_bin).tolist() == [False, False, True]
    with pytest.raises(RuntimeError, match="No sample fell"):
        pmz.binned_mean(EXCHANGE, law, 0, y0, [0, 1], key=KEY, dt=0.5)


@pytest.mark.quick
def test_bad_starts():
    with pytest.raises(ValueError, match="`y0` lies outside the support"):
        pmz.conditional_mean(DECAY, pmz.Uniform([0, 0], 1), 0, [[0.5], [2]], [0, 1])
    with pytest.raises(ValueError, match=r"y0\[:, None\]"):
        pmz.conditional_mean(DECAY, pmz.Normal([0, 0], 1), 0, [1, 2, 3], [0, 1])
