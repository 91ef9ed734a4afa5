import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmz_jax as pmz
from tests import drifts
from tests.helpers import DECAY, KEY, close


@pytest.mark.parametrize(
    "noise, matrix",
    [(2, 2 * np.eye(2)), ([1, 2], np.diag([1, 2])), ([[1, 2, 3], [4, 5, 6]],) * 2],
)
@pytest.mark.quick
def test_forms_of_diffusion(noise, matrix):
    for diffusion in (noise, lambda t, x, args: noise):
        close(pmz.SDE(drifts.growing, diffusion).diffusion(0, [1, 1]), matrix)


@pytest.mark.quick
def test_drift_may_return_a_list_or_a_scalar():
    close(pmz.ODE(lambda t, x, args: [x[1], 1]).drift(0, [2, 3]), [3, 1])
    close(
        pmz.simulate(pmz.ODE(lambda t, x, args: -x[0]), [1], [0, 1]).ys[-1],
        1 / math.e,
        1e-8,
    )


@pytest.mark.parametrize(
    "drift, error, message",
    [
        (lambda t, x, args: np.sin(x), TypeError, "jax.numpy"),
        (lambda t, x, args: np.array([x[1], x[0]]), TypeError, "jax.numpy"),
        (lambda t, x, args: x * math.sin(t), TypeError, "jax.numpy"),
        (lambda t, x, args: x if x[0] > 0 else -x, TypeError, "jnp.where"),
        (lambda t, x: -x, TypeError, r"drift\(t, x, args\)"),
        (lambda t, x, args: None, TypeError, "returned None"),
        (lambda t, x, args: x.sum(), ValueError, "`drift` must return the shape"),
        (lambda t, x, args: jnp.eye(3) @ x, ValueError, "2 variables"),
    ],
)
@pytest.mark.quick
def test_wrong_drifts_say_what_to_write(drift, error, message):
    with pytest.raises(error, match=message):
        pmz.simulate(pmz.ODE(drift), [1, 1], [0, 1])
    with pytest.raises(error, match=message):
        pmz.evolve(pmz.ODE(drift), pmz.Normal([1, 1], 1), [0, 1])


@pytest.mark.quick
def test_wrong_diffusion_shape():
    with pytest.raises(ValueError, match=r"`diffusion` must .* \(2,\)"):
        pmz.simulate(pmz.SDE(drifts.growing, [1, 2, 3]), [1, 1], [0, 1], key=KEY)


@pytest.mark.quick
def test_new_parameters_do_not_recompile():
    traces = []

    def drift(t, x, rate):
        traces.append(t)
        return -rate * x

    pmz.simulate(pmz.ODE(drift, 1.0), [1], [0, 1], dt=0.1)
    count = len(traces)
    paths = pmz.simulate(pmz.ODE(drift, 2.0), [3], [0, 1], dt=0.1)
    assert len(traces) == count
    close(paths.ys[-1], 3 * math.exp(-2), 1e-6)


@pytest.mark.quick
def test_a_module_as_drift_passes_through_jit_and_trains():
    class Drift(eqx.Module):
        rate: jax.Array
        shape: object = jnp.positive

        def __call__(self, t, x, args):
            return -self.rate * self.shape(x)

    def end(system):
        return pmz.simulate(system, [1], [0, 1], dt=0.1).ys[-1, 0]

    (gradient,) = jax.tree.leaves(
        jax.jit(jax.grad(end))(pmz.ODE(Drift(jnp.array(1.0))))
    )
    close(gradient, -1 / math.e, 1e-6)


RATES = {"k": 1.0}
GAIN = np.ones(1)


def gained(x):
    return GAIN[0] * x


def global_decay(t, x, args):
    return -RATES["k"] * gained(x)


def end_of(system):
    return pmz.simulate(system, [1.0], [0, 1]).ys[-1, 0]


def test_a_new_model_sees_edited_globals_and_arrays(monkeypatch):
    first = pmz.ODE(global_decay)
    close(end_of(first), np.exp(-1), 1e-5)
    assert jax.tree.structure(pmz.ODE(global_decay)) == jax.tree.structure(first)
    monkeypatch.setitem(RATES, "k", 2.0)
    close(end_of(pmz.ODE(global_decay)), np.exp(-2), 1e-5)
    monkeypatch.setitem(globals(), "GAIN", np.ones(1))
    GAIN[0] = 1.5
    close(end_of(pmz.ODE(global_decay)), np.exp(-3), 1e-5)


def test_a_new_model_sees_edited_attributes():
    class Model:
        rate = 1.0

        def drift(self, t, x, args):
            return -self.rate * x * args.rate

    model, args = Model(), Model()
    before = jax.tree.structure(pmz.ODE(model.drift, args))
    model.result = end_of(pmz.ODE(model.drift, args))
    assert jax.tree.structure(pmz.ODE(model.drift, args)) == before
    model.rate = 2.0
    close(end_of(pmz.ODE(model.drift, args)), np.exp(-2), 1e-5)
    args.rate = 0.25
    close(end_of(pmz.ODE(model.drift, args)), np.exp(-0.5), 1e-5)


def test_a_model_that_is_solved_late_leaves_no_stale_program(monkeypatch):
    monkeypatch.setitem(RATES, "k", 0.3)
    early = pmz.ODE(global_decay)
    RATES["k"] = 0.6
    end_of(early)
    RATES["k"] = 0.3
    close(end_of(pmz.ODE(global_decay)), np.exp(-0.3), 1e-5)


def test_an_edited_payoff_is_a_new_one():
    strike = [0.0]

    def payoff(x):
        return x[0] - strike[0]

    for strike[0] in (0.0, 1.0):
        close(pmz.Normal(2.0, 1.0).expect(payoff), 2 - strike[0], 1e-6)
        found = pmz.estimate(DECAY, payoff, np.ones((2, 1)), [0, 1])
        close(found.value[-1], np.exp(-1) - strike[0], 1e-5)


def test_a_plain_dataclass_in_args_is_named():
    plain = dataclasses.make_dataclass("Rates", ["k"])
    with pytest.raises(TypeError, match="`args` holds a `Rates`.*register_dataclass"):
        pmz.ODE(global_decay, plain(1.0))
    registered = jax.tree_util.register_dataclass(plain)
    close(end_of(pmz.ODE(lambda t, x, a: -a.k * x, registered(2.0))), np.exp(-2), 1e-5)
