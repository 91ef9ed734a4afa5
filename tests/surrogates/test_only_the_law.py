"""A surrogate that keeps only the law says so when it is asked for more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmz_jax as pmz
from tests.helpers import DECAY, KEY, close

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("float32")]

TURNING = pmz.ODE(lambda t, x, args: [x[1], -x[0]])
ADVICE = 'keeps only the law.*keep="paths"'


def says_so(match=ADVICE):
    return pytest.warns(pmz.AccuracyWarning, match=match)


@pytest.fixture(scope="module")
def standing():
    """A rotation keeps a standard normal law, so the surrogate never moves."""
    with jax.enable_x64(False):
        law = pmz.Normal([0, 0], 1)
        return pmz.reduce(TURNING, law, 0, [0, np.pi / 2], tolerance=0.02)


def test_the_path_error_without_noise(standing):
    # After a quarter turn the true variable is independent of its start.
    close(standing.path_error, 2**0.5, 0.02)
    assert "path error" in repr(standing) and standing.size == 1
    law, ts = pmz.Normal([0, 0], 1), [0, np.pi / 2]
    nodal = pmz.reduce(
        TURNING, law, 0, ts, method=pmz.Ensemble(1024), basis=pmz.Polynomials(1)
    )
    close(nodal.path_error, 2**0.5, 0.02)
    # An expansion solves no paths, so it is trusted only if nothing hidden acts on it.
    open_, closed = (
        pmz.reduce(x, law, 0, ts, method=pmz.Galerkin(1)) for x in (TURNING, DECAY)
    )
    assert np.isnan(open_.path_error) and np.isnan(closed.path_error)
    with says_so("No paths of the model"):
        pmz.estimate(open_, 0, pmz.Normal(2, 1), ts)
    close(
        pmz.estimate(closed, 0, pmz.Normal(2, 1), ts).value[-1], 2 / np.e ** ts[1], 0.01
    )


def test_questions_about_paths_or_other_starts_warn(standing):
    law, ts = pmz.Normal(0, 1), [0, 1.5]
    for ask in (
        lambda: pmz.probability(standing, law, 0, 1, ts, ever=True),
        lambda: pmz.estimate(standing, 0, pmz.Normal(1, 0.01), ts),
        lambda: pmz.estimate(standing, 0, pmz.Uniform(-(3**0.5), 3**0.5), ts),
        lambda: pmz.estimate(standing, 0, np.ones((100, 1)), ts),
        lambda: pmz.conditional_mean(standing, law, 0, [1], ts, size=16),
        lambda: pmz.sensitivity(standing, law, 0, ts),
        lambda: pmz.forecast(standing, law, 0, ts),
        lambda: pmz.calibrate(standing, law, ts, [np.nan, 1], noise=1),
    ):
        with says_so():
            assert not ask().converged


def test_a_binned_mean_takes_a_law_that_cannot_be_conditioned(standing):
    law = pmz.Empirical(np.random.default_rng(0).normal(size=(4000, 1)))
    with says_so():
        mean = pmz.binned_mean(standing, law, 0, [1], [0, 1.5], key=KEY, size=4000)
    close(mean.value[-1], 1, 0.05)


def test_its_own_law_and_simulate_do_not_warn(standing):
    law = pmz.Normal(0, 1)
    for ts in ([0, 1.5], [1, 1.5]):
        close(pmz.estimate(standing, jnp.square, law, ts).value[-1], 1, 0.02)
    close(pmz.probability(standing, law, 0, 1, [0, 1.5]).value, 0.1587, 0.03)
    close(pmz.simulate(standing, [1], [0, 1.5]).ys[-1], 1, 0.02)
    starts = law.sample(KEY, 2000)
    close(pmz.estimate(standing, jnp.square, starts, [0, 1.5]).value[-1], 1, 0.1)


@pytest.mark.slow
def test_noisy_paths():
    well = pmz.SDE(
        lambda t, x, args: [x[1], x[0] - x[0] ** 3 - x[1]], jnp.array([0, 0.5**0.5])
    )
    law, ts = pmz.Normal([-1, 0], [0.1, 0.25]), [0, 10]
    surrogate = pmz.reduce(well, law, 0, ts, tolerance=0.02)
    assert surrogate.path_error > 0.5
    with says_so():  # The model gives 0.089.
        pmz.probability(surrogate, law.marginal(0), 0, 1.5, ts, ever=True)
    with says_so():
        pmz.forecast(surrogate, law.marginal(0), 0, ts, reach=3)
    # A variable with an equation of its own keeps its paths.
    apart = pmz.SDE(lambda t, x, args: -x, 1.0)
    alone = pmz.reduce(apart, law, 0, [0, 2], tolerance=0.02)
    assert alone.path_error < 0.05
    mean = pmz.estimate(alone, 0, pmz.Normal(-0.5, 0.01), [0, 2])
    close(mean.value[-1], -0.5 / np.e**2, 0.02)


@pytest.mark.slow
def test_a_fixed_start_points_to_sample():
    surrogate = pmz.reduce(*pmz.examples.random_decay(), 0, [0, 1], tolerance=0.02)
    with says_so(r"surrogate\.sample"):
        pmz.probability(surrogate, pmz.Dirac(1), 0, 0.9, [0, 1])


@pytest.mark.slow
def test_stationary_surrogates():
    def reduced(drift, noise, law, span):
        system = pmz.SDE(drift, jnp.array(noise))
        method, basis = pmz.Ensemble(4096), pmz.Polynomials(1)
        options = {"method": method, "basis": basis, "key": KEY, "stationary": True}
        return pmz.reduce(system, law, 0, [0, span], **options)

    # This covariance solves the Lyapunov equation. The true slowest time scale is 10.
    z = 0.45**2 / 0.2
    law = pmz.Normal([0, 0], [[z / 1.1 + 0.045, z / 1.1], [z / 1.1, z]])
    slow = reduced(lambda t, x, a: [x[1] - x[0], -0.1 * x[1]], [0.3, 0.45], law, 10)
    with says_so():
        pmz.passage_time(slow, [0], 2)
    with says_so("not its `timescales`"):
        close(pmz.equilibrium(slow).law.std(), law.std()[0], 0.03)
    law = pmz.Normal([2, 2], [0.5, 0.01])
    with says_so("not stationary: the mean of variable 1"):
        reduced(lambda t, x, a: [x[1] - x[0], -0.02 * x[1]], [1, 0.0], law, 1)
    with says_so("has no noise"):
        reduced(
            lambda t, x, a: [x[1], -x[0] - x[1]], [0, 2**0.5], pmz.Normal([0, 0], 1), 5
        )
