"""Each route to the Wasserstein-1 distance, against SciPy's."""

import jax
import numpy as np
import pytest
from scipy import stats

from pmz_jax._core.transforms import compiled
from pmz_jax._laws.statistics import distances
from tests.helpers import close

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
X, TRUE = RNG.lognormal(size=512), 0.2 + RNG.gamma(2, size=2048)


def test_sorted_samples():
    rows = np.sort([X, np.append(X[1:], np.nan)])
    found = distances.ranked_distance(rows, np.sort([TRUE, TRUE]))
    close(found[0], stats.wasserstein_distance(X, TRUE), rtol=1e-12)
    assert found[1] == np.inf


def test_weighted_samples_by_sorting_and_by_bins():
    own, other = (RNG.dirichlet(np.ones(len(x))) for x in (X, TRUE))
    true = stats.wasserstein_distance(X, TRUE, own, other)
    for exact in (distances.wasserstein, jax.jit(distances.wasserstein)):
        close(exact(X[:, None], own, TRUE[:, None], other), true, rtol=1e-10)
    binned = compiled(distances.excess_distance)
    close(binned(X, own, TRUE, other, 0.0)[0], true, rtol=1e-3)
    # Draws from the same law are no further from it than their number explains.
    draws, even = RNG.choice(TRUE, 512, p=other), np.full(512, 1 / 512)
    assert binned(draws, even, TRUE, other, 4 / 512)[0] == 0
