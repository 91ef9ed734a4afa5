import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmz_jax as pmz
from tests.helpers import COV0, DECAY, close

S = np.array([[6, 5.36], [5.36, 6]])
FAR_APART = pmz.Mixture([1, 1], [pmz.Normal([-6, -6], S), pmz.Normal([2, 2], S)])


def test_mixture_moments():
    close(FAR_APART.mean(), -2, 1e-12)
    close(FAR_APART.cov(), [[22, 21.36], [21.36, 22]], 1e-12)
    flow = pmz.evolve(DECAY, FAR_APART, [0, 1])
    close(flow.mean()[0], -2, 1e-12)
    close(flow.cov()[0], [[22, 21.36], [21.36, 22]], 1e-12)


@pytest.mark.parametrize(
    "build", [pmz.Normal, jax.jit(pmz.Normal)], ids=["concrete", "traced"]
)
@pytest.mark.quick
def test_factor_is_cholesky_with_zero_columns(build):
    close(build(np.zeros(10), COV0).factor, np.linalg.cholesky(COV0), 1e-12)
    lower = np.array([[2, 0, 0], [1e-8, 0, 0], [3e6, 0, 4e6]])
    close(build(np.zeros(3), lower @ lower.T).factor, lower, rtol=1e-9)


@pytest.mark.quick
def test_nearly_singular_kernel_and_truncation():
    x = np.linspace(0, 1, 60)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.1)
    law = pmz.Normal(0, kernel)
    close(law.cov(), kernel, 1e-9)
    values = np.linalg.eigvalsh(kernel)[::-1]
    count = np.argmax(values.cumsum() >= 0.99 * values.sum()) + 1
    small = law.truncate(0.99)
    assert small.factor.shape == (60, count)
    close(np.trace(small.cov()), values[:count].sum(), 1e-9)


@pytest.mark.quick
def test_chaos_layout():
    chaos = pmz.Chaos.from_law(pmz.Normal(np.arange(10), COV0), 3)
    assert chaos.coeffs.shape == (286, 10) and chaos.multi_indices.shape == (286, 10)
    close(chaos.coeffs[0], np.arange(10))
    close(chaos.coeffs[1:11].T, np.linalg.cholesky(COV0), 1e-12)
    mixed = pmz.Chaos.from_law(
        pmz.Product(pmz.Gamma(2, 1), pmz.Dirac([1, 2]), pmz.Beta(2, 3)), 2
    )
    assert mixed.multi_indices.shape == (6, 2)
    assert [x.shape for x in jax.tree.leaves(mixed)] == [(6, 4)]


@pytest.mark.quick
def test_chaos_with_known_law():
    square = pmz.Chaos([[1.0], [0.0], [2**0.5]], [[0], [1], [2]])
    close([square.skewness(), square.kurtosis()], [[8**0.5], [15]], 1e-9)
    close(square.quantile([0.1, 0.9])[:, 0], stats.chi2(1).ppf([0.1, 0.9]), 1e-3)
    scaled = eqx.tree_at(lambda c: c.coeffs, square, 2 * square.coeffs)
    close(pmz.Product(scaled, pmz.Dirac(3)).cov(), [[8, 0], [0, 0]], 1e-12)


@pytest.mark.quick
def test_joint_densities():
    x = np.random.default_rng(0).normal(1, 0.5, (4, 5, 2))
    law = pmz.examples.gaussian_start()
    truth = stats.multivariate_normal([1, 1], COV0[:2, :2]).pdf(x)
    close(law.marginal([0, 1]).pdf(x), truth, 1e-12)
    close(pmz.Chaos.from_law(law, 1).marginal([0, 1]).pdf(x), truth, 0.02)
    product = pmz.Product(pmz.Uniform(0, 2), pmz.LogNormal(0, 1)).marginal([1, 0])
    close(
        product.pdf(x),
        stats.lognorm(1).pdf(x[..., 0]) * stats.uniform(0, 2).pdf(x[..., 1]),
        1e-12,
    )


@pytest.mark.quick
def test_weighted_samples():
    law = pmz.Empirical([[0, 1], [1, 1], [4, 1], [9, 1]], [1, 2, 1, 0])
    close(law.mean(), [1.5, 1], 1e-14)
    close(law.quantile([0, 0.2, 0.5, 1])[:, 0], [0, 0, 1, 4])
    close([law.std()[1], law.skewness()[1], law.kurtosis()[1]], [0, 0, 3])


def test_gradients_through_shape_parameters_and_weights():
    close(jax.grad(lambda a: pmz.Beta(a, 3).expect(lambda x: x[0]))(2.0), 3 / 25, 1e-8)
    step = (stats.beta(2.001, 3).ppf(0.3) - stats.beta(1.999, 3).ppf(0.3)) / 0.002
    close(jax.grad(lambda a: pmz.Beta(a, 3).quantile(0.3)[0])(2.0), step, 1e-4)


@pytest.mark.quick
def test_conditioning_a_normal():
    given, values = [3, 0], np.array([4.0, -2.0])
    gain = COV0[:, given] @ np.linalg.inv(COV0[np.ix_(given, given)])
    law = pmz.examples.gaussian_start().condition(given, values)
    close(law.mean(), 1 + gain @ (values - 1), 1e-12)
    close(law.cov(), COV0 - gain @ COV0[given], 1e-12)


@pytest.mark.quick
def test_conditioning_reweights_a_mixture_inside_a_product():
    law = pmz.Product(pmz.Uniform([0, 0], [1, 4]), FAR_APART).condition([2, 1], [-1, 3])
    odds = stats.norm([-6, 2], 6**0.5).pdf(-1)
    means = np.array([-6, 2]) + 5.36 / 6 * (-1 - np.array([-6, 2]))
    close(law.mean(), [0.5, 3, -1, odds @ means / odds.sum()], 1e-12)
    close(FAR_APART.condition(0, 500).mean()[1], 2 + 5.36 / 6 * 498, 1e-9)


@pytest.mark.quick
def test_an_atom_outweighs_a_density():
    law = pmz.Mixture([1, 99], [pmz.Dirac([0, 5]), pmz.Normal([0, 0], 1)])
    close(
        [law.condition(0, 0).mean()[1], law.condition(0, 0.1).mean()[1]], [5, 0], 1e-12
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (
            lambda: pmz.Normal([0, 0], [[1, 2], [2, 1]]),
            "`cov` must be positive semidefinite",
        ),
        (
            lambda: pmz.Normal([0, 0], [[0, 1], [1, 1]]),
            "`cov` must be positive semidefinite",
        ),
        (lambda: pmz.Normal(0, -1), "`cov` must be positive semidefinite"),
        (lambda: pmz.Normal([0, 0], [[1, 0], [0.5, 1]]), "`cov` must be symmetric"),
        (lambda: pmz.Normal([0, 0], np.eye(3)), r"`cov` must .* \(2, 2\)"),
        (
            lambda: pmz.Normal([0, 0], factor=np.ones((3, 1))),
            r"`factor` must .* \(2, d\)",
        ),
        (lambda: pmz.Normal(0), "exactly one of"),
        (lambda: pmz.Uniform(1, 0), "reversed"),
        (lambda: pmz.Uniform([0, 0], [1, 1, 1]), "one length"),
        (lambda: pmz.Gamma(0, 1), "`concentration` must be positive"),
        (lambda: pmz.Beta(1, -1), "`b` must be positive"),
        (
            lambda: pmz.Mixture([1, -1], [pmz.Dirac(0)] * 2),
            "`weights` must not be negative",
        ),
        (
            lambda: pmz.Mixture([0, 0], [pmz.Dirac(0)] * 2),
            "`weights` must not all be zero",
        ),
        (
            lambda: pmz.Mixture([1, 1], [pmz.Dirac(0), pmz.Dirac([0, 0])]),
            "one dimension",
        ),
        (lambda: pmz.Empirical([0, np.nan]), "`samples` must be finite.*NaN"),
        (lambda: pmz.Empirical([0, 1], [1]), "`weights` must have one entry"),
        (lambda: pmz.Chaos([[1], [2]], [[0], [1], [2]]), "`coeffs` must have shape"),
        (lambda: pmz.Chaos.from_law(FAR_APART, 2), "mixture.*fit_chaos"),
        (lambda: pmz.Normal(0, 1).quantile(2), r"`q` must lie in \[0, 1\]"),
        (lambda: pmz.Normal(0, 1).marginal(1), "`indices` holds an index out of range"),
        (lambda: pmz.Dirac(0).pdf(0), "no density"),
        (lambda: pmz.Uniform(0, 1).condition(0, 2), "outside the support"),
        (
            lambda: pmz.Normal([0, 0], np.ones((2, 2))).condition([0, 1], [1, 2]),
            "outside the support",
        ),
        (lambda: pmz.Empirical([0, 1]).condition(0, 1), "cannot be conditioned"),
    ],
)
@pytest.mark.quick
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.quick
def test_concrete_input_is_checked_inside_jit():
    with pytest.raises(ValueError, match="reversed"):
        jax.jit(lambda x: pmz.Uniform(1, 0).mean() + x)(jnp.ones(1))
