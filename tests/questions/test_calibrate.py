"""Posteriors, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pmz_jax as pmz
from tests import drifts
from tests.helpers import KEY, close
from tests.models import LINEAR, STILL, with_args

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("float32")]
DECAY = pmz.ODE(drifts.clearing)


def linear_problem(seed, size):
    """A fit, and the exact mean, covariance and evidence."""
    rng, ts = np.random.default_rng(seed), np.linspace(0, 2, 9)
    matrix, root = rng.normal(size=(2, size, size)) / size**0.5
    mean, cov, seen = rng.normal(size=size), root @ root.T + 0.1 * np.eye(size), [0, 1]
    design = np.vstack([linalg.expm(matrix * t)[seen] for t in ts])
    data = design @ rng.multivariate_normal(mean, cov) + 0.1 * rng.normal(size=18)
    used = rng.random(18) > 0.2
    table = np.where(used, data, np.nan).reshape(9, 2)
    law = pmz.Normal(mean, cov)
    fit = pmz.calibrate(
        with_args(LINEAR, matrix), law, ts, table, f=seen, noise=0.1, key=jr.key(seed)
    )
    design, data = design[used], data[used]
    spread = design @ cov @ design.T + 0.01 * np.eye(used.sum())
    gain = cov @ design.T @ np.linalg.inv(spread)
    evidence = stats.multivariate_normal(design @ mean, spread).logpdf(data)
    return (
        fit,
        mean + gain @ (data - design @ mean),
        cov - gain @ design @ cov,
        evidence,
    )


@pytest.mark.parametrize("size", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_linear_gaussian_problems_are_exact(size):
    fit, mean, cov, evidence = linear_problem(0, size)
    std, z = np.sqrt(np.diag(cov)), stats.norm.ppf(np.linspace(0.005, 0.995, 100))
    found = np.asarray(fit.law.quantile(stats.norm.cdf(z)))
    assert np.abs((found - mean) / std - z[:, None]).mean(0).max() <= fit.error <= 0.05
    close(fit.log_evidence, evidence, 0.1)
    close((fit.best - mean) / std, 0, 0.05)
    if size == 4:
        close(
            np.log(fit.law.pdf(mean)),
            stats.multivariate_normal(mean, cov).logpdf(mean),
            0.1,
        )
        close(fit.law.sf(mean + 4 * std), stats.norm.sf(4), rtol=0.5)
        given = fit.law.condition(0, mean[0] + std[0]).mean()
        close((given - mean - cov[0] / std[0]) / std, 0, 0.06)


@pytest.fixture(scope="module")
def decay():
    ts = np.array([0, 1, 1, 2, 3, 5, 8])
    values = 10 * np.exp(-0.4 * ts + 0.1 * np.random.default_rng(1).normal(size=7))
    values[0] = np.nan
    prior = {
        "c": stats.uniform(0, 30),
        "k": pmz.LogNormal(0, 1),
        "idle": pmz.Normal(0, 1),
    }
    with jax.enable_x64(False):
        data, noise = pd.DataFrame({"c": values}), pmz.LogNormal(-2, 0.5)
        fit = pmz.calibrate(DECAY, prior, ts, data, noise=noise, log=True, key=KEY)
    return fit, ts[1:], values[1:]


def test_unknown_lognormal_noise_against_quadrature(decay):
    fit, ts, values = decay
    axes = (
        np.linspace(5, 20, 120),
        np.linspace(0.2, 0.6, 120),
        np.linspace(0.01, 0.6, 120),
    )
    c, k, s = grid = np.array(np.meshgrid(*axes))
    density = stats.lognorm(1).pdf(k) * stats.lognorm(0.5, scale=np.exp(-2)).pdf(s) / 30
    for t, value in zip(ts, values, strict=True):
        density *= stats.lognorm(s, scale=c * np.exp(-k * t)).pdf(value)
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    close(fit.log_evidence, np.log(density.sum() * cell), 0.05)
    mean = (grid * density).sum((1, 2, 3)) / density.sum()
    std = np.sqrt((grid**2 * density).sum((1, 2, 3)) / density.sum() - mean**2)
    close((np.append(fit.law.mean()[:2], fit.noise.mean()) - mean) / std, 0, 0.05)
    close(np.append(fit.law.std()[:2], fit.noise.std()), std, rtol=0.06)
    assert ["not determined" in line for line in repr(fit).splitlines()[1:4]] == [
        0,
        0,
        1,
    ]
    assert len(pmz.plot.calibration(fit).figure.axes) == 5


@pytest.mark.slow
def test_the_posterior_is_a_law_like_any_other(decay, tmp_path):
    law, ts = decay[0].law, [0, 4]
    pmz.save(tmp_path / "law.npz", law)
    x = np.asarray(pmz.load(tmp_path / "law.npz").sample(KEY, 2**18), float)
    assert law.names == ("c", "k", "idle") and 0 < x[:, 0].min() < x[:, 0].max() < 30
    end = x[:, 0] * np.exp(-4 * x[:, 1])
    close(pmz.estimate(DECAY, "c", law, ts).value[-1], end.mean(), 0.01 * end.std())
    ys = pmz.reduce(DECAY, law, "c", ts, tolerance=0.02).sample(KEY, 2**16, ts).ys
    close(ys[:, -1].std(), end.std(), rtol=0.03)
    chance = pmz.probability(DECAY, law, "c", np.quantile(end, 0.999), ts, key=KEY)
    close(chance.value, 0.001, rtol=0.25)
    near = np.abs(x[:, 0] - 10) < 0.05
    mean = pmz.forecast(DECAY, law, "c", ts, reach=3).mean([10])[-1]
    close(mean, end[near].mean(), 0.05 * end.std())
    shares = pmz.sensitivity(DECAY, law, "c", ts, tolerance=0.02)
    close(shares.first[0, 0], 1, 0.02)
    close(shares.total[:, 2], 0, 0.001)
    close(pmz.fit_chaos(law, 3, key=KEY).law.mean(), x.mean(0), 0.05)
    close(pmz.simulate(DECAY, decay[0].best, ts)["c"][-1], end.mean(), 0.25 * end.std())


def squares(x):
    return jnp.array([x[0] ** 2, x[1] - x[0] ** 2])


def test_two_modes_keep_their_weights():
    law, data = pmz.Normal([0.3, 0], [1, 25]), [[4, 0]]
    fit = pmz.calibrate(STILL, law, [0], data, f=squares, noise=0.02, key=KEY)
    close(fit.law.cdf(0)[0], 1 / (1 + np.exp(1.2)), 0.02)


def test_a_curved_ridge():
    law, data = pmz.Normal([0.3, 0], [1, 25]), [[np.nan, 0]]
    fit = pmz.calibrate(STILL, law, [0], data, f=squares, noise=0.1, key=KEY)
    x, grid = np.asarray(fit.law.sample(KEY, 10**5)), np.linspace(-6, 6, 4001)
    density = stats.norm(0.3).pdf(grid) * stats.norm(0, 5).pdf(grid**2)
    assert stats.wasserstein_distance(x[:, 0], grid, None, density) < 0.05
    close(np.quantile(np.abs(x[:, 1] - x[:, 0] ** 2), 0.683), 0.1, rtol=0.15)


def test_counts_by_a_likelihood():
    counts = np.array([3, 7, np.nan, 4])
    fit = pmz.calibrate(
        STILL,
        pmz.Gamma(2, 3),
        [0, 1, 2, 2],
        counts,
        likelihood=lambda x, row: jax.scipy.stats.poisson.logpmf(row, x[0]),
        key=KEY,
    )
    true = stats.gamma(2 + 14, scale=1 / (1 / 3 + 3))
    close([fit.law.mean()[0], fit.law.std()[0]], [true.mean(), true.std()], 0.05)


def test_draws_that_blow_up_get_no_weight_and_misfits_warn():
    system, ts = pmz.ODE(drifts.exploding), np.array([0, 1, 2])
    fit = pmz.calibrate(system, stats.cauchy(), ts, 1 / (4 - ts), noise=0.01, key=KEY)
    close(fit.law.quantile(0.5), 0.25, 0.001)
    with pytest.warns(
        pmz.AccuracyWarning, match="residuals are .* wide law as `noise`"
    ):
        pmz.calibrate(system, stats.cauchy(), ts, [0.1, 0.5, 0.2], noise=0.01, key=KEY)
    with pytest.warns(pmz.AccuracyWarning, match="Raise `max_solves`"):
        pmz.calibrate(
            system,
            stats.cauchy(),
            ts,
            1 / (4 - ts),
            noise=0.01,
            key=KEY,
            max_solves=2000,
        )


@pytest.mark.quick
@pytest.mark.parametrize(
    "change, message",
    [
        ({"system": pmz.SDE(drifts.growing, 1.0)}, "from_paths"),
        ({"data": {"c": [1]}}, "row of NaN"),
        ({"data": {"C": [1, 2]}}, "Did you mean 'c'"),
        ({"noise": None}, "needs `noise`"),
        ({"noise": 0}, "must be positive"),
        ({"noise": {"k": 1}}, "names of `data`"),
        ({"data": {"c": [1, 0]}, "log": True}, "must be positive"),
        ({"law": {"c": 1, "k": 1}}, "uncertain"),
    ],
)
def test_bad_input(change, message):
    law, data = {"c": 1, "k": pmz.Normal(0, 1)}, {"c": [1, 2]}
    usual = {"system": DECAY, "law": law, "ts": [0, 1], "data": data, "noise": 1}
    with pytest.raises(ValueError, match=message):
        pmz.calibrate(**usual | change, key=KEY)


@pytest.mark.extended
def test_the_rank_of_the_truth_is_uniform():
    system = pmz.ODE(lambda t, x, args: {"n": x["r"] * x["n"] * (1 - x["n"])})
    prior = {"n": pmz.Uniform(0.01, 0.3), "r": pmz.LogNormal(0, 0.7)}
    rng, ts, ranks = np.random.default_rng(0), np.arange(5.0), []
    for key in jr.split(KEY, 100):
        n, r = rng.uniform(0.01, 0.3), rng.lognormal(0, 0.7)
        data = 1 / (1 + (1 / n - 1) * np.exp(-r * ts)) + rng.normal(0, 0.05, 5)
        fit = pmz.calibrate(system, prior, ts, {"n": data}, noise=0.05, key=key)
        ranks.append(fit.law.cdf([n, r]))
    assert all(
        stats.kstest(own, "uniform").pvalue > 0.01 for own in np.transpose(ranks)
    )


@pytest.mark.slow
def test_a_stiff_model_under_a_heavy_tailed_prior():
    """A fast species follows a slow one, whose rate has a half-Cauchy prior."""

    def drift(t, x, args):
        return {"a": -x["k"] * x["a"], "b": 1e6 * (x["a"] - x["b"])}

    ts, prior = np.array([0, 0.5, 1, 2, 4]), stats.halfcauchy()
    data = np.array([np.nan, 0.74, 0.45, 0.31, 0.02])
    law = {"a": 1, "b": 0, "k": prior}
    fit = pmz.calibrate(pmz.ODE(drift), law, ts, {"b": data}, noise=0.1, key=KEY)
    k = np.linspace(0, 5, 20_001)
    joint = prior.pdf(k) * stats.norm(np.exp(-np.outer(k, ts[1:])), 0.1).pdf(
        data[1:]
    ).prod(1)
    levels, below = np.array([0.05, 0.5, 0.95]), np.cumsum(joint) / joint.sum()
    close(
        fit.law.marginal("k").quantile(levels)[:, 0], np.interp(levels, below, k), 0.02
    )
    close(fit.log_evidence, np.log(np.trapezoid(joint, k)), 0.05)
