import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmz_jax as pmz
from pmz_jax._solve.noise.gaussian import box_muller
from tests import drifts
from tests.helpers import KEY, close

OU = pmz.SDE(drifts.decaying, 0.5)


@pytest.mark.quick
def test_box_muller_against_numpy():
    words = np.random.default_rng(0).integers(2**32, size=(2, 4096), dtype=np.uint32)
    words[:, :4] = [[0, 0, 2**32 - 1, 2**32 - 1], [0, 2**32 - 1] * 2]
    uniform = (np.float32(words[0] >> 1) + np.float32(0.5)) / 2**31
    radius = np.sqrt(-2 * np.log(uniform.astype(float)))
    angle = np.pi * (words[1] / 2**32 + 0.5 + words[1] % 2)
    pair = np.array(jax.jit(box_muller)(*words))
    close(pair, radius * np.array([np.cos(angle), np.sin(angle)]), 5e-6)
    close(np.abs(pair).max(), 6.66, 0.005)


@pytest.mark.quick
def test_increments_are_independent_standard_normals():
    walk = pmz.SDE(drifts.resting, 1.0)
    ys = pmz.simulate(walk, np.zeros((2**16, 3)), np.arange(10), dt=1, key=KEY).ys
    z = np.diff(ys, axis=1).reshape(2**16, -1)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert (
        stats.binomtest((abs(z) > 4).sum(), z.size, 2 * stats.norm.sf(4)).pvalue > 0.01
    )
    # Across steps, components and neighbouring paths; squares show a shared radius.
    columns = np.hstack([z[::2], z[1::2], z[::2] ** 2, z[1::2] ** 2])
    error = np.full((108, 108), 2**-7.5)
    error[np.eye(108, k=54) + np.eye(108, k=-54) > 0] *= 5**0.5  # Against its square.
    close((np.corrcoef(columns.T) - np.eye(108)) / error, 0, 5)


@pytest.mark.parametrize("ts", [[0, 1], [0, 0.03, 0.03, 0.1, 0.57, 1]])
def test_grouped_steps_take_the_noise_of_single_ones(ts):
    flow = pmz.evolve(OU, pmz.Normal([0.0], 1.0), [0, 1], method=pmz.Galerkin(1))
    surrogate = pmz.project(flow, 0, basis=pmz.Polynomials(1))
    y0, options = jnp.linspace(-2, 2, 9)[:, None], {"dt": 0.01, "key": KEY}
    every = pmz.simulate(OU, y0, np.linspace(0, 1, 101), **options).ys
    wanted = np.asarray(every)[:, np.rint(100 * np.array(ts)).astype(int)]
    close(pmz.simulate(surrogate, y0, ts, **options).ys, wanted, 1e-5)


@pytest.mark.parametrize(
    "increments, ends",
    [
        ("gaussian", [-1.65554, 0.554953, 1.425481, 0.591158]),
        ("two-point", [-0.632455, -0.632456, -1.264911, 1.264911]),
    ],
)
def test_a_key_gives_the_noise_that_it_gave_in_the_release(increments, ends, float32):
    """The values are those of the release at b19d6da."""
    walk, y0 = pmz.SDE(drifts.resting, 1.0), np.zeros((2, 2))
    paths = pmz.simulate(walk, y0, [0, 1], dt=0.1, key=KEY, increments=increments)
    close(paths.ys[:, -1].ravel(), ends, 1e-5)
