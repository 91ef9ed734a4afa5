"""Densities, equilibria and passage times on a grid."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import DECAY, KEY, close, linear_moments

OU = pmz.SDE(drifts.decaying, 2**0.5)
WELL = examples.double_well().system
KRAMERS = pmz.SDE(lambda t, x, a: [x[1], x[0] - x[0] ** 3 - x[1] / 2], [[0], [0.5]])


@pytest.mark.quick
def test_double_well(precision, tmp_path):
    flow = pmz.evolve(*examples.double_well(), [0, 5], method=pmz.Grid(400))
    close(flow.std()[-1] ** 2, 0.8477, rtol=0.002)
    assert flow.masses.min() >= 0 and flow.boundary_mass < 1e-9
    close(flow.masses.sum(1), 1, 1e-5)
    pmz.save(tmp_path / "flow", flow)
    assert eqx.tree_equal(pmz.load(tmp_path / "flow", flow.system), flow)


@pytest.mark.slow
def test_a_tail_of_one_in_a_billion(precision):
    law = pmz.evolve(OU, pmz.Dirac(1), [0, 1], method=pmz.Grid(800)).evaluate(1)
    truth = stats.norm(1 / np.e, (1 - np.exp(-2)) ** 0.5)
    close([law.sf(truth.isf(1e-9)), law.cdf(truth.ppf(1e-9))], 1e-9, rtol=0.05)
    close(law.quantile(0.3), truth.ppf(0.3), 1e-3)
    close(law.pdf(1), truth.pdf(1), 1e-3)
    assert stats.kstest(law.sample(KEY, 5000)[:, 0], truth.cdf).pvalue > 0.01


@pytest.mark.slow
def test_order_two_and_the_reported_error():
    system = pmz.SDE(drifts.pulsating, lambda t, x, a: 0.3 * x)
    truth = stats.lognorm(0.13**0.5, scale=np.exp(np.sin(3) / 3 - 0.045))
    errors = []
    for cells in (256, 512, 1024):
        grid = pmz.Grid(cells, bounds=(0, 10))
        flow = pmz.evolve(system, pmz.LogNormal(0, 0.2), [0, 1], method=grid)
        edges = np.linspace(0, 10, cells + 1)[:, None]
        gaps = flow.evaluate(1).cdf(edges) - truth.cdf(edges)
        errors.append(10 * np.abs(gaps).mean() / truth.std())
        assert 0.7 < flow.error / errors[-1] < 3
    close(-np.diff(np.log2(errors)), 2, 0.25)


@pytest.mark.parametrize(
    "noise", [[[1, 0], [-0.6, 0.8]], [[0], [1]]], ids=["correlated", "one"]
)
@pytest.mark.slow
@pytest.mark.optimised
def test_two_variables(noise, float32):
    matrix, g = np.array([[0, 1], [-1, -0.5]]), np.array(noise)
    system = pmz.SDE(lambda t, x, a: jnp.asarray(matrix) @ x, noise)
    flow = pmz.evolve(system, pmz.Normal([1, 0], 0.2), [0, 2], method=pmz.Grid(128))
    mean, cov = linear_moments(
        matrix, np.array([1, 0]), 0.2 * np.eye(2), [0, 2], g @ g.T
    )
    close(flow.mean(), mean, 0.005)
    close(flow.cov(), cov, 0.025)
    assert flow.masses.min() >= 0
    close(np.cov(flow.evaluate(2).sample(KEY, 50_000).T), cov[1], 0.05)


def test_jumps_and_the_gradient():
    def mean(dose):
        def drift(t, x, dose):
            return -x + jnp.where((t > 0.3) & (t < 0.305), dose, 0)

        system = pmz.SDE(drift, 1, dose, jump_ts=[0.3, 0.305])
        return pmz.evolve(system, pmz.Dirac(0), [0, 1], method=pmz.Grid(400)).mean()[
            -1, 0
        ]

    gain = np.expm1(0.005) * np.exp(-0.7)
    close(jax.value_and_grad(mean)(100.0), [100 * gain, gain], rtol=0.003)


@pytest.mark.slow
@pytest.mark.optimised
def test_heston_puts_from_the_surrogates_density():
    """Alan Lewis's reference prices, as listed in QuantLib's test suite."""
    strikes = np.arange(80, 121, 10)
    prices = [7.958878, 12.017967, 17.055271, 23.017826, 29.811026]
    options = {"method": pmz.Ensemble(2**16), "basis": pmz.Splines(16), "key": KEY}
    surrogate = pmz.reduce(*examples.heston(), 0, [0, 1], **options)

    def puts(spot):
        flow = pmz.evolve(
            surrogate, pmz.Dirac(jnp.log(spot)), [0, 1], method=pmz.Grid(800)
        )
        return (
            np.exp(-0.01)
            * flow.expect(lambda x: jnp.maximum(strikes - jnp.exp(x[0]), 0))[-1]
        )

    close(puts(100.0), prices, rtol=0.003)
    delta = jax.grad(lambda spot: puts(spot)[2])(100.0)
    close(delta, (puts(100.5)[2] - puts(99.5)[2]), rtol=0.01)


def test_prinz_time_scales(precision):
    def potential(x):
        bumps = 0.8 * jnp.exp(-80 * x**2) + 0.2 * jnp.exp(-80 * (x - 0.5) ** 2)
        return 4 * (x**8 + bumps + 0.5 * jnp.exp(-40 * (x + 0.5) ** 2)).sum()

    found = pmz.equilibrium(pmz.SDE(lambda t, x, a: -jax.grad(potential)(x), 2**0.5))
    close(found.timescales, [0.8340, 0.12677, 0.06510], rtol=0.003)
    assert "timescales" in repr(found)


def test_kramers_equilibrium(precision):
    law, x = pmz.equilibrium(KRAMERS).law, np.linspace(-3, 3, 2001)
    for variable, density in enumerate([np.exp(2 * x**2 - x**4), np.exp(-2 * x**2)]):
        cdf = integrate.cumulative_trapezoid(density, x, initial=0)
        gaps = law.cdf(x[:, None])[:, variable] - cdf / cdf[-1]
        assert 6 * np.abs(gaps).mean() < 0.01 * np.sqrt(density @ x**2 / density.sum())


def test_passage_times(precision):
    close(pmz.passage_time(WELL, [[-1], [1], [0]], 0), [18.426, 18.426, 0], rtol=0.002)
    close(pmz.passage_time(WELL, [-1], lambda x: x[0] > 0), 18.426, rtol=0.002)
    walk = pmz.SDE(drifts.resting, 1)
    close(pmz.passage_time(walk, [0.3, 0], lambda x: x @ x > 1), 0.455, rtol=0.003)


def test_steady_gradients():
    grid = pmz.Grid(400, bounds=(-6, 6))

    def answers(k):
        found = pmz.equilibrium(pmz.SDE(drifts.decaying_at, 1, k), method=grid)
        time = pmz.passage_time(
            pmz.SDE(lambda t, x, k: k + 0 * x, 1, k), [0], 3, method=grid
        )
        return jnp.stack([found.law.cov()[0, 0], found.timescales[0], time])

    close(jax.jit(jax.jacfwd(answers))(2.0), [-1 / 8, -1 / 4, -3 / 4], rtol=0.005)


@pytest.mark.slow
def test_a_surrogate_needs_no_bounds(float32):
    system = pmz.SDE(lambda t, x, a: -x / 4, 1.0)
    options = {"method": pmz.Galerkin(1), "stationary": True}
    found = pmz.equilibrium(
        pmz.reduce(system, pmz.Normal([0, 0], 2), 0, [0, 1], **options)
    )
    close([found.law.std()[0], found.timescales[0]], [2**0.5, 4], rtol=1e-3)


def test_coarse_grids_and_near_bounds_warn(float32):
    with pytest.warns(pmz.AccuracyWarning, match="too coarse"):
        pmz.evolve(*examples.double_well(), [0, 5], method=pmz.Grid(24, bounds=(-4, 4)))
    with pytest.warns(pmz.AccuracyWarning, match="reaches the bounds"):
        pmz.evolve(*examples.double_well(), [0, 5], method=pmz.Grid(24, bounds=(-1, 1)))


def test_bad_input():
    grid, walk = pmz.Grid(64, bounds=(-2, 2)), pmz.SDE(drifts.resting, 1)
    for build, message in [
        (
            lambda: pmz.evolve(DECAY, pmz.Dirac(0), [0, 1], method=grid),
            "noise.*Ensemble",
        ),
        (
            lambda: pmz.evolve(OU, pmz.Dirac([0] * 3), [0, 1], method=grid),
            "has 3.*`reduce`",
        ),
        (lambda: pmz.equilibrium(pmz.SDE(lambda t, x, a: t - x, 1)), "depend on time"),
        (lambda: pmz.equilibrium(walk), "no equilibrium"),
        (lambda: pmz.passage_time(walk, [0], 1), "infinite"),
        (lambda: pmz.passage_time(WELL, [0], 3, method=grid), "`target` lies outside"),
        (lambda: pmz.Grid((4096, 4096)), "cells, but the limit"),
        (lambda: pmz.Grid(64, bounds=(1, 0)), "`bounds` must each"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
