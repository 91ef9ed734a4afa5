import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import (
    COV0,
    DECAY,
    KEY,
    TS,
    close,
    coupled,
    linear_moments,
    normal_points,
    solve,
    w1,
)

FULL_NOISE = np.random.default_rng(0).normal(0, 0.2, (10, 4))


@pytest.mark.parametrize(
    "noise, rate, tol",
    [
        (None, 0, 1e-6),
        (0.5, 0.25 * np.eye(10), 1e-5),
        (np.linspace(0, 0.5, 10), np.diag(np.linspace(0, 0.5, 10) ** 2), 1e-5),
        (FULL_NOISE, FULL_NOISE @ FULL_NOISE.T, 1e-5),
    ],
    ids=["ode", "scalar", "diagonal", "full"],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_linear(noise, rate, tol):
    flow = pmz.evolve(*examples.linear(0.1, noise), TS)
    mean, cov = linear_moments(coupled(-1, 0.1), np.ones(10), COV0, TS, rate)
    close(flow.mean(), mean, 1e-6)
    close(flow.cov(), cov, tol)
    between = linear_moments(coupled(-1, 0.1), np.ones(10), COV0, [0, 1.2345], rate)[1][
        -1
    ]
    assert isinstance(flow.evaluate(1.2345), pmz.Chaos)
    close(flow.evaluate(1.2345).cov(), between, tol)
    # Started from the right law, the surrogate keeps it.
    y0 = 1 + 0.55 * normal_points(2**15, 1)
    ends = pmz.simulate(pmz.project(flow, 0), y0, [0, 5], key=KEY).ys[:, -1, 0]
    assert (
        stats.kstest(ends, stats.norm(mean[-1, 0], cov[-1, 0, 0] ** 0.5).cdf).pvalue
        > 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "quadrature", [pmz.TensorGauss(4), pmz.SparseGauss(6), pmz.SobolPoints(256)]
)
def test_any_quadrature_with_time_dependence_and_noise(quadrature):
    system = pmz.SDE(lambda t, x, a: jnp.cos(t) - x, lambda t, x, a: t)
    method = pmz.Galerkin(3, quadrature=quadrature)
    flow = pmz.evolve(system, pmz.Normal([0, 0], 1), [1, 2], method=method)
    mean, var = solve(lambda t, m: [np.cos(t) - m[0], t**2 - 2 * m[1]], [0, 1], [1, 2])[
        -1
    ]
    close(flow.mean()[-1], mean, 1e-7)
    close(flow.cov()[-1], var * np.eye(2), 1e-6)


def test_state_dependent_noise():
    system = pmz.SDE(lambda t, x, a: 0.03 * x, lambda t, x, a: 0.2 * x)
    flow = pmz.evolve(system, pmz.LogNormal(0, 0.2), [0, 1], method=pmz.Galerkin(4))
    truth = stats.lognorm(0.08**0.5, scale=np.exp(0.01))
    close(
        flow.evaluate(1).quantile([0.05, 0.5, 0.95])[:, 0],
        truth.ppf([0.05, 0.5, 0.95]),
        1e-3,
    )


def test_drift_that_is_no_polynomial():
    flow = pmz.evolve(pmz.ODE(lambda t, x, a: -jnp.exp(x)), pmz.Normal(0, 0.04), [0, 1])
    q = np.array([0.01, 0.5, 0.99])
    x0 = stats.norm(0, 0.2).ppf(q)
    close(flow.evaluate(1).quantile(q)[:, 0], -np.log(np.exp(-x0) + 1), 1e-4)
    close(
        pmz.simulate(pmz.project(flow, 0), x0[:, None], [0, 1]).ys[:, -1, 0],
        -np.log(np.exp(-x0) + 1),
        1e-3,
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_noisy_cubic_network():
    flow = pmz.evolve(*examples.cubic_network(0.3), [0, 5])
    ends = pmz.simulate(
        pmz.project(flow, 0), 1 + 0.55 * normal_points(2**18, 1), [0, 5], key=KEY
    ).ys[:, -1]
    close([flow.mean()[-1, 0], ends.mean()], 0.571, 0.003)
    close([flow.std()[-1, 0], ends.std()], 0.4575, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 3, 6, 9])
def test_double_well_is_never_quietly_wrong(degree):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            flow = pmz.evolve(
                *examples.double_well(), [0, 5], method=pmz.Galerkin(degree)
            )
        except (pmz.AccuracyWarning, RuntimeError) as announced:
            # The message gives the cause, and its remedy works.
            assert re.search(
                r"(`error`|diverged|step limit|folded).*`method=Ensemble",
                str(announced),
            )
            method = pmz.Ensemble(4096)
            flow = pmz.evolve(*examples.double_well(), [0, 5], method=method, key=KEY)
    close(flow.cov()[-1], 0.8477, rtol=0.05)


@pytest.mark.quick
def test_random_decay():
    flow = pmz.evolve(*examples.random_decay(), [0, 1], method=pmz.Galerkin(6))
    assert flow.evaluate(1).coeffs.shape == (7, 2)
    close(
        flow.expect(lambda x: [x[0], x[0] ** 2])[-1],
        [1 - np.exp(-1), (1 - np.exp(-2)) / 2],
        1e-6,
    )


@pytest.mark.parametrize(
    "rate, truth",
    [
        (pmz.Gamma(4, 0.1), stats.gamma(4, scale=0.1)),
        (pmz.Beta(2, 3), stats.beta(2, 3)),
    ],
)
def test_decay_at_other_random_rates(rate, truth):
    law = pmz.Product(pmz.Dirac(1), rate)
    flow = pmz.evolve(
        examples.random_decay().system, law, [0, 1], method=pmz.Galerkin(6)
    )
    close(
        flow.mean()[-1, 0],
        integrate.quad(lambda k: np.exp(-k) * truth.pdf(k), *truth.support())[0],
        1e-7,
    )


def test_ishigami():
    flow = pmz.evolve(
        *examples.ishigami(), [0, 1], method=pmz.Galerkin(12), snapshots=2
    )
    first, total = flow.evaluate(1).sobol_indices()
    close(first[3], [0.31390519, 0.44241114, 0], 1e-3)
    close(total[3], [0.55758886, 0.44241114, 0.24368366], 1e-3)
    close(np.array(flow.evaluate(0).sobol_indices())[:, 3], 0)


def test_bounded_germ_under_noise_warns_where_it_matters():
    def run(noise):
        return pmz.evolve(pmz.SDE(drifts.resting, noise), pmz.Uniform(-1, 1), [0, 1])

    close(run(0.05).cov()[-1], 1 / 3 + 0.0025, 1e-7)
    with pytest.warns(pmz.AccuracyWarning, match="bounded support"):
        run(1.0)


@pytest.mark.quick
def test_truncated_start_warns():
    with pytest.warns(pmz.AccuracyWarning, match="part of the start"):
        pmz.evolve(DECAY, pmz.LogNormal(0, 1.5), [0, 1])


def test_germ_of_fifty():
    system = pmz.ODE(lambda t, x, a: [*(0 * x[:-1]), jnp.mean(x[:-1]) ** 2])
    law = pmz.Product(pmz.Normal(np.zeros(50), 1), pmz.Dirac(0))
    flow = pmz.evolve(system, law, [0, 1], method=pmz.Galerkin(2), snapshots=2, dt=1)
    assert flow.evaluate(1).coeffs.shape == (1326, 51)
    close([flow.mean()[-1, -1], flow.std()[-1, -1]], [1 / 50, 2**0.5 / 50], 1e-8)


@pytest.mark.quick
def test_thinned_terms():
    system = pmz.ODE(lambda t, x, a: [0, 0, x[0] ** 4 + x[1] ** 2])
    method = pmz.Galerkin(4, anisotropy=[1, 2], max_interaction=1)
    flow = pmz.evolve(
        system, pmz.Product(pmz.Normal([0, 0], 1), pmz.Dirac(0)), [0, 1], method=method
    )
    assert len(flow.evaluate(1).coeffs) == 7
    close(flow.cov()[-1, 2, 2], 96 + 2, 1e-6)


def test_hundreds_of_terms_carry_a_quadratic_map_exactly():
    # One variable gathers a product and a square of the others, which stay normal.
    system = pmz.ODE(lambda t, x, args: (0 * x).at[0].set(x[1] * x[2] + x[22] ** 2))
    method = pmz.Galerkin(2, quadrature=pmz.SparseGauss(5))
    flow = pmz.evolve(system, pmz.Normal(np.zeros(23), 1), [0, 2], method=method)
    close(flow.mean()[-1, 0], 2, 1e-8)
    close(flow.std()[-1, 0] ** 2, 1 + 4 * (1 + 2), 1e-8)


@pytest.mark.optimised
@pytest.mark.slow
def test_ring_of_a_thousand():
    system, law = examples.ring(1000)
    surrogate = pmz.reduce(system, law, 0, [0, 1], method=pmz.Galerkin(4), snapshots=11)
    x0 = 0.5 + normal_points(2048, 4) @ np.asarray(law.factor).T
    truth = solve(
        lambda t, x: np.roll(x, 1, 1) + np.roll(x, -1, 1) - x - x * x * x,
        x0,
        [0, 1],
        1e-6,
    )
    assert (
        w1(pmz.simulate(surrogate, x0[:, :1], [0, 1]).ys[:, -1], truth[-1, :, 0]) < 0.03
    )


def test_no_square_array_for_a_large_state():
    system, law = examples.ring(1237)
    noisy = pmz.SDE(drifts.decaying, 0.1)

    def pipeline(law):
        galerkin = pmz.evolve(system, law, [0, 1])
        ensemble = pmz.evolve(
            noisy, law, [0, 1], method=pmz.Ensemble(64, tails=5), key=KEY
        )
        return [
            (f.std(), pmz.project(f, 0), pmz.project(f, jnp.sum))
            for f in (galerkin, ensemble)
        ]

    text = str(jax.make_jaxpr(pipeline)(law))
    assert "1237" in text and "1237,1237" not in text


def test_snapshots():
    flow = pmz.evolve(DECAY, pmz.Normal(1, 1), [0, 1.1, 5], snapshots=[1, 2])
    close(flow.evaluate(1.1).mean(), np.exp(-1.1), 1e-8)
    with pytest.warns(pmz.AccuracyWarning, match="too few snapshots"):
        flow.evaluate(3.5)
    assert "degree 3" in repr(flow)


@pytest.mark.parametrize(
    "law",
    [
        pmz.Dirac([0, 0]),
        pmz.Normal([0, 0], [1, 0]),
        pmz.Normal([0, 0], np.ones((2, 2))),
    ],
)
@pytest.mark.quick
def test_singular_start_under_noise(law):
    with pytest.raises(ValueError, match="`law` that is not singular.*Ensemble"):
        pmz.evolve(pmz.SDE(drifts.decaying, 1), law, [0, 1])


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"method": 3}, TypeError, "`method` must be"),
        (
            {"method": pmz.Galerkin(3, quadrature=pmz.TensorGauss(2))},
            ValueError,
            "too coarse",
        ),
        ({"method": pmz.Galerkin(3, anisotropy=[1, 1])}, ValueError, "`anisotropy`"),
        ({"snapshots": 1}, ValueError, "`snapshots` must be at least 2"),
        ({"snapshots": [0, 2]}, ValueError, "`snapshots` must lie in the span"),
    ],
)
@pytest.mark.quick
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pmz.evolve(DECAY, pmz.Normal(0, 1), [0, 1], **options)


@pytest.mark.slow
@pytest.mark.parametrize("span", [2.0, -0.5])
def test_derivatives_at_more_times_than_a_step_reports_at_once(span):
    """The logistic curve from a narrow start, against its closed form."""
    fractions, start = np.linspace(0, 1, 2001), 0.2
    weights = np.cos(7 * fractions)

    def found(rate, start, span):
        system = pmz.ODE(lambda t, x, args: rate * x * (1 - x))
        law, method = pmz.Normal(start, 1e-12), pmz.Galerkin(1)
        flow = pmz.evolve(system, law, span * fractions, method=method)
        return weights @ flow.mean()[:, 0]

    def true(rate, start, span):
        return weights @ (1 / (1 + (1 / start - 1) * jnp.exp(-rate * span * fractions)))

    ours, exact = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(1.5, start, span)
        for f in (found, true)
    )
    close(jax.tree.leaves(ours), jax.tree.leaves(exact), rtol=1e-6)


def test_round_off_in_a_sparse_rule_does_not_shorten_the_steps(float32):
    system = pmz.examples.cubic_network()[0]
    flow = pmz.evolve(system, pmz.Normal(jnp.ones(10), 0.3), [0, 5], max_steps=100)
    assert flow.result == pmz.RESULTS.successful


def test_a_member_that_needs_fewer_steps_keeps_its_derivative(float32):
    def end(rate):
        system = pmz.ODE(lambda t, x, args: rate * (x @ x) * jnp.stack([-x[1], x[0]]))
        flow = pmz.evolve(
            system, pmz.Normal([1, 0], 1e-8), [0, 1], method=pmz.Galerkin(1)
        )
        return flow.mean()[-1, 0]

    rates = np.array([20, 40], np.float32)
    close(jax.jit(jax.vmap(jax.grad(end)))(rates), -np.sin(rates), 5e-3)
