"""Input as users really give it."""

import math

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import pmz_jax as pmz
from tests import drifts
from tests.helpers import DECAY, KEY, close, run_python

E = math.e


def test_narrow_law_far_from_zero_at_high_degree():
    flow = pmz.evolve(DECAY, pmz.Normal([10.0], 0.01), [0, 1], method=pmz.Galerkin(6))
    surrogate = pmz.project(flow, [0], basis=pmz.Polynomials(6))
    close(pmz.simulate(surrogate, [10.1], [0, 1]).ys[-1], 10.1 / E, 1e-5)


def test_fixed_variable():
    flow = pmz.evolve(DECAY, pmz.Normal([0, 1.5], [1, 0]), [0, 1])
    close(flow.cov()[-1], np.diag([E**-2, 0]), 1e-8)
    close(pmz.simulate(pmz.project(flow, 1), [1.5], [0, 1]).ys[-1], 1.5 / E, 1e-6)


@pytest.mark.parametrize(
    "cov", [[[1, 1], [1, 1]], [[1, 1 + 1e-12], [1 + 1e-12, 1]], [[1, 1], [1 - 1e-9, 1]]]
)
@pytest.mark.quick
def test_singular_or_rounded_covariance(cov):
    close(pmz.evolve(DECAY, pmz.Normal([0, 0], cov), [0, 1]).cov()[-1], E**-2, 1e-7)


@pytest.mark.parametrize("wrap", [list, tuple, np.array, jnp.array, pd.Series])
@pytest.mark.quick
def test_integers_in_any_container(wrap):
    paths = pmz.simulate(DECAY, wrap([1, 0]), wrap([0, 1]))
    close(paths.ys[-1], [1 / E, 0], 1e-8)


@pytest.mark.quick
def test_pandas_frames_and_any_indices():
    frame = pd.DataFrame({"a": [1, 2], "b": [3.0, 4.0]})
    close(pmz.simulate(DECAY, frame, [0, 1]).ys[:, -1], frame.to_numpy() / E, 1e-7)
    close(pmz.Empirical(frame["b"], frame["a"]).mean(), [11 / 3], 1e-12)
    law = pmz.Normal(pd.Series([1, 2], index=[7, 3]), pd.DataFrame(np.eye(2)))
    for index in (
        -1,
        [-1],
        np.int64(1),
        np.array([1], np.uint8),
        jnp.array([1]),
        pd.Series([1]),
    ):
        close(law.marginal(index).mean(), [2])


@pytest.mark.slow
def test_float32_with_x64_on():
    matrix = -np.eye(2)  # A float64 constant inside the drift must not leak.
    system = pmz.SDE(lambda t, x, rate: rate * matrix @ x, 0.1, args=1.0)
    law = pmz.Normal(np.ones(2, np.float32), 0.25)
    for method in (pmz.Galerkin(2), pmz.Ensemble(256)):
        flow = pmz.evolve(system, law, np.array([0, 1.0]), method=method, key=KEY)
        surrogate = pmz.project(flow, 0)
        paths = pmz.simulate(surrogate, [1.0], [0.0, 1.0], key=KEY)
        leaves = jax.tree.leaves((flow.mean(), surrogate.tables, paths.ts, paths.ys))
        assert {x.dtype for x in leaves} == {np.dtype("float32")}
        close(flow.mean()[-1], 1 / E, 0.02)
    # A start of another dtype than the surrogate's decides that of the paths.
    assert pmz.simulate(surrogate, np.ones(1), [0, 1], key=KEY).ys.dtype == np.float64


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_units_and_far_clock(x64):
    """A damped oscillator in nanometres and gigametres, with a clock near 1.7e9."""
    units, tick = np.array([1e-9, 1e9]), 1e-3
    matrix = np.array([[-0.5, 1], [-1, -0.5]])
    with jax.enable_x64(x64):
        scaled = jnp.asarray(units[:, None] * matrix / units / tick)
        system = pmz.ODE(drifts.linear_in, scaled)
        ts = 1.7e6 + tick * np.array([0, 1, 2])
        flow = pmz.evolve(system, pmz.Normal([1, 0] * units, 0.01 * units**2), ts)
        full = pmz.simulate(system, [1, 0] * units, ts).ys
        reduced = pmz.simulate(pmz.project(flow, [0, 1]), full[1], ts[1:]).ys
        tol = 1e-6 if x64 else 1e-4
        expected = np.array([np.cos(2), -np.sin(2)]) / E
        for got in (flow.mean()[-1], full[-1], reduced[-1]):
            close(np.asarray(got) / units, expected, tol)
        close(np.asarray(flow.std()[-1]) / units, 0.1 / E, tol)


@pytest.mark.slow
@pytest.mark.parametrize("ts", [[0, 0, 1, 1], [1], [1, 1]])
def test_repeated_and_single_times(ts):
    expected = np.exp(ts[0] - np.array(ts))[:, None]
    flow = pmz.evolve(DECAY, pmz.Normal(1, 1), ts)
    close(flow.mean(), expected, 1e-7)
    for system, dt in ((DECAY, None), (DECAY, 0.05), (pmz.project(flow, 0), None)):
        ys = pmz.simulate(system, [1], ts, dt=dt).ys
        assert ys.shape == expected.shape
        close(ys, expected, 1e-7)
    noisy = pmz.simulate(pmz.SDE(drifts.decaying, 1), [1], ts, key=KEY).ys
    assert noisy.shape == expected.shape and noisy[0] == 1
    assert len(ts) == 1 or noisy[-1] == noisy[-2]


@pytest.mark.quick
def test_empty_batch():
    for system in (DECAY, pmz.SDE(drifts.decaying, 1)):
        paths = pmz.simulate(system, np.zeros((0, 2)), [0, 1], key=KEY)
        assert paths.ys.shape == (0, 2, 2) and paths.ok.shape == (0,)


@pytest.mark.slow
def test_decreasing_times():
    flow = pmz.evolve(DECAY, pmz.Normal(1, 1), [1, 0])
    close(flow.evaluate(0.333).std(), np.exp(0.667), 1e-6)
    implicit = {"dt": 0.01, "solver": diffrax.Kvaerno5()}
    for system, options in (
        (DECAY, {}),
        (DECAY, {"dt": 0.01}),
        (DECAY, implicit),
        (pmz.project(flow, 0), {}),
    ):
        close(
            pmz.simulate(system, [1], [1, 0.5, 0], **options).ys[:, 0],
            [1, E**0.5, E],
            1e-6,
        )
    with pytest.raises(ValueError, match="SDE cannot be solved backward"):
        pmz.simulate(pmz.SDE(drifts.decaying, 1), [1], [1, 0], key=KEY)


@pytest.mark.quick
def test_raw_and_other_keys():
    walk = pmz.SDE(drifts.resting, 1)
    for key in (jr.PRNGKey(0), jr.key(0, impl="rbg"), jr.key(0, impl="philox4x32")):
        close(
            pmz.simulate(walk, np.zeros((4000, 1)), [0, 1], dt=0.5, key=key)
            .ys[:, -1]
            .std(),
            1,
            0.05,
        )


@pytest.mark.parametrize(
    "y0, ts, options, error, message",
    [
        ([np.nan], [0, 1], {}, ValueError, "`y0` must be finite"),
        (jnp.array([1, np.inf]), [0, 1], {}, ValueError, "`y0` must be finite"),
        ([[1], [1, 2]], [0, 1], {}, ValueError, "`y0` is ragged"),
        (["a"], [0, 1], {}, TypeError, "`y0` must hold real numbers"),
        ([1j], [0, 1], {}, TypeError, "`y0` must hold real numbers"),
        (np.ones((2, 2, 2)), [0, 1], {}, ValueError, "`y0` must have shape"),
        ([1], 5, {}, ValueError, "`ts` must be a vector"),
        ([1], [0, 2, 1], {}, ValueError, "`ts` must be sorted"),
        ([1], [0, 1], {"dt": -1}, ValueError, "`dt` must be positive"),
        ([1], [0, 1], {"solver": diffrax.Tsit5}, TypeError, "`solver` must be"),
        ([1], [0, 1], {"solver": diffrax.Euler()}, ValueError, "Pass `dt`"),
        ([1], [0, 1], {"max_step": 5}, TypeError, "`max_step`.*max_steps"),
        ([1], [0, 1], {"increments": "three"}, ValueError, "`increments`"),
    ],
)
@pytest.mark.quick
def test_bad_arguments_are_named(y0, ts, options, error, message):
    with pytest.raises(error, match=message):
        pmz.simulate(DECAY, y0, ts, **options)


@pytest.mark.slow
def test_import_is_quiet_and_light():
    script = """
        import sys, jax, diffrax
        before = dict(jax.config.values)
        import pmz_jax
        assert before == dict(jax.config.values)
        assert not {"matplotlib", "ott", "optax", "scipy.stats"} & set(sys.modules)
    """
    assert run_python(script) == ""
