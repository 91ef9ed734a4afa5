"""Far tails, sharp densities and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import pmz_jax as pmz
from tests.helpers import DECAY, close


def blend(k):
    def excess(x):
        return (stats.gamma.cdf(x, k) + stats.norm.cdf(x, k)) / 2 - 0.9

    return optimize.brentq(excess, 0, 20, xtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, exact",
    [
        (lambda k: pmz.Gamma(k, 1), lambda k: stats.gamma.ppf(0.9, k)),
        (lambda k: pmz.Beta(k, 3), lambda k: stats.beta.ppf(0.9, k, 3)),
        (lambda k: pmz.Mixture([1, 1], [pmz.Gamma(k, 1), pmz.Normal(k, 1)]), blend),
    ],
    ids=["gamma", "beta", "mixture"],
)
def test_second_derivative_of_a_quantile(law, exact, precision):
    expected = (exact(2.01) - 2 * exact(2) + exact(1.99)) / 1e-4
    found = jax.jit(jax.jacfwd(jax.grad(lambda k: law(k).quantile(0.9)[0])))(2.0)
    close(found, expected, rtol=0.01)


def test_a_heavy_tail_is_integrated_or_warns(precision):
    close(pmz.LogNormal(0, 1.5).expect(lambda x: x**4), np.exp(18), rtol=1e-3)
    with pytest.warns(pmz.AccuracyWarning, match="`marginal`"):
        pmz.LogNormal(jnp.zeros(6), 1.5).expect(lambda x: x[0] ** 4)


@pytest.mark.quick
def test_far_quantiles_and_atoms_of_a_mixture(precision):
    law = pmz.Mixture([1, 3], [pmz.Normal(0, 1), pmz.Normal(0.01, 1)])
    close(law.quantile(1e-9), stats.norm.ppf(1e-9, 0.0075), 1e-3)
    coin = pmz.Mixture([1, 3], [pmz.Dirac(1), pmz.Dirac(2)])
    close(coin.quantile([0, 0.2, 0.3, 1])[:, 0], [1, 1, 2, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, truth",
    [
        (lambda: pmz.Normal(1, 4), stats.norm(1, 2)),
        (lambda: pmz.Gamma(2.5, 2), stats.gamma(2.5, scale=2)),
        (lambda: pmz.LogNormal(0, 0.5), stats.lognorm(0.5)),
        (lambda: pmz.Beta(2, 9), stats.beta(2, 9)),
    ],
)
def test_tail_probabilities_keep_their_digits(law, truth, precision):
    close(law().sf(truth.isf([1e-9, 0.5])), [1e-9, 0.5], rtol=1e-3)
    close(law().cdf([truth.ppf(1e-9), -np.inf, np.inf]), [1e-9, 0, 1], rtol=1e-3)


def test_densities_at_an_edge_and_in_narrow_modes(float32):
    method = pmz.Ensemble(16384)
    flow = pmz.evolve(DECAY, pmz.LogNormal(1, 1.5), [0, 1], method=method, snapshots=2)
    close(flow.evaluate(1).pdf([-0.1, 0.1]), [0, 0.819], 0.12)
    modes = pmz.Mixture([1, 1], [pmz.Normal(-1, 4e-4), pmz.Normal(1, 4e-4)])
    flow = pmz.evolve(DECAY, modes, [0, 1], method=method, snapshots=2)
    close(flow.evaluate(0).pdf([-1, 0, 1]), [9.97, 0, 9.97], 1.5)
