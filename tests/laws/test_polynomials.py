import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pmz_jax as pmz
from pmz_jax._laws.polynomials import sobol
from pmz_jax._laws.polynomials.families import HERMITE, LEGENDRE
from pmz_jax._laws.polynomials.indices import basis_matrix, derivative_tensor, index_set
from pmz_jax._laws.polynomials.shaped import Jacobi, Laguerre
from pmz_jax._laws.polynomials.sobol import sobol_scores
from tests.helpers import KEY, close

FAMILIES = [
    (HERMITE, stats.norm()),
    (LEGENDRE, stats.uniform(-1, 2)),
    (Laguerre((0.7,)), stats.gamma(0.7)),
    (Jacobi((0.5, 0.5)), stats.beta(0.5, 0.5)),
    (Jacobi((1.0, 1.0)), stats.beta(1, 1)),
    (Laguerre(traced=jnp.array([300.0])), stats.gamma(300)),
    (Jacobi(traced=jnp.array([2.0, 5.0])), stats.beta(2, 5)),
]


@pytest.mark.parametrize("family, law", FAMILIES)
@pytest.mark.quick
def test_family(family, law):
    x, w = map(np.asarray, family.gauss(6))
    close([w @ x**k for k in range(12)], [law.moment(k) for k in range(12)], 1e-9, 1e-9)
    values = np.array(family.values(x, 5))
    close(values * w @ values.T, np.eye(6), 1e-10)
    z = np.linspace(-5, 5, 21)
    close(
        jax.jit(family.from_score.__func__)(family, z),
        law.ppf(special.ndtr(z)),
        1e-4 * law.std(),
        1e-5,
    )


@pytest.mark.quick
def test_sparse_rule_is_exact():
    germ, laws = zip(*FAMILIES[:3], FAMILIES[-1], strict=True)
    x, w = map(np.asarray, pmz.SparseGauss(5).rule(germ, float))
    for powers in itertools.product(range(6), repeat=4):
        if sum(powers) <= 5:
            exact = math.prod(
                law.moment(k) for law, k in zip(laws, powers, strict=True)
            )
            close(w @ np.prod(x**powers, axis=1), exact, 1e-11, 1e-11)


@pytest.mark.parametrize("exactness, nodes", [(7, 1581), (9, 8761)])
@pytest.mark.quick
def test_sparse_rule_merges_nodes(exactness, nodes):
    assert len(pmz.SparseGauss(exactness).rule((HERMITE,) * 10, float)[1]) == nodes


@pytest.mark.parametrize(
    "costs, power, width",
    [
        (None, 1.0, None),
        ((2.0, 1.0, 7.0), 1.0, None),
        (None, 0.5, None),
        (None, 1.0, 2),
    ],
)
def test_index_sets_against_brute_force(costs, power, width):
    def kept(k):
        cost = np.sum((np.array(costs or 1) * k) ** power)
        return sum(k) == 1 or (
            cost <= 5**power + 1e-9 and np.count_nonzero(k) <= (width or 3)
        )

    found = index_set(3, 5, costs, power, width).array
    assert sorted(map(tuple, found)) == list(
        filter(kept, itertools.product(range(6), repeat=3))
    )
    assert (np.diff(found.sum(1)) >= 0).all() and (found[1:4] == np.eye(3)).all()


@pytest.mark.quick
def test_derivative_tensor_against_autodiff():
    germ, indices = tuple(f for f, _ in FAMILIES[:4]), index_set(4, 3)

    @jax.jit
    def both(xi):
        with jax.numpy_rank_promotion("allow"):
            tensor = derivative_tensor(germ, indices, np.dtype(float))
        values = basis_matrix(germ, indices, xi[None])[: tensor.shape[2], 0]
        slopes = jax.jacfwd(lambda xi: basis_matrix(germ, indices, xi[None])[:, 0])(xi)
        return tensor @ values, slopes.T

    close(*both(jnp.array([0.3, -0.4, 1.2, 0.7])), 1e-10)


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.quick
def test_scrambling_keeps_the_net(key):
    with jax.numpy_dtype_promotion("standard"):
        u = special.ndtr(np.asarray(sobol_scores(1024, 5, float, key)))
    assert (np.sort((1024 * u).astype(int), axis=0) == np.arange(1024)[:, None]).all()
    assert (np.histogram2d(u[:, 0], u[:, 1], 32, [(0, 1)] * 2)[0] == 1).all()


@pytest.mark.parametrize("size, dim", [(1, 1), (1000, 21201), (64, 33), (2**18, 32)])
@pytest.mark.quick
def test_sobol_points_are_those_of_scipy(size, dim):
    points = stats.qmc.Sobol(dim, scramble=False).random(1 << (size - 1).bit_length())
    words = sobol.sobol_words.__wrapped__(size, dim)
    assert np.array_equal(words / 2**32, points[:size])
