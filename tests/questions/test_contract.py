"""What every question promises: budgets, an optional key, a bar, and saving."""

import functools
import io
import pickle
import re
import sys
import types
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy import stats

import pmz_jax as pmz
from pmz_jax._core import progress
from pmz_jax._solve import budget
from tests import drifts
from tests.helpers import DECAY, close

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("float32")]

# The decay from N(1, 1) ends as N(1/e, 1/e²), and its noise adds to that variance.
LAW, TS = pmz.Normal(np.float32([1, 1]), 1), [0, 1]
NOISY = pmz.SDE(drifts.decaying, 0.5)
STD = np.sqrt(np.exp(-2) + 0.25 * (1 - np.exp(-2)) / 2)


def wave(x):
    return jnp.sin(4 * x[0]) + x[1] ** 2


# Each takes a factor on a tolerance that some thousands of paths meet.
QUESTIONS = {
    "reduce": lambda x, **k: pmz.reduce(DECAY, LAW, wave, TS, tolerance=0.02 * x, **k),
    "forecast": lambda x, **k: pmz.forecast(
        DECAY, LAW, 0, TS, f=wave, tolerance=0.03 * x, reach=2, **k
    ),
    "estimate": lambda x, **k: pmz.estimate(NOISY, 0, LAW, TS, atol=0.005 * x, **k),
    "probability": lambda x, **k: pmz.probability(
        NOISY, LAW, 0, 2.0, TS, rtol=0.05 * x, dt=0.05, **k
    ),
    "sensitivity": lambda x, **k: pmz.sensitivity(
        DECAY, LAW, wave, TS, tolerance=0.03 * x, **k
    ),
    "calibrate": lambda x, **k: pmz.calibrate(
        DECAY, LAW, TS, [np.nan, 0.5], f=[0], noise=0.2, tolerance=0.1 * x, **k
    ),
}


def leaves(result):
    return jax.tree.leaves(jax.device_get(result))


@functools.cache
def answer(name):
    return QUESTIONS[name](1)


@pytest.mark.parametrize("name", QUESTIONS)
def test_without_a_key_the_answer_is_fixed(name):
    first, again = answer(name), QUESTIONS[name](1, max_seconds=1e6)
    assert first.converged and first.solves > 1000
    np.testing.assert_equal(leaves(first), leaves(again))
    assert f"{int(first.solves):,}" in repr(first)


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("share", [0.02, 2])
def test_max_solves_is_kept_and_raising_it_helps(name, share):
    most = max(int(share * int(answer(name).solves)), 1000)
    with pytest.warns(pmz.AccuracyWarning, match="not reached.*Raise `max_solves`"):
        short = QUESTIONS[name](0.02, max_solves=most)
    assert not short.converged and most / 8 < int(short.solves) <= most
    assert "not converged" in repr(short)
    assert QUESTIONS[name](1, max_solves=64 * int(answer(name).solves)).converged


@pytest.mark.parametrize("name", QUESTIONS)
def test_max_seconds_ends_the_rounds(name, monkeypatch):
    """On this clock each path takes a millisecond, and nothing else takes any time."""
    clock, spend = [0.0], budget.Budget.spend

    def slowly(self, paths, cost):
        spend(self, paths, cost)
        clock[0] += paths / 1000

    fake = types.SimpleNamespace(monotonic=lambda: clock[0])
    monkeypatch.setattr(budget, "time", fake)
    monkeypatch.setattr(budget.Budget, "spend", slowly)
    with pytest.warns(pmz.AccuracyWarning, match="not reached.*Raise `max_seconds`"):
        short = QUESTIONS[name](0.002, max_seconds=100)
    assert not short.converged and 20 < clock[0] < 110


def test_a_short_budget_still_bounds_the_error():
    for most in (600, 3000, 20_000):
        with pytest.warns(pmz.AccuracyWarning, match="`max_solves`"):
            mean = QUESTIONS["estimate"](0.02, max_solves=most)
        assert abs(mean.value[-1, 0] - 1 / np.e) <= mean.bound[-1, 0] < 0.5


def test_too_few_paths_are_not_trusted_even_if_they_agree():
    with pytest.warns(pmz.AccuracyWarning, match="too few to be sure"):
        mean = pmz.estimate(DECAY, 0, LAW, TS, atol=1.0, max_solves=256)
    assert not mean.converged


@pytest.mark.quick
def test_wrong_budgets_are_named():
    with pytest.raises(ValueError, match="`max_solves` must be at least 256"):
        QUESTIONS["estimate"](1, max_solves=3)
    with pytest.raises(ValueError, match="`max_seconds` must be a positive"):
        QUESTIONS["sensitivity"](1, max_seconds=0)
    with pytest.raises(ValueError, match="need a `tolerance`"):
        pmz.reduce(DECAY, LAW, 0, TS, max_solves=1000)
    with pytest.raises(ValueError, match="need a law or a tolerance"):
        pmz.estimate(DECAY, 0, np.ones((3, 2)), TS, max_seconds=1)


def test_converged_holds_under_jit():
    for atol, met in ((None, True), (1e-6, False)):
        run = functools.partial(pmz.estimate, DECAY, 0, ts=TS, atol=atol)
        settings = pmz.estimate(DECAY, 0, LAW, TS, atol=0.002).settings
        traced = jax.jit(lambda law, run=run, k=settings: run(law, **k))(LAW)
        assert bool(traced.converged) == met


def test_the_bound_of_a_probability_covers_its_steps():
    """Twenty Euler steps move this probability by more than its sampling error."""
    true = stats.norm(1 / np.e, STD).sf(2.0)
    chances = [QUESTIONS["probability"](0.4, key=jax.random.key(k)) for k in range(20)]
    misses = np.array([abs(x.value - true) for x in chances])
    assert (misses <= [x.bound for x in chances]).all()
    assert np.mean(misses > [2 * x.stderr for x in chances]) > 0.3
    assert max(x.bound for x in chances) < 0.4 * true


OTHERS = {
    "equilibrium": lambda: pmz.equilibrium(NOISY),
    "paths": lambda: pmz.simulate(DECAY, [1.0, 2.0], TS),
    "conditional mean": lambda: pmz.conditional_mean(DECAY, LAW, 0, [[1], [2]], TS),
}


@pytest.mark.parametrize("name", [*QUESTIONS, *OTHERS])
def test_results_are_saved_pickled_and_converted(name, tmp_path):
    result = OTHERS[name]() if name in OTHERS else answer(name)
    pmz.save(tmp_path / "result", result)
    loaded = pmz.load(tmp_path / "result")
    assert repr(loaded) == repr(result)
    np.testing.assert_equal(leaves(pickle.loads(pickle.dumps(result))), leaves(result))
    # The settings are not saved, and hold the only other arrays.
    saved = {np.asarray(x).tobytes() for x in jax.tree.leaves(loaded)}
    extra = [x for x in jax.tree.leaves(result) if np.asarray(x).tobytes() not in saved]
    assert len(extra) <= len(getattr(result, "settings", None) or {})
    if name != "reduce":
        xarray.testing.assert_identical(loaded.to_xarray(), result.to_xarray())


def test_datasets_hold_the_answers():
    table = answer("forecast").to_xarray()
    true = np.sin(4 * table.given_x0 / np.e) + 2 / np.e**2
    close(table.x0.sel(time=1), true, 0.03)
    assert table.attrs["converged"] and table.attrs["solves"] > 0
    chance = answer("probability").to_xarray().sel(threshold=2.0)
    assert abs(chance.value - stats.norm(1 / np.e, STD).sf(2.0)) < chance.bound
    # The posterior of a normal prior, given one normal measurement of x / e.
    gain = np.exp(-1) / (np.exp(-2) + 0.04)
    draws = answer("calibrate").to_xarray().posterior.sel(unknown="x0")
    close(draws.mean(), 1 + gain * (0.5 - 1 / np.e), 0.05)
    law = pmz.equilibrium(NOISY).to_xarray()
    close((law.mass * law.x0**2).sum(), 0.125, rtol=1e-3)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "stream, meter, delay, shown",
    [
        (Terminal, None, 0, True),
        (Terminal, None, 1e3, False),
        (Terminal, diffrax.NoProgressMeter(), 0, False),
        (io.StringIO, None, 0, False),
    ],
    ids=["long", "short", "turned off", "no terminal"],
)
def test_a_long_call_shows_its_error(stream, meter, delay, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(progress, "_REFRESH", 0)
    with warnings.catch_warnings(action="error"):
        QUESTIONS["sensitivity"](0.1, progress_meter=meter)
    assert bool(screen.getvalue()) == shown
    if shown:
        lines = re.findall(r"(\d+)%.*?error (\S+), tolerance 0.003,", screen.getvalue())
        shares, errors = np.array(lines, float).T
        assert errors[0] > 2 * errors[-1] > 0.006 and shares[0] < 50 < shares[-1]


@pytest.mark.slow
def test_a_larger_budget_meets_the_tolerance_for_a_hundred_inputs():
    ring = pmz.ODE(lambda t, x, args: -x + 0.1 * jnp.roll(x, 1))
    law = pmz.Uniform(np.zeros(100), 1)
    shares = pmz.sensitivity(ring, law, 0, TS, max_solves=10**7)
    weights = stats.poisson(0.1).pmf(np.arange(100))[-np.arange(100)] ** 2
    assert shares.converged
    close(shares.first[-1], weights / weights.sum(), 0.01)
