import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import pmz_jax as pmz
from tests.helpers import close, linear_moments

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
matrices = arrays(float, (3, 3), elements=st.floats(-1, 1, allow_subnormal=False))
vectors = arrays(float, 3, elements=st.floats(-3, 3, allow_subnormal=False))


def affine(t, x, matrix):
    return matrix @ x


@quick
@given(matrices, matrices, vectors)
@pytest.mark.slow
def test_the_marginal_law_is_preserved(matrix, root, mean):
    matrix = matrix - (np.linalg.eigvals(matrix).real.max() + 0.1) * np.eye(3)
    cov = root @ root.T + 0.2 * np.eye(3)
    surrogate = pmz.reduce(
        pmz.ODE(affine, matrix),
        pmz.Normal(mean, cov),
        [0, 1],
        [0, 1],
        method=pmz.Galerkin(1),
    )
    # The surrogate is linear, so four points with the start's moments carry the law.
    axes = 2**0.5 * np.linalg.cholesky(cov[:2, :2]).T
    ends = np.asarray(
        pmz.simulate(surrogate, mean[:2] + np.vstack([axes, -axes]), [0, 1]).ys[:, -1]
    )
    means, covs = linear_moments(matrix, mean, cov, [0, 1])
    close(ends.mean(0), means[-1, :2], 1e-5)
    close(np.cov(ends.T, bias=True), covs[-1, :2, :2], 1e-5)


def relabelled(t, x, args):
    """A fixed cubic model, for the state `shift + scale * (swap @ u)`."""
    shift, scale, swap = args
    u = swap.T @ ((x - shift) / scale)
    return scale * (swap @ (0.5 * u[::-1] - u - 0.1 * u**3))


@quick
@given(vectors, vectors, st.permutations(range(3)))
@pytest.mark.slow
def test_results_follow_a_shift_a_scaling_and_a_permutation(shift, powers, order):
    def end(shift, scale, swap):
        law = pmz.Normal(
            shift + scale * (swap @ [1, 0, -1]), scale**2 * (swap @ [0.1, 0.2, 0.3])
        )
        flow = pmz.evolve(pmz.ODE(relabelled, (shift, scale, swap)), law, [0, 1])
        i = int(np.argmax(swap[:, 0]))
        ys = pmz.simulate(pmz.project(flow, i), [shift[i] + 1.5 * scale[i]], [0, 1]).ys
        return (ys[-1, 0] - shift[i]) / scale[i]

    scale = 1000**powers
    close(
        end(300 * shift * scale, scale, np.eye(3)[order]),
        end(np.zeros(3), np.ones(3), np.eye(3)),
        1e-6,
    )


positive = st.floats(0.1, 10)
laws = st.recursive(
    st.one_of(
        st.builds(pmz.Normal, positive, positive),
        st.builds(pmz.Gamma, positive, positive),
        st.builds(pmz.Dirac, positive),
        st.builds(pmz.Empirical, vectors),
    ),
    lambda inner: st.one_of(
        st.builds(pmz.Product, inner, inner),
        st.builds(lambda w, law: pmz.Mixture([w, 1], [law, law]), positive, inner),
    ),
    max_leaves=4,
)


@quick
@given(laws)
@pytest.mark.quick
def test_saving_and_loading_changes_nothing(tmp_path_factory, law):
    pmz.save(path := tmp_path_factory.getbasetemp() / "law.npz", law)
    assert eqx.tree_equal(pmz.load(path), law)
