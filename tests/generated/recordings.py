"""Families of exactly sampled series, cut up as real ones are."""

import numpy as np
import pandas as pd
from scipy import stats

import pmz_jax as pmz
from tests.generated.harness import family, key, size
from tests.generated.paths import LEVELS, distance

FRAMES = 6000


def calendar(rng, frames):
    """Times for that many frames, and which steps of the process they keep."""
    kind, count = rng.integers(4), np.arange(frames)
    if kind == 0:
        return pd.bdate_range("1900-01-01", periods=frames).values, count
    if kind == 1:
        return pd.date_range("2001-01-01", periods=frames, freq="min").values, count
    # Short runs, as between weekends; or long ones, between outages.
    run, gap = (5, 2) if kind == 2 else (500, 100)
    rows = count + gap * (count // run)
    return size(rng, 1e-6, 1e6) * rows, rows


def fitted(rng, law, step, kept):
    """`step(x, rng)` is exact, and a frame keeps that share of the correlation."""
    unit, seed = size(rng), rng.integers(2**31)

    def ask(longer=1, **options):
        own = np.random.default_rng(seed)
        times, rows = calendar(own, FRAMES * min(longer, 10))
        xs = [law.rvs(random_state=own)]
        for _ in range(rows[-1]):
            xs.append(step(xs[-1], own))
        flow = pmz.from_paths(times, unit * np.array(xs)[None, rows, None])
        surrogate = pmz.project(flow, 0, stationary=True, **options)
        time = -float(np.diff(flow.runs[0].ts).min()) / np.log(kept)
        paths = surrogate.sample(key(own), 8192, [0, 5 * time, 6 * time])
        ys = np.asarray(paths.ys, float)[..., 0] / unit
        # The model cannot be better than the sampling error of its recording.
        allowed = 0.05 + 3 * np.sqrt(-2 / np.log(kept) / len(rows))
        memory = abs(np.corrcoef(ys[:, 1], ys[:, 2])[0, 1] - np.exp(-1))
        return max(distance(ys[:, 2], law.ppf(LEVELS)), memory) / allowed

    return ask


@family("project")
def ornstein_uhlenbeck_series(rng):
    kept, level = np.exp(-size(rng, 0.02, 0.3)), rng.normal(0, 10)

    def step(x, rng):
        return level + kept * (x - level) + np.sqrt(1 - kept**2) * rng.normal()

    return fitted(rng, stats.norm(level), step, kept)


@family("project")
def square_root_series(rng):
    kept, shape = np.exp(-size(rng, 0.02, 0.3)), rng.uniform(2, 8)

    def step(x, rng):
        scale = (1 - kept) / 2
        return scale * rng.noncentral_chisquare(2 * shape, kept * x / scale)

    return fitted(rng, stats.gamma(shape), step, kept)
