import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import pmz_jax as pmz
from pmz_jax._compat import lapack
from tests import drifts
from tests.helpers import KEY, close

RNG = np.random.default_rng(0)


def batched_calls(fn, *args):
    """The LAPACK calls in the program for a CPU, and those that take a batch."""
    with jax.default_device(jax.devices("cpu")[0]):
        text = eqx.filter_jit(fn).lower(*jax.device_get(args)).as_text()
    calls = re.findall(r"@(lapack_\w+)\(.*: \(tensor<([\dx]*)f\d\d>", text)
    assert calls
    return [name for name, shape in calls if shape.count("x") > 2]


@pytest.mark.parametrize(
    "solve, square, size",
    [
        (lapack.solve, lambda a: a * (1 - np.eye(4)), 4),  # It must pivot.
        (lapack.solve, lambda a: a, 13),
        (lapack.solve_lower, lambda a: jnp.tril(a + 5 * np.eye(4)), 4),
        (lambda a, b: lapack.Positive.of(a).solve(b), lambda a: a @ a.T, 4),
    ],
)
@pytest.mark.quick
def test_solves_and_their_derivatives(solve, square, size):
    a, b = RNG.normal(size=(2, 3, size, size)), RNG.normal(size=(3, size, 2))

    def batch(solve):
        return jax.vmap(jax.vmap(lambda a, b: solve(square(a), b)), (0, None))

    def curvature(solve):
        return jax.jit(jax.hessian(lambda s: batch(solve)(a + s, b).sum()))(0.0)

    close(jax.jit(batch(solve))(a, b), batch(jnp.linalg.solve)(a, b), rtol=1e-8)
    close(curvature(solve), curvature(jnp.linalg.solve), rtol=1e-7)


@pytest.mark.quick
def test_eigenvalues_and_their_derivatives():
    a = RNG.normal(size=(3, 4, 4))
    values = jax.jit(jax.vmap(lambda a: lapack.eigh(a + a.T)[0]))
    close(values(a), np.linalg.eigvalsh(a + a.mT), 1e-12)
    check_grads(values, (a,), order=2, modes=["rev"])


@pytest.mark.quick
def test_the_check_sees_a_batch():
    assert batched_calls(jax.vmap(jnp.linalg.cholesky), jnp.ones((2, 3, 3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, dim", [(pmz.Galerkin(1), 13), (pmz.Ensemble(256, tails=4), 2)]
)
def test_no_batch_reaches_lapack(method, dim):
    """Two batches at once hang a machine with two cores."""
    system = pmz.SDE(drifts.decaying, lambda t, x, args: 2 + jnp.sin(x))

    def pipeline(shape):
        law = pmz.Product(pmz.Gamma(shape, 1), pmz.Normal(jnp.zeros(dim - 1), 1))
        flow = pmz.evolve(system, law, [0, 1], method=method, key=KEY, snapshots=5)
        return pmz.simulate(pmz.project(flow, [0, 1]), [1, 1], [0, 1], key=KEY).ys

    assert batched_calls(jax.vmap(pipeline), jnp.array([2.0, 3.0])) == []
