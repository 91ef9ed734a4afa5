"""Doses, pulses and switches, declared or not."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmz_jax as pmz
from tests import drifts
from tests.helpers import KEY, close

EDGES = np.sort(np.concatenate([np.arange(0, 96, 12), np.arange(0.5, 96, 12)]))
LEVEL = 20 * np.expm1(0.05) * np.exp(-0.1 * np.arange(12, 97, 12)).sum()


def doses(t, x, args):
    return -0.1 * x + jnp.where(t % 12 < 0.5, 2.0, 0.0)


def gated(t, x, args):
    """The pulse acts only on a state that is far from the start."""
    pulse = jnp.exp(-(((t - 7.3) / 0.002) ** 2)) / (0.002 * np.pi**0.5)
    return [1.0, pulse * jnp.maximum(x[0] - 5, 0)]


DOSED = pmz.ODE(doses, jump_ts=EDGES)


@pytest.mark.quick
def test_undeclared_doses_are_found(precision):
    close(pmz.simulate(pmz.ODE(doses), [0], [0, 96]).ys[-1], LEVEL, rtol=1e-4)


def test_a_pulse_that_the_state_gates_is_found(precision):
    close(pmz.simulate(pmz.ODE(gated), [0, 0], [0, 10]).ys[-1, 1], 2.3, rtol=3e-4)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_one_narrow_pulse_at_any_scale(size, float32):
    def drift(t, x, size):
        return -0.05 * x + jnp.where((t >= 30) & (t < 30.072), size, 0)

    exact = 20 * size * np.expm1(0.05 * 0.072) * np.exp(-0.05 * 42)
    close(pmz.simulate(pmz.ODE(drift, size), [0], [0, 72]).ys[-1], exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dt": 1.0},
        {"dt": 1.0, "solver": diffrax.Kvaerno5()},
        {"stepsize_controller": diffrax.PIDController(1e-6, 1e-8)},
        {"stepsize_controller": diffrax.StepTo(np.arange(97.0, dtype=np.float32))},
    ],
    ids=["adaptive", "fixed", "implicit", "controller", "step to"],
)
def test_every_solver_lands_on_declared_jumps(options, precision):
    ys = pmz.simulate(DOSED, [0], [0, 0.5, 96], **options).ys[:, 0]
    close(ys, [0, -20 * np.expm1(-0.05), LEVEL], rtol=5e-5)


def test_jumps_keep_the_order_and_run_backward():
    errors = [
        pmz.simulate(DOSED, [0], [0, 96], dt=dt, solver=diffrax.Bosh3()).ys[-1, 0]
        - LEVEL
        for dt in (0.5, 0.25)
    ]
    close(np.log2(errors[0] / errors[1]), 3, 0.1)
    for options in ({}, {"dt": 0.25}):
        close(pmz.simulate(DOSED, [LEVEL], [96, 0], **options).ys[-1], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.05}], ids=["adaptive", "fixed"])
def test_the_gradient_reaches_a_jump_time(options):
    def end(stop):
        system = pmz.ODE(lambda t, x, a: jnp.where(t < stop, 1, 0) - x, jump_ts=stop)
        return pmz.simulate(system, [0], [0, 0.5, 2, 3], **options).ys[1:, 0].sum()

    close(jax.grad(end)(1.0), np.exp(-1) + np.exp(-2), 1e-6)


@pytest.mark.parametrize("declared", [False, True])
def test_flows_and_surrogates_keep_the_doses(declared, float32):
    system, law = DOSED if declared else pmz.ODE(doses), pmz.Normal(0, 1)
    flow = pmz.evolve(system, law, [0, 96], method=pmz.Galerkin(1))
    close(flow.mean()[-1], LEVEL, rtol=2e-4)
    close(flow.evaluate(0.45).mean(), -20 * np.expm1(-0.045), rtol=2e-4)
    surrogate = pmz.project(flow, 0, basis=pmz.Polynomials(1))
    close(surrogate.jump_ts, EDGES[1:], 1e-4)
    close(pmz.simulate(surrogate, [0], [0, 96]).ys[-1], LEVEL, rtol=1e-3)


def test_conditional_means_keep_the_doses(float32):
    mean = pmz.conditional_mean(
        pmz.ODE(doses), pmz.Normal([0, 0], 1), 0, [0], [0, 96], size=16
    )
    close(mean.value[-1], LEVEL, rtol=2e-4)


def test_default_steps_of_an_sde_land_on_doses_or_warn(precision):
    declared = pmz.SDE(doses, 1e-6, jump_ts=EDGES)
    close(pmz.simulate(declared, [0], [0, 96], key=KEY).ys[-1], LEVEL, rtol=0.01)
    with pytest.warns(pmz.AccuracyWarning, match="jump_ts"):
        pmz.simulate(pmz.SDE(doses, 1e-6), [0], [0, 96], key=KEY)


def test_a_burst_of_noise_between_default_steps_warns():
    burst = pmz.SDE(
        drifts.resting,
        lambda t, x, a: jnp.where(abs(t - 0.5005) < 7e-4, 30, 0.1),
    )
    with pytest.warns(pmz.AccuracyWarning, match="smaller `dt`"):
        pmz.simulate(burst, [0], [0, 1], key=KEY)


@pytest.mark.quick
def test_bad_jumps():
    with pytest.raises(ValueError, match="`jump_ts` must be a vector"):
        pmz.ODE(doses, jump_ts=[[0, 1]])
    with pytest.raises(ValueError, match="`jump_ts` must be finite"):
        pmz.SDE(doses, 1, jump_ts=[np.nan])
    assert pmz.ODE(doses, jump_ts=[]).jump_ts is None
