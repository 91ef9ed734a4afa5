"""Ensembles and recorded paths."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import signal, stats

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import DECAY, KEY, close, cubic_truth, normal_points, w1

UP = (1 + np.tanh(0.5)) / 2


def benes_truth():
    z = normal_points(2**18, 2)
    return 0.5 + np.where(z[:, 0] < stats.norm.ppf(UP), 5, -5) + 5**0.5 * z[:, 1]


@pytest.mark.optimised
@pytest.mark.slow
def test_heston_to_local_volatility():
    surrogate = pmz.reduce(
        *examples.heston(),
        0,
        [0, 1],
        method=pmz.Ensemble(65536),
        basis=pmz.Splines(16),
        key=KEY,
    )
    strikes, y0 = jnp.arange(80.0, 121, 10), np.full((2**20, 1), np.log(100))
    puts = pmz.estimate(
        surrogate,
        lambda y: jnp.maximum(strikes - jnp.exp(y[0]), 0),
        y0,
        [0, 1],
        dt=0.004,
        key=jr.key(1),
    )
    published = [7.958878, 12.017967, 17.055271, 23.017826, 29.811026]  # Alan Lewis's.
    close(np.exp(-0.01) * puts.value[-1], published, rtol=0.01)


@pytest.mark.optimised
@pytest.mark.slow
def test_benes_from_the_model():
    flow = pmz.evolve(*examples.benes(), [0, 5], method=pmz.Ensemble(65536), key=KEY)
    surrogate = pmz.project(flow, 0, basis=pmz.Splines(16))
    x = np.linspace(-2, 3, 11)
    close([surrogate.drift(2, [y])[0] for y in x], np.tanh(x), 0.06)
    ends = pmz.simulate(
        surrogate, np.full((200_000, 1), 0.5), [0, 5], key=jr.key(1)
    ).ys[:, -1]
    assert w1(ends, benes_truth()) < 0.02
    between = flow.evaluate(0.125)  # Blending paths would lose a tenth of this.
    close(between.cov()[0, 0], 0.125 + 0.125**2 * 4 * UP * (1 - UP), rtol=0.02)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.optimised
@pytest.mark.slow
def test_benes_from_paths_alone(uneven):
    rng = np.random.default_rng(0)
    ts = np.sort([0, 5, *rng.uniform(0, 5, 199)]) if uneven else np.linspace(0, 5, 101)
    sign = np.where(rng.random((40_000, 1)) < UP, 1, -1)
    walk = np.cumsum(
        rng.normal(size=(40_000, len(ts))) * np.diff(ts, prepend=0) ** 0.5, axis=1
    )
    flow = pmz.from_paths(ts, (0.5 + sign * ts + walk)[..., None])
    surrogate = pmz.project(flow, 0, basis=pmz.Splines(12))
    ends = pmz.simulate(surrogate, np.full((100_000, 1), 0.5), [0, 5], key=KEY).ys[
        :, -1
    ]
    assert w1(ends, benes_truth()) < 0.03


@pytest.mark.optimised
@pytest.mark.slow
def test_cubic_network_from_the_mixture():
    system = examples.cubic_network().system
    flow = pmz.evolve(
        system, examples.mixture_start(), [0, 5], method=pmz.Ensemble(16384)
    )
    truth = cubic_truth("mixture")
    surrogate = pmz.project(flow, 0, basis=pmz.Splines(16))
    assert (
        w1(pmz.simulate(surrogate, truth[0][:, None], [0, 5]).ys[:, -1], truth[2])
        < 0.015
    )


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.optimised
def test_tails_follow_the_quantile_map(one_pass):
    system, law = examples.cubic_network()
    method, basis = pmz.Ensemble(16384, tails=7), pmz.Splines(16)
    if one_pass:
        surrogate = pmz.reduce(system, law, 0, [0, 5], method=method, basis=basis)
    else:
        flow = pmz.evolve(system, law, [0, 5], method=method)
        close([flow.mean()[-1, 0], flow.std()[-1, 0]], [0.57886, 0.2143], 2e-3)
        surrogate = pmz.project(flow, 0, basis=basis)
    y0 = 1 + 0.55 * np.arange(-6, 3, 2)[:, None]
    close(
        pmz.simulate(surrogate, y0, [0, 5]).ys[:, -1, 0],
        [-0.699, -0.501, 0.039, 0.613, 0.920],
        0.02,
    )


@pytest.mark.slow
def test_double_well():
    flow = pmz.evolve(
        *examples.double_well(), [0, 5], method=pmz.Ensemble(16384), key=KEY
    )
    ends = pmz.simulate(
        pmz.project(flow, 0), 0.5 * normal_points(2**16, 1), [0, 5], key=jr.key(1)
    ).ys[:, -1]
    close([flow.cov()[-1, 0, 0], ends.var()], 0.8477, rtol=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_hald_converges_as_nodes_are_added():
    points = np.array([[q, p] for q in (-1.5, -0.5, 1) for p in (-1, 0.5)])
    exact = np.array([[p, -q * (1 + 1 / (1 + q**2))] for q, p in points])
    errors = []
    for size in (512, 32768):
        surrogate = pmz.reduce(
            *examples.hald(size),
            [0, 1],
            [0, 1],
            method=pmz.Ensemble(size),
            basis=pmz.Splines(12),
            stationary=True,
            dt=0.05,
            snapshots=11,
        )
        errors.append(np.abs([surrogate.drift(50, y) for y in points] - exact).max())
    assert errors[1] < 0.03 and errors[1] < errors[0] / 2


@pytest.mark.slow
def test_one_long_path():
    step, rng = 0.01, np.random.default_rng(0)
    decay = np.exp(-step)
    kicks = rng.normal(size=2_000_000) * (0.25 * (1 - decay**2) / 2) ** 0.5
    path = 3 + signal.lfilter([1], [1, -decay], kicks)
    flow = pmz.from_paths(step * np.arange(len(path)), path[None, :, None])
    surrogate = pmz.project(flow, 0, stationary=True, basis=pmz.Splines(6))
    close([surrogate.drift(-7, [y])[0] for y in (2.6, 3, 3.4)], [0.4, 0, -0.4], 0.03)
    close(surrogate.diffusion(1e9, [3]), 0.5, 0.01)
    ends = pmz.simulate(surrogate, np.full((20_000, 1), 3), [-10, 0], key=KEY).ys[:, -1]
    close([ends.mean(), ends.var()], [3, 0.125], 0.01)
    with pytest.raises(ValueError, match="fewer nodes.*stationary=True"):
        pmz.project(flow, 0)


@pytest.mark.parametrize("system", [None, pmz.ODE(lambda t, x, a: -(x**2))])
def test_smooth_paths_on_an_uneven_grid(system):
    ts = np.linspace(0, 1, 31) ** 1.5
    x0 = np.linspace(0.5, 1.5, 40)[:, None]
    flow = pmz.from_paths(
        ts, (x0 / (1 + x0 * ts))[..., None], system, deterministic=True
    )
    surrogate = pmz.project(flow, 0)
    close(surrogate.diffusion(1, [0.5]), 0)
    close(pmz.simulate(surrogate, [1], [0, 1]).ys[-1], 0.5, 1e-5)
    close(flow.evaluate(0.77).samples, x0 / (1 + x0 * 0.77), 1e-6)


@pytest.mark.slow
def test_memory_of_reduce_does_not_grow_with_the_steps():
    def temporary(dt):
        def run(key):
            return pmz.reduce(
                *examples.heston(),
                0,
                [0, 1],
                method=pmz.Ensemble(4096),
                snapshots=11,
                dt=dt,
                key=key,
            )

        return jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporary(1e-5) < 1.1 * temporary(1e-2)


@pytest.mark.quick
def test_coarse_recording_warns():
    noise = np.random.default_rng(0).normal(size=(200, 5, 1))
    with pytest.warns(pmz.AccuracyWarning, match="too coarse"):
        pmz.project(pmz.from_paths(np.arange(5), noise), 0)


@pytest.mark.quick
def test_diverged_nodes_are_counted():
    square, law = pmz.ODE(drifts.exploding), pmz.Empirical([-1, 0.5, 30, 40])
    options = {"method": pmz.Ensemble(4), "dt": 0.01}
    with pytest.raises(RuntimeError, match="2 of 4 nodes failed"):
        pmz.evolve(square, law, [0, 1], **options)
    flow = pmz.evolve(square, law, [0, 1], throw=False, **options)
    assert flow.diverged == 2 and flow.result == pmz.RESULTS.diverged
    close(flow.mean()[-1], 0.25, 1e-8)
    with pytest.raises(RuntimeError, match="diverged"):
        pmz.project(flow, 0)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: pmz.from_paths([0, 1], [[[0], [np.nan]]]), "`xs` must be finite.*NaN"),
        (lambda: pmz.from_paths([0, 1], [[[0], [1]], [[0]]]), "`xs` is ragged"),
        (lambda: pmz.from_paths([0, 1], np.ones((3, 2))), r"xs\[None\]"),
        (
            lambda: pmz.from_paths([0, 1, 2], np.ones((3, 2, 1))),
            "`ts` has 3 times, but `xs` has 2",
        ),
        (lambda: pmz.from_paths([0, 0], np.ones((3, 2, 1))), "strictly increasing"),
        (
            lambda: pmz.reduce(DECAY, pmz.Dirac(1), 0, [0, 1], method=pmz.Ensemble(3)),
            "fewer nodes",
        ),
        (
            lambda: pmz.evolve(*examples.double_well(), [0, 1], method=pmz.Ensemble(8)),
            "`key`",
        ),
        (lambda: pmz.Ensemble(8, tails=-1), "`tails`"),
    ],
)
@pytest.mark.quick
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
