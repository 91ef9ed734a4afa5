"""Derivatives and `vmap` through `evolve`, `project` and `simulate`."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pmz_jax as pmz
from tests import drifts
from tests.helpers import KEY, close, slope


def drift(t, x, rate):
    return 0.5 * x[::-1] - rate * x - 0.02 * x**3


def pipeline(p, noise=None, method=None, basis=None, **options):
    """`p` is a parameter, the mean, a variance, a covariance and the start."""
    system = pmz.ODE(drift, p[0]) if noise is None else pmz.SDE(drift, noise, p[0])
    law = pmz.Normal([p[1], 0.0], [[p[2], p[3]], [p[3], 1.0]])
    flow = pmz.evolve(
        system,
        law,
        [0, 1],
        method=method or pmz.Galerkin(2),
        key=KEY,
        snapshots=11,
        **options,
    )
    surrogate = pmz.project(
        flow, 0, basis=basis or pmz.Polynomials(2), throw=options.get("throw", True)
    )
    return pmz.simulate(surrogate, p[4:], [0, 1], key=KEY, **options).ys[-1, 0]


POINT = np.array([1.0, 0.5, 1.0, 0.0, 1.5])  # The covariance is the identity.


def differences(fn):
    fn = jax.jit(fn)
    return np.array([slope(lambda s, e=e: fn(POINT + s * e), 0.0) for e in np.eye(5)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": 0.3, "dt": 0.02, "throw": False},
        {
            "noise": 0.3,
            "dt": 0.02,
            "method": pmz.Ensemble(512),
            "basis": pmz.Splines(4),
        },
    ],
    ids=["ode", "sde", "ensemble"],
)
@pytest.mark.slow
def test_reverse_mode_against_finite_differences(options):
    def fn(p):
        return pipeline(p, **options)

    close(jax.jit(jax.grad(fn))(POINT), differences(fn), 1e-6, 0.005)


@pytest.mark.slow
def test_forward_mode_against_finite_differences():
    def fn(p):
        return pipeline(p, adjoint=diffrax.ForwardMode(), throw=False)

    close(jax.jit(jax.jacfwd(fn))(POINT), differences(fn), 1e-6, 0.005)


def scalar(rate, **options):
    system = pmz.ODE(drifts.decaying_at, rate)
    surrogate = pmz.reduce(
        system,
        pmz.Normal(1, 1),
        0,
        [0, 1],
        method=pmz.Galerkin(1),
        basis=pmz.Polynomials(1),
        snapshots=6,
        **options,
    )
    return pmz.simulate(surrogate, [2], [0, 1], **options).ys[-1, 0]


@pytest.mark.slow
def test_second_derivative():
    def end(rate):
        return scalar(rate, adjoint=diffrax.ForwardMode())

    close(jax.jit(jax.jacfwd(jax.jacfwd(end)))(1.0), 2 / np.e, 1e-5)


@pytest.mark.parametrize(
    "adjoint, derivative, expected",
    [
        (diffrax.DirectAdjoint(), jax.hessian, 1),
        (diffrax.BacksolveAdjoint(), jax.grad, -1),
    ],
    ids=["direct", "backsolve"],
)
def test_other_adjoints(adjoint, derivative, expected):
    def mean(rate):
        system = pmz.ODE(lambda t, x, args: -rate * x)
        options = {"method": pmz.Galerkin(1), "snapshots": 2, "max_steps": 16}
        return pmz.evolve(
            system, pmz.Normal(1, 1), [0, 1], adjoint=adjoint, **options
        ).mean()[-1, 0]

    close(jax.jit(derivative(mean))(0.5), expected * np.exp(-0.5), 1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_vmap_equals_the_loop_and_a_failure_spoils_no_other():
    points = POINT + 0.1 * np.random.default_rng(0).normal(size=(64, 5))
    points[3, 3] = 5.0  # An indefinite covariance.

    def fn(p):
        return pipeline(p, throw=False)

    together, one = np.asarray(jax.jit(jax.vmap(fn))(points)), jax.jit(fn)
    good = np.arange(64) != 3
    close(together[good], [one(p) for p in points[good]], 1e-9)
    assert not np.isfinite(together[3])


@pytest.mark.slow
def test_vmap_and_gradient_in_the_coeffs_of_a_start():
    start = pmz.Chaos.from_law(pmz.Normal([0.5, 0], 1), 2)

    def fn(coeffs):
        law = eqx.tree_at(lambda chaos: chaos.coeffs, start, coeffs)
        flow = pmz.evolve(
            pmz.ODE(drift, 1.0), law, [0, 1], method=pmz.Galerkin(2), snapshots=11
        )
        surrogate = pmz.project(flow, 0, basis=pmz.Polynomials(2))
        return pmz.simulate(surrogate, [1.5], [0, 1], dt=0.1).ys[-1, 0]

    shifts = 0.05 * np.random.default_rng(0).normal(size=(64, *start.coeffs.shape))
    coeffs, one = start.coeffs[None] + shifts, jax.jit(jax.value_and_grad(fn))
    close(jax.jit(jax.vmap(fn))(coeffs), [one(c)[0] for c in coeffs], 1e-9)
    for shift in shifts[1:4]:
        expected = slope(lambda s, shift=shift: one(coeffs[0] + s * shift)[0], 0.0)
        close(np.vdot(one(coeffs[0])[1], shift), expected, 1e-8, 0.005)


@pytest.mark.slow
def test_a_failed_member_leaves_a_shared_gradient_alone():
    def end(rate, mean):
        system = pmz.ODE(lambda t, x, k: k * x**2, rate)
        options = {"throw": False}
        surrogate = pmz.reduce(
            system, pmz.Normal(mean, 1e-3), 0, [0, 1], snapshots=11, **options
        )
        paths = pmz.simulate(surrogate, mean[None], [0, 1], **options)
        return jnp.where(paths.ok, paths.ys[-1, 0], 0)

    total = jax.jit(
        jax.value_and_grad(
            lambda k: jax.vmap(end, (None, 0))(k, jnp.array([-1.0, 50])).sum()
        )
    )
    close(total(1.0), [-0.5, 0.25], 1e-4)


@pytest.mark.quick
def test_protecting_gradients_adds_no_solve_to_a_forward_call():
    def loops(throw):
        def end(y0):
            return pmz.simulate(
                pmz.ODE(drift, 1.0), y0, [0, 1], dt=0.01, throw=throw
            ).ys

        return (
            jax.jit(jax.vmap(end))
            .lower(np.ones((3, 2)))
            .compile()
            .as_text()
            .count(" while(")
        )

    assert loops(False) == loops(True) > 0


@pytest.mark.quick
def test_gradient_in_the_weights_of_a_mixture():
    def mean(w, method):
        law = pmz.Mixture([w, 1 - w], [pmz.Normal(2, 1), pmz.Normal(-1, 1)])
        return pmz.evolve(
            pmz.ODE(drifts.decaying), law, [0, 1], method=method, dt=0.1, snapshots=2
        ).mean()[-1, 0]

    for method in (pmz.Galerkin(1), pmz.Ensemble(4096)):
        close(jax.grad(mean)(0.3, method), 3 / np.e, 0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_inverse_problem_compiles_once():
    """Recover a skewed start and a decay rate from three moments at later times."""
    ts, traces = np.array([0, 0.5, 1]), []
    true = np.array([1.0, 0.5, 0.1])
    third = 6 * 2**0.5 / 2 * true[1] ** 2 * true[2] + 8**0.5 * true[2] ** 3
    data = np.array([true[0], true[1] ** 2 + true[2] ** 2, third]) * np.exp(
        -0.7 * ts[1:, None] * [1, 2, 3]
    )

    def loss(parameters):
        traces.append(None)
        law, rate = parameters
        flow = pmz.evolve(
            pmz.ODE(drifts.decaying_at, rate),
            law,
            ts,
            method=pmz.Galerkin(2),
            snapshots=2,
        )
        raw = flow.expect(lambda x: [x[0], x[0] ** 2, x[0] ** 3])[1:].T
        moments = jnp.stack(
            [
                raw[0],
                raw[1] - raw[0] ** 2,
                raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3,
            ],
            1,
        )
        return jnp.sum((moments / data - 1) ** 2)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 600))

    @jax.jit
    def step(parameters, state):
        gradient = jax.grad(loss)(parameters)
        with jax.numpy_dtype_promotion("standard"):  # For optax's schedule.
            updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(parameters, updates), state

    parameters = (pmz.Chaos.from_law(pmz.Normal(0.7, 0.16), 2), jnp.array(0.4, float))
    state = optimizer.init(parameters)
    for _ in range(600):
        parameters, state = step(parameters, state)
    assert len(traces) == 1
    close(parameters[0].coeffs[:, 0], true, 5e-3)
    close(parameters[1], 0.7, 5e-3)
