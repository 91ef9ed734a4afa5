"""Forecasts, against closed forms and values from NumPy and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import pmz_jax as pmz
from pmz_jax import examples
from tests.helpers import (
    COV0,
    DECAY,
    KEY,
    close,
    coupled,
    linear_moments,
    normal_points,
    solve,
)
from tests.models import dosing

pytestmark = pytest.mark.optimised

SIGMAS = np.array([-6, -4, 0, 4, 6])[:, None]


@pytest.mark.slow
def test_cubic_network(float32, tmp_path):
    found, y0 = pmz.forecast(*examples.cubic_network(), 0, [0, 5]), 1 + 0.55 * SIGMAS
    close(found.mean(y0)[:, -1, 0], [-0.6704, -0.4819, 0.6207, 1.0061, 1.1474], 1.2e-3)
    close(found.std(y0)[:, -1, 0], [0.0285, 0.0472, 0.0802, 0.0896, 0.0937], rtol=0.04)
    bands = [
        [-0.710, -0.535, 0.515, 0.867, 0.993],
        [-0.618, -0.391, 0.773, 1.162, 1.303],
    ]
    close(found.quantile(y0, [0.05, 0.95])[..., -1, 0], bands, 0.012)
    assert found.error <= 0.005 and "starts of" in repr(found)
    assert found.covers([[4.8], [4.9]]).tolist() == [True, False]
    with pytest.warns(pmz.AccuracyWarning, match="1 of 1 starts.*`reach`"):
        found.mean([6])
    pmz.save(tmp_path / "forecast", found)
    loaded = pmz.load(tmp_path / "forecast")
    assert loaded.settings is None and eqx.tree_equal(loaded.mean(y0), found.mean(y0))
    assert len(pmz.plot.forecast(found, y0).collections) == 10


@pytest.mark.parametrize(
    "given, noise", [([0], None), ([3, 0], None), ([0, 1, 2, 3], None), ([0], 0.5)]
)
@pytest.mark.slow
def test_linear_models(given, noise):
    matrix, (system, law) = coupled(-1, 0.1), examples.linear(noise=noise)
    found = pmz.forecast(system, law, given, [0, 1], key=KEY)
    y0 = 1 + 0.55 * SIGMAS * np.linspace(1, 0.5, len(given))
    exact = pmz.linear.conditional_mean(matrix, law, given, y0, [0, 1])
    close(found.mean(y0), exact, 1e-6 if noise is None else 0.005 * 0.45)
    left = COV0 - COV0[:, given] @ linalg.solve(COV0[np.ix_(given, given)], COV0[given])
    _, cov = linear_moments(
        matrix, np.ones(10), left, [0, 1], (noise or 0) ** 2 * np.eye(10)
    )
    close(found.std(y0[0])[-1], np.sqrt(np.diag(cov[1]))[given], rtol=0.05)


@pytest.mark.slow
def test_a_state_given_a_parameter(float32):
    system, law = dosing()
    close(pmz.forecast(system, law, 2, [0, 96], f=0).mean([15])[-1], 13.878, rtol=0.005)
    mean = pmz.conditional_mean(system, law, 2, [15], [0, 96], f=0, size=512)
    close(mean.value[-1], 13.878, rtol=0.005)


@pytest.mark.slow
def test_a_mixture_start_and_a_function(float32):
    law = pmz.Mixture([1, 3], [pmz.Normal([-1, 2], 1), pmz.Normal([1, -2], 1)])
    found = pmz.forecast(DECAY, law, 0, [0, 1], f=lambda x: x[0] + x[1])
    y0 = np.linspace(-8, 8, 41)
    first = 1 / (1 + 3 * np.exp(2 * y0))
    close(found.mean(y0[:, None])[:, -1, 0], (y0 + 4 * first - 2) / np.e, 0.005 * 0.6)


def test_the_error_is_measured_at_the_edge_too(float32):
    system = pmz.ODE(lambda t, x, a: [x[1], -jnp.sin(x[0])])
    law = pmz.Normal([0, 0], [0.16, 0.04])
    with pytest.warns(pmz.AccuracyWarning, match="not reached.*`size`"):
        forecasts = [
            pmz.forecast(system, law, 0, [0, 4], size=16, key=key)
            for key in jax.random.split(KEY, 5)
        ]
    y0, v = np.linspace(-2.8, 2.8, 29), 0.2 * normal_points(1024, 1)[:, 0]
    ends = solve(lambda t, x: [x[1], -np.sin(x[0])], np.meshgrid(y0, v), [0, 4], 1e-7)[
        -1, 0
    ]
    weights = stats.norm.pdf(y0, 0, 0.4)
    spread = np.sqrt(weights @ (ends**2).mean(0) / weights.sum())
    ratios = [
        found.error
        * spread
        / np.abs(found.mean(y0[:, None])[:, -1, 0] - ends.mean(0)).max()
        for found in forecasts
    ]
    assert 1 / 3 < np.median(ratios) < 3


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_it_is_built_and_read_under_grad():
    def build(rate, **settings):
        system = pmz.ODE(lambda t, x, rate: [-rate * x[1] * x[0], 0], rate)
        law = pmz.Product(pmz.Uniform(1, 2), pmz.Uniform(0, 1))
        return pmz.forecast(system, law, 0, [0, 1], **settings)

    found = build(1.0)
    slope = jax.jit(jax.grad(lambda k: build(k, **found.settings).mean([2])[-1, 0]))
    close(slope(1.0), 2 * (2 / np.e - 1), 1e-4)
    slopes = jax.vmap(jax.grad(lambda y: found.mean(y)[-1, 0]))(
        jnp.array([[1.0], [1.7]])
    )
    close(slopes, 1 - 1 / np.e, 1e-4)
    with pytest.raises(TypeError, match="settings"):
        jax.jit(build)(1.0)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_two_standard_errors_of_a_conditional_mean_cover_it():
    system = pmz.ODE(lambda t, x, a: [jnp.exp(x[1:].sum() / 3), 0, 0, 0])
    law = pmz.Normal([0] * 4, 1)

    def covered(key):
        mean = pmz.conditional_mean(
            system, law, 0, [0], [0, 1], size=256, dt=1, key=key
        )
        return jnp.abs(mean.value[-1, 0] - np.exp(1 / 6)) < 2 * mean.stderr[-1, 0]

    assert (
        0.92 < np.mean(jax.jit(jax.vmap(covered))(jax.random.split(KEY, 600))) < 0.985
    )


@pytest.mark.quick
def test_bad_input():
    law = pmz.Normal([0, 0], [1, 0])
    for build, message in [
        (
            lambda: pmz.forecast(DECAY, pmz.Empirical(np.eye(2)), 0, [0, 1]),
            "binned_mean",
        ),
        (lambda: pmz.forecast(DECAY, law, 1, [0, 1]), "is fixed"),
        (lambda: pmz.forecast(DECAY, law, 0, [0, 1], tolerance=0), "`tolerance` must"),
        (
            lambda: pmz.forecast(DECAY, law, 0, np.arange(10**6)),
            "numbers in the tables",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
