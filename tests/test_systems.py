import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmz_jax as pmz
from tests.helpers import KEY, close


@pytest.mark.parametrize(
    "noise, matrix",
    [(2, 2 * np.eye(2)), ([1, 2], np.diag([1, 2])), ([[1, 2, 3], [4, 5, 6]],) * 2],
)
@pytest.mark.quick
def test_forms_of_diffusion(noise, matrix):
    for diffusion in (noise, lambda t, x, args: noise):
        close(pmz.SDE(lambda t, x, args: x, diffusion).diffusion(0, [1, 1]), matrix)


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
        pmz.simulate(pmz.SDE(lambda t, x, a: x, [1, 2, 3]), [1, 1], [0, 1], key=KEY)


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
