"""Every law passes the same checks, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import pmz_jax as pmz
from tests.helpers import DECAY, KEY, close, normal_points


class Blend:
    """A mixture of SciPy distributions."""

    def __init__(self, *parts):
        self.parts = parts

    def _sum(self, name, x):
        return sum(w * getattr(law, name)(x) for w, law in self.parts)

    def moment(self, k):
        return self._sum("moment", k)

    def pdf(self, x):
        return self._sum("pdf", x)

    def cdf(self, x):
        return self._sum("cdf", x)

    def ppf(self, q):
        return [optimize.brentq(lambda x, p=p: self.cdf(x) - p, -50, 50) for p in q]


class Shifted(pmz.AbstractLaw):
    """A user's law, with only what the base class demands."""

    shift: jax.Array
    dim = 1
    scores = 2

    def transform(self, z):
        return self.shift + z[:, :1] + z[:, 1:]


NESTED = pmz.Mixture(
    [1, 3],
    [pmz.Gamma(3, 1), pmz.Mixture([1, 2], [pmz.Normal(-1, 1), pmz.Uniform(0, 2)])],
)
NESTED_TRUTH = Blend(
    (0.25, stats.gamma(3)), (0.25, stats.norm(-1)), (0.5, stats.uniform(0, 2))
)

GRIDDED = pmz.Gridded(
    jnp.array([[-7.0, 7.0]]), jnp.diff(stats.norm.cdf(np.linspace(-7, 7, 4097)))
)

# Each law, the marginal of its last variable, and whether it has closed forms.
CASES = {
    "normal": (pmz.Normal([0, 1], [[1, 1], [1, 4]]), stats.norm(1, 2), True),
    "factor": (pmz.Normal(1, factor=[[3, 4]]), stats.norm(1, 5), True),
    "uniform": (pmz.Uniform([0, -1], 3), stats.uniform(-1, 4), True),
    "gamma": (pmz.Gamma(2.5, 2), stats.gamma(2.5, scale=2), True),
    "beta": (pmz.Beta(2, 5), stats.beta(2, 5), True),
    "lognormal": (pmz.LogNormal(0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5)), True),
    "product": (pmz.Product(pmz.Dirac(2), NESTED), NESTED_TRUTH, True),
    "reordered": (
        pmz.Product(pmz.Normal([0, 1], 4), pmz.Uniform(0, 1)).marginal([0, 2, 1]),
        stats.norm(1, 2),
        True,
    ),
    "weibull": (pmz.as_law(stats.weibull_min(2.5)), stats.weibull_min(2.5), False),
    "numpyro": (pmz.as_law(dist.Gumbel(1.0, 2.0)), stats.gumbel_r(1, 2), False),
    "copula": (
        pmz.Copula(0.6, [pmz.Beta(2, 3), stats.gamma(5)]),
        stats.gamma(5),
        False,
    ),
    "chaos": (pmz.Chaos.from_law(pmz.Gamma(6, 2), 2), stats.gamma(6, scale=2), False),
    "empirical": (pmz.Empirical(normal_points(2**16, 2)), stats.norm(), False),
    "gridded": (GRIDDED, stats.norm(), False),
    "custom": (Shifted(jnp.array(1.0)), stats.norm(1, 2**0.5), False),
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


def test_statistics(case):
    law, truth, exact = case
    m = [truth.moment(k) for k in range(5)]
    std = (m[2] - m[1] ** 2) ** 0.5
    skewness = (m[3] - 3 * m[1] * std**2 - m[1] ** 3) / std**3
    kurtosis = (m[4] - 4 * m[1] * m[3] + 6 * m[1] ** 2 * m[2] - 3 * m[1] ** 4) / std**4
    tol = 1e-9 if exact else 5e-3
    q = np.array([0.02, 0.3, 0.5, 0.9])
    x = np.array(truth.ppf(q))

    @jax.jit
    def found(law):
        moments = (
            law.mean(),
            law.std(),
            jnp.diag(law.cov()),
            law.skewness(),
            law.kurtosis(),
        )
        means = law.expect(lambda y: [y[-1] ** 2, y[-1] < x[1]])
        return (
            jnp.stack(moments),
            means,
            law.quantile(q.reshape(2, 2)),
            law.marginal(-1).pdf(x),
            (law.cdf(x[:, None]), law.sf(x[:, None])),
        )

    moments, means, quantiles, density, (below, above) = found(law)
    assert moments.shape == (5, law.dim) and quantiles.shape == (2, 2, law.dim)
    close(moments[:, -1], [m[1], std, std**2, skewness, kurtosis], tol, tol)
    close(means[0], m[2], rtol=tol)
    close([below[:, -1], above[:, -1]], [q, 1 - q], tol)
    close(means[1], q[1], 2e-3)
    close(quantiles[..., -1].ravel(), x, (1e-5 if exact else 5e-3) * std)
    close(density, truth.pdf(x), tol if exact else 0.005 / std)


@pytest.mark.quick
def test_sampling_and_transforms(case):
    law, truth, _ = case
    samples = law.sample(KEY, 5000)
    assert samples.shape == (5000, law.dim)
    assert stats.kstest(samples[:, -1], truth.cdf).pvalue > 0.005
    assert f"{law.dim} variables" in repr(law)
    pair = jax.jit(jax.vmap(lambda law: law))(
        jax.tree.map(lambda x: jnp.stack([x, x]), law)
    )
    close(jax.vmap(lambda law: law.mean())(pair), np.stack([law.mean()] * 2), 1e-12)
    gradient = jax.jit(jax.grad(lambda law: law.mean().sum() + law.std().sum()))(law)
    leaves = np.concatenate([np.ravel(x) for x in jax.tree.leaves(gradient)])
    assert np.isfinite(leaves).all() and leaves.any()


@pytest.mark.slow
def test_as_a_start(case):
    law, truth, _ = case
    expected = (
        np.array([truth.moment(1), (truth.moment(2) - truth.moment(1) ** 2) ** 0.5])
        / np.e
    )
    options = {"dt": 0.1, "snapshots": 2}
    flow = pmz.evolve(DECAY, law, [0, 1], method=pmz.Ensemble(2**16), **options)
    close([flow.mean()[-1, -1], flow.std()[-1, -1]], expected, 2e-3)
    tabled = isinstance(law, pmz.Tabulated | pmz.Copula)  # Their series do not end.
    if isinstance(law, pmz.Empirical | pmz.Gridded | Shifted):
        with pytest.raises(ValueError, match="fit_chaos.*Ensemble"):
            pmz.evolve(DECAY, law, [0, 1])
    else:
        flow = pmz.evolve(DECAY, law, [0, 1], method=pmz.Galerkin(5), **options)
        found = [flow.mean()[-1, -1], flow.std()[-1, -1]]
        close(found, expected, 1e-4 if tabled else 1e-7)
