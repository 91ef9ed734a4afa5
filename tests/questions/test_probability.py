"""Rare events, against closed forms and values from NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import COV0, DECAY, KEY, close, coupled

pytestmark = pytest.mark.optimised

STILL = pmz.ODE(drifts.resting)
WELL = pmz.SDE(drifts.double_well, 0.2)


def agrees(found, truth, doubt=0.0, solves=50_000):
    value, stderr = np.asarray(found.value), np.asarray(found.stderr)
    assert (
        np.abs(value - truth) <= 3 * np.hypot(stderr, doubt * np.array(truth))
    ).all(), found
    assert (stderr <= 0.0505 * value).all() and int(found.solves) <= solves, found


def static(f, law, threshold, **options):
    return pmz.probability(STILL, law, f, threshold, [0], key=KEY, **options)


@pytest.mark.parametrize("coupling, sides", [(0.01, 1), (0.1, 1), (0.1, 2)])
def test_linear_sde(coupling, sides, float32):
    step, mean, cov = np.eye(10) + 0.05 * coupled(-1, coupling), np.ones(10), COV0
    for _ in range(100):
        mean, cov = step @ mean, step @ cov @ step.T + 0.05 * 0.25 * np.eye(10)
    f = 0 if sides == 1 else lambda x: mean[0] + jnp.abs(x[0] - mean[0])
    level = mean[0] + 6 * cov[0, 0] ** 0.5
    found = pmz.probability(
        *examples.linear(coupling, 0.5), f, level, [0, 5], dt=0.05, key=KEY
    )
    agrees(found, sides * stats.norm.sf(6))


@pytest.mark.slow
def test_cubic_network(float32):
    found = pmz.probability(
        *examples.cubic_network(), 0, [1.3, 1.4], [0, 1, 5], key=KEY
    )
    agrees(found, [5.12e-7, 3.32e-9], 0.006)
    assert (
        found.paths.ys.shape == (16, 3, 10) and (found.paths.ys[:, -1, 0] > 1.399).all()
    )
    assert pmz.plot.probability(found).get_yscale() == "log" and "solves" in repr(found)
    below = pmz.probability(
        *examples.cubic_network(), lambda x: -x[0], 0.6, [0, 5], key=KEY
    )
    agrees(below, 8.08e-7, 0.006)


def test_noisy_cubic_network(float32):
    found = pmz.probability(
        *examples.cubic_network(0.3), 0, [2.1, 2.4], [0, 5], dt=0.05, key=KEY
    )
    agrees(found, [7.6e-7, 3.1e-10], 0.02)


def test_leaving_a_well_at_any_time(float32):
    found = pmz.probability(
        WELL, pmz.Dirac(-1), 0, 0, [0, 10], dt=0.02, ever=True, key=KEY
    )
    agrees(found, 1.1054e-5)


@pytest.mark.slow
def test_the_model_of_schorlepp_tong_grafke_and_stadler(float32):
    """From arXiv:2303.11919."""
    noise = np.sqrt(0.5) * np.array([1, 0.5])
    system = pmz.SDE(lambda t, x, a: [-x[0] - x[0] * x[1], x[0] ** 2 - 4 * x[1]], noise)
    found = pmz.probability(
        system,
        pmz.Dirac([0, 0]),
        lambda x: x[0] + 2 * x[1],
        3,
        [0, 1],
        dt=5e-4,
        key=KEY,
    )
    agrees(found, 8.5e-6, 0.01)


def test_several_regions_and_strong_curvature(float32):
    agrees(
        static(lambda x: jnp.abs(x).max(), pmz.Normal([0] * 3, 1), 7.3),
        6 * stats.norm.sf(7.3),
    )
    agrees(static(lambda x: x @ x, pmz.Normal([0] * 4, 1), 40), stats.chi2.sf(40, 4))
    agrees(static(jnp.max, pmz.Normal([0] * 30, 1), 5.5), 30 * stats.norm.sf(5.5))
    for bend in (0.5, -2):
        exact = integrate.quad(
            lambda y, k=bend: stats.norm.pdf(y) * stats.norm.sf(5 - k * y**2),
            -9,
            9,
            epsabs=0,
        )[0]
        agrees(
            static(lambda x, k=bend: x[0] + k * x[1] ** 2, pmz.Normal([0, 0], 1), 5),
            exact,
        )


@pytest.mark.parametrize("dt", [None, 0.01])
def test_an_ode_that_ever_exceeds(dt, float32):
    swing = pmz.ODE(lambda t, x, a: [x[1], -x[0]])
    found = pmz.probability(
        swing, pmz.Normal([0, 0], 1), 0, 6, [0, 7], ever=True, dt=dt, key=KEY
    )
    agrees(found, np.exp(-18))


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_adaptive_steps_from_more_normals_than_forward_mode_takes(float32):
    law, level = pmz.Normal(jnp.zeros(80), 1), 5 * 80**0.5 / np.e
    found = pmz.probability(DECAY, law, jnp.sum, level, [0, 1], key=KEY)
    agrees(found, stats.norm.sf(5))


def test_degenerate_weights_warn(float32):
    with pytest.warns(pmz.AccuracyWarning, match="degenerated"):
        found = static(lambda x: x @ x, pmz.Normal([0] * 16, 1), 110, max_solves=3000)
    assert found.largest_weight > 0.05


def test_a_rare_component_of_a_mixture_decides_the_tail(float32):
    law = pmz.Mixture([1, 1e-5], [pmz.Normal(0, 1), pmz.Normal(0, 9)])
    agrees(static(0, law, 9), 1e-5 * stats.norm.sf(3))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 40])
def test_without_a_gradient(dim, float32):
    found = static(
        lambda x: jnp.floor(4 * x.sum() / dim**0.5), pmz.Normal([0] * dim, 1), 19.5
    )
    agrees(found, stats.norm.sf(5), solves=2_000_000)


def test_common_certain_and_impossible_events(float32):
    law = pmz.Uniform(0, 1)
    agrees(static(0, law, 0.8), 0.2, solves=1.3 * 0.8 / (0.2 * 0.05**2))
    certain = static(0, law, -1)
    assert certain.value == 1 and 0 < certain.stderr < 0.01 and certain.solves < 300
    with pytest.warns(
        pmz.AccuracyWarning, match="highest value seen was 1.*impossible"
    ):
        assert static(0, law, 2).value == 0


def test_a_small_budget_and_long_steps_warn(float32):
    with pytest.warns(pmz.AccuracyWarning, match="`max_solves`"):
        assert (
            static(0, pmz.Normal(0, 1), 5, rtol=0.005, max_solves=4000).solves <= 4000
        )
    fast = pmz.SDE(lambda t, x, a: -30 * x, 60**0.5)
    with pytest.warns(pmz.AccuracyWarning, match="default steps.*smaller `dt`"):
        found = pmz.probability(fast, pmz.Dirac(0), 0, 5, [0, 1], key=KEY)
    close(
        found.step_error, 1 - stats.norm.sf(5) / stats.norm.sf(5 * 0.985**0.5), rtol=0.5
    )


def test_paths_that_diverge_are_never_misses(float32):
    system, law = pmz.ODE(drifts.exploding), pmz.Normal(0, 0.25)
    options = {"key": KEY, "dt": 0.01}
    with pytest.raises(RuntimeError, match="paths failed"):
        pmz.probability(system, law, 0, 1, [0, 1], **options)
    found = pmz.probability(system, law, 0, 1, [0, 1], throw=False, **options)
    assert found.diverged > 0 and found.result == pmz.RESULTS.diverged
    agrees(found, stats.norm.sf(1))


@pytest.mark.quick
def test_bad_input():
    law = pmz.Normal([0, 0], 1)
    for build, message in [
        (lambda: static(lambda x: x, law, 1), "`f` must be a scalar"),
        (lambda: static(0, law, np.inf), "`threshold` must be finite"),
        (lambda: static(0, pmz.Empirical(np.arange(9)), 10), "`Empirical` start"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda b: pmz.probability(DECAY, law, 0, b, [0, 1], key=KEY))(1.0)
