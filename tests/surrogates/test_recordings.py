"""Stationary surrogates of recordings that the tests generate."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import pmz_jax as pmz
from tests.helpers import KEY, close, w1
from tests.models import autocorrelation, dwell_time, euler_recording, exact_recording

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("float32")]

# Recordings of one length share their compiled programs.
FRAMES = 200_000
CIRCLE = (-np.pi, np.pi)
OU = exact_recording(-1, 1, 0.01, FRAMES)


def fit(xs, step, periods=None, **options):
    flow = pmz.from_paths(step * np.arange(len(xs)), xs[None], periods=periods)
    return flow, pmz.project(flow, range(xs.shape[1]), stationary=True, **options)


def slope_and_rate(surrogate):
    slope = surrogate.drift(0, [0.5]) - surrogate.drift(0, [-0.5])
    return slope[0], surrogate.diffusion(0, [0.0])[0, 0] ** 2


def paths_like(surrogate, xs, step, frames):
    starts = xs[:: len(xs) // 512][:512]
    return np.asarray(
        pmz.simulate(surrogate, starts, step * np.arange(frames), key=KEY).ys
    )


def check_kinetics(surrogate, xs, step, lags, levels, dwell=0.2):
    ys = paths_like(surrogate, xs, step, 1500)
    for i in range(xs.shape[1]):
        assert w1(ys[:, ::5, i].ravel(), xs[:, i]) < 0.05
    x, y = xs[None, :, 0], ys[..., 0]
    close(autocorrelation(y, lags), autocorrelation(x, lags), 0.08)
    close(dwell_time(y, step, *levels), dwell_time(x, step, *levels), rtol=dwell)


@pytest.mark.slow
def test_a_markovian_recording_is_sound_and_memory_does_it_no_harm():
    flow, surrogate = fit(OU, 0.01)
    close(slope_and_rate(surrogate), [-1, 1], 0.08)
    report = pmz.diagnose(flow, surrogate, key=KEY)
    assert not report.findings and "Nothing needs changing" in repr(report)
    close(report.autocorrelations[1, :, 0], np.exp(-report.lags), 0.05)
    close(report.timescales[:, 0, 0], 1, 0.1)
    ys = paths_like(fit(OU, 0.01, memory=2)[1], OU, 0.1, 400)[..., 0]
    close([ys.var(), *autocorrelation(ys, [5, 10])], [0.5, *np.exp([-0.5, -1])], 0.04)


def test_no_increment_crosses_a_gap():
    ts = 0.01 * np.arange(3 * FRAMES)
    kept = np.arange(len(ts)) % 600 < 200
    flow = pmz.from_paths(ts[kept], exact_recording(-1, 1, 0.01, len(ts))[None, kept])
    assert [len(run.ts) for run in flow.runs] == [200] * 1000
    close(slope_and_rate(pmz.project(flow, 0, stationary=True)), [-1, 1], 0.1)


def test_runs_of_any_lengths_are_pooled():
    ends = [30_000, 31_000, 120_000]
    xs = np.split(OU, ends)[::-1]
    flow = pmz.from_paths([0.01 * np.arange(len(x)) for x in xs], xs, names=["x"])
    surrogate = pmz.project(flow, "x", stationary=True)
    close(slope_and_rate(surrogate), [-1, 1], 0.08)
    assert surrogate.names == ("x",)
    with pytest.raises(ValueError, match="differ in their times.*stationary=True"):
        pmz.project(flow, 0)


@pytest.mark.slow
def test_measurement_noise_is_left_behind_and_named():
    noisy = OU + np.random.default_rng(1).normal(0, 0.1, OU.shape)
    flow, surrogate = fit(noisy, 0.01)
    close(slope_and_rate(surrogate), [-1, 1], 0.15)
    assert pmz.diagnose(flow, surrogate, key=KEY).findings == ["measurement noise"]
    with pytest.warns(pmz.AccuracyWarning, match="measurement noise.*longer `lag`"):
        fit(noisy, 0.01, lag=0.01)


def test_too_few_transitions_are_named():
    with pytest.warns(pmz.AccuracyWarning, match="too few transitions"):
        fit(exact_recording(-1, 1, 5e-5, FRAMES), 5e-5, lag=5e-5)


def test_an_angle_keeps_its_current(tmp_path):
    def force(x):
        return 0.4 - jnp.sin(x)

    turning = euler_recording(force, [1], [0], 0.01, FRAMES, every=5)
    angle = (turning + np.pi) % (2 * np.pi) - np.pi
    with pytest.warns(pmz.AccuracyWarning, match="wrapped.*periods"):
        fit(angle, 0.05, lag=0.05)
    pmz.save(tmp_path / "angle", fit(angle, 0.05, [CIRCLE])[1])
    surrogate = pmz.load(tmp_path / "angle")
    assert surrogate.periods == (CIRCLE,)
    for x in (2.0, -3.1, 2 + 2 * np.pi):
        close(
            [surrogate.drift(0, [x])[0], surrogate.diffusion(0, [x])[0, 0]],
            [force(x), 1],
            0.09,
        )
    ys = paths_like(surrogate, angle, 0.2, 500)[..., 0]
    assert np.abs(ys).max() <= np.float32(np.pi)
    close(
        np.diff(np.unwrap(ys)).mean() / 0.2, turning[-1, 0] / (0.05 * FRAMES), rtol=0.06
    )

    # The density of a tilted washboard, by quadrature.
    x = np.linspace(*CIRCLE, 9)[:-1] + 0.2
    ahead = [
        integrate.quad(
            lambda s, a=a: np.exp(0.8 * (a - s) + 2 * (np.cos(a) - np.cos(s))),
            a,
            a + 2 * np.pi,
        )[0]
        for a in x
    ]
    density = np.array(ahead) / np.mean(ahead) / (2 * np.pi)
    close(pmz.equilibrium(surrogate).law.pdf(x), density, 0.012)
    late = pmz.evolve(surrogate, pmz.Normal(3, 0.2), [0, 20], method=pmz.Grid(128))
    close(late.evaluate(20).pdf(x), density, 0.012)


def test_an_angle_beside_an_ordinary_variable():
    def drift(x):
        return [1 - 0.5 * jnp.sin(x[0]), jnp.cos(x[0]) - x[1]]

    xs = euler_recording(drift, [1, 0.7], [0, 0], 0.01, FRAMES, every=5)
    _, surrogate = fit(xs, 0.05, [CIRCLE, None], basis=pmz.Splines(6))
    for x in ([3.1, -0.3], [-3.1, -0.3], [0.5, 0.5]):
        close(surrogate.drift(0, x), drift(np.array(x)), 0.15)
    law = pmz.equilibrium(surrogate, method=pmz.Grid(64)).law
    close(
        law.expect(lambda x: jnp.cos(x[0]) * x[1]),
        np.mean(np.cos(xs[:, 0]) * xs[:, 1]),
        0.02,
    )


@pytest.mark.slow
def test_an_oscillator_keeps_its_variances_and_its_position_alone_needs_memory():
    xs = exact_recording([[0, 1], [-4, -0.1]], [[0], [0.2**0.5]], 0.05, FRAMES)
    ys = paths_like(fit(xs, 0.05)[1], xs, 1, 100)[:, 30:]
    close(ys.var((0, 1)), [0.25, 1], rtol=0.1)
    with pytest.warns(pmz.AccuracyWarning, match="memory.*inertial"):
        fit(xs[:, :1], 0.05)


@pytest.mark.extended
def test_a_slow_random_walk_is_too_short_but_not_inertial():
    xs = np.random.default_rng(4).normal(size=(10**6, 1)).cumsum(0)
    with pytest.warns(pmz.AccuracyWarning, match="too few transitions") as caught:
        fit(xs, 1.0)
    assert "inertial" not in str(caught[0].message)


def test_a_coarse_transient_is_not_taken_for_an_equilibrium():
    rng, decay = np.random.default_rng(0), np.exp(-0.5)
    xs = [rng.normal(100, 1, 20_000)]
    for _ in range(9):
        xs.append(decay * xs[-1] + rng.normal(0, (0.5 - decay**2 / 2) ** 0.5, 20_000))
    flow = pmz.from_paths(0.5 * np.arange(10), np.stack(xs, 1)[..., None])
    with pytest.warns(pmz.AccuracyWarning, match="law is off"):
        surrogate = pmz.project(flow, 0, stationary=True)
    close(surrogate.drift(0, [30.0]) / 30, -1, 0.03)
    close(surrogate.diffusion(0, [30.0]) ** 2, 1, 0.06)


@pytest.mark.slow
def test_wells_that_relax_within_a_frame_keep_their_weights():
    def drift(x):
        return -jax.grad(lambda x: 2.5 * (x[0] ** 2 - 1) ** 2 + 0.3 * x[0])(x)

    xs = euler_recording(drift, [2**0.5], [1], 0.002, 6000, every=100)
    _, surrogate = fit(xs, 0.2, basis=pmz.Splines(16))
    check_kinetics(surrogate, xs, 0.2, [1, 5, 20], (-0.6, 0.6), dwell=0.25)


@functools.cache
def hidden_forcing():
    def drift(x):
        return [x[0] - x[0] ** 3 + x[1], -x[1] / 2]

    return euler_recording(drift, [0.3, 0.35], [1, 0], 0.02, FRAMES, every=10)[:, :1]


@pytest.mark.slow
def test_memory_mends_the_rates_of_a_well_with_hidden_forcing(tmp_path):
    xs = hidden_forcing()
    with pytest.warns(pmz.AccuracyWarning, match="memory=3"):
        assert fit(xs, 0.2)[1].correlation_error > 0.2
    pmz.save(tmp_path / "well", fit(xs, 0.2, memory=3)[1])
    surrogate = pmz.load(tmp_path / "well")
    assert len(surrogate.memory.timescales) == 3
    check_kinetics(surrogate, xs[::5], 1, [1, 5, 20, 50], (-0.8, 0.8))
    with pytest.raises(ValueError, match="memory=0"):
        pmz.equilibrium(surrogate)


@pytest.mark.slow
def test_memory_mends_a_particle_in_a_heat_bath():
    def drift(x):
        return [x[1], x[0] - x[0] ** 3 + x[2], -x[2] - x[1]]

    xs = euler_recording(drift, [0, 0, 0.3**0.5], [1, 0, 0], 0.005, FRAMES, 20)[:, :2]
    with pytest.warns(pmz.AccuracyWarning, match="memory"):
        fit(xs, 0.1)
    check_kinetics(fit(xs, 0.1, memory=2)[1], xs[::4], 0.4, [12, 50, 125], (-0.8, 0.8))


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_gradients_reach_the_data():
    xs, ts = exact_recording(-1, 1, 0.2, 4000)[None], 0.2 * np.arange(4000)

    def rate(scale):
        flow = pmz.from_paths(ts, scale * xs)
        surrogate = pmz.project(flow, 0, stationary=True, basis=pmz.Polynomials(1))
        return surrogate.diffusion(0, [0.0])[0, 0] ** 2

    # A variance rate is of second degree in the unit of length.
    value, slope = jax.jit(jax.value_and_grad(rate))(1.0)
    close([value, slope / value], [1, 2], 0.08)


@pytest.mark.quick
def test_padding_restarts_and_missing_frames():
    ts, xs = np.arange(10.0), np.arange(20.0).reshape(2, 10, 1)
    xs[0, 7:] = np.nan
    assert [len(run.ts) for run in pmz.from_paths(ts, xs).runs] == [7, 10]
    xs[1, 4] = np.nan
    with pytest.warns(pmz.AccuracyWarning, match="NaN in 1 frames"):
        flow = pmz.from_paths(ts, xs)
    close(flow.mean()[[0, 4, 9], 0], [5, 4, 19])
    with pytest.warns(pmz.AccuracyWarning, match="restart: 2 frames"):
        flow = pmz.from_paths([0, 1, 2, 3, 4, 3, 4, 5, 6, 7], ts[None, :, None])
    assert [run.xs[:, 0].tolist() for run in flow.runs] == [[0, 1, 2], [5, 6, 7, 8, 9]]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lag": 1e-4}, "`lag` is a time"),
        ({"memory": -1}, "`memory` must be at least 0"),
        ({"periods": [(1, 0)]}, "`periods` must have"),
        ({"periods": [CIRCLE], "basis": pmz.Quantiles()}, "no periodic form"),
    ],
)
@pytest.mark.quick
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit(OU[:100], 0.01, **options)


def square_root_series(frames, kept=0.95, shape=3):
    rng, xs, scale = np.random.default_rng(0), [shape], (1 - kept) / 2
    for _ in range(frames - 1):
        xs.append(scale * rng.noncentral_chisquare(2 * shape, kept * xs[-1] / scale))
    return np.array(xs)[:, None]


def test_a_series_that_rises_during_its_gaps_keeps_its_long_run():
    days = np.flatnonzero(np.arange(8400) % 7 < 5)
    xs = square_root_series(8400)[days] + 0.1 * (2 - days % 7)[:, None]
    surrogate = pmz.project(pmz.from_paths(days, xs[None]), 0, stationary=True)
    ys = surrogate.sample(KEY, 8192, [0, 300]).ys[:, -1]
    assert w1(ys, xs) < 0.08 and 0 < surrogate.law_error < 0.08


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_single_transient_is_too_little_to_judge_a_law_by():
    rng = np.random.default_rng(0)
    xs = np.cumsum(rng.normal(0.3, 1, (64, 100, 1)), 1)
    with pytest.warns(pmz.AccuracyWarning, match="too few runs.*Record 40 runs"):
        assert fit(np.cumsum(rng.normal(0.3, 1, (6400, 1)), 0), 1)[1].law_error > 0.5
    flow = pmz.from_paths(np.arange(100), xs)
    surrogate = pmz.project(flow, 0, stationary=True, basis=pmz.Polynomials(1))
    close(surrogate.drift(0, [15.0]), 0.3, 0.05)


@pytest.mark.slow
def test_memory_follows_three_time_scales():
    rates = np.array([1, 0.05, 0.0025])
    noise = np.diag(np.sqrt(2 * rates))
    xs = exact_recording(-np.diag(rates), noise, 0.2, FRAMES).sum(1, keepdims=True)
    flow, surrogate = fit(xs, 0.2, memory=3)
    report = pmz.diagnose(flow, surrogate, key=KEY)
    recorded, modelled = report.autocorrelations
    assert (np.abs(recorded - modelled) < 3 * report.stderr).all()
    assert report.lags[-1] > 200 and report.stderr.max() < 0.035


@pytest.mark.slow
def test_what_memory_costs_is_said():
    """Filters are linear, and so keep the law of a skewed series only roughly."""
    parts = exact_recording(-np.diag([0.2, 0.01]), np.diag([0.2, 0.05]), 1, 8000)
    xs = np.exp(1.5 * parts.sum(1, keepdims=True))
    with pytest.warns(
        pmz.AccuracyWarning, match="error in law from.*leave it out"
    ) as said:
        fit(xs, 1, memory=3)
    assert "Pass `memory" not in str(said[0].message)
    with pytest.warns(pmz.AccuracyWarning, match="memory that the surrogate lacks"):
        plain = fit(xs, 1)[1]
    assert w1(plain.sample(KEY, 8192, [0, 500]).ys[:, -1], xs) < 0.06


def test_a_fitted_drift_leads_back_and_long_steps_warn():
    xs = euler_recording(lambda x: 4 * x * (1 - x * x), [1], [1], 0.01, 6000, every=100)
    with warnings.catch_warnings(action="ignore", category=pmz.AccuracyWarning):
        surrogate = fit(xs, 1, basis=pmz.Splines(16))[1]
    assert surrogate.drift(0, [-50.0]) > 0 > surrogate.drift(0, [50.0])
    with pytest.warns(
        pmz.AccuracyWarning, match="too long for this fitted.*Leave `dt`"
    ):
        pmz.simulate(surrogate, xs, [0, 5], dt=3 * surrogate.hints.longest, key=KEY)
    assert w1(pmz.simulate(surrogate, xs, [0, 50], key=KEY).ys[:, -1], xs) < 0.05
