"""Generated problems with exact answers, asked in float32 with no options.

A family is a function of a random generator. It draws a problem, and returns a function
that asks the library and gives the true error as a multiple of the stated one.
"""

import collections
import contextlib
import re
import warnings

import jax
import jax.random as jr
import numpy as np
from scipy import stats

import pmz_jax as pmz

FAMILIES = {}

# What a user does on reading a message. `ask` takes these keywords.
REMEDIES = {
    "(raise|Raise|larger|loosen|Loosen) `(tolerance|rtol|atol)`": {"looser": 10},
    "Record for longer|Record 40 runs": {"longer": 30},
    r"Splines\(16\)": {"basis": pmz.Splines(16)},
    "more cells": {"cells": 256},
}


def family(question):
    def register(draw):
        FAMILIES[draw.__name__] = question, draw
        return draw

    return register


def attempt(ask, **remedy):
    """The outcome, and what the library said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmz.AccuracyWarning)
        try:
            ratio = float(ask(**remedy))
        except (RuntimeError, ValueError) as error:
            return "announced", str(error)
    if caught:
        return "announced", " ".join(str(own.message) for own in caught)
    return "right" if ratio <= 1 else "wrong", f"{ratio:.3g} times the stated error"


@contextlib.contextmanager
def jax_defaults():
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@jax_defaults()
def tally(name, seeds):
    """Counts of the outcomes, and a line on each problem that was not simply right."""
    counts, notes = collections.Counter(), []
    for seed in seeds:
        ask = FAMILIES[name][1](np.random.default_rng([seed, *name.encode()]))
        outcome, said = attempt(ask)
        counts[outcome] += 1
        if outcome != "right":
            notes.append(f"{name}, seed {seed}: {outcome}: {said}")
        for pattern, remedy in REMEDIES.items():
            if outcome == "announced" and re.search(pattern, said):
                after, said = attempt(ask, **remedy)
                if after != "right":
                    counts["advice failed"] += 1
                    notes.append(f"{name}, seed {seed}, with {remedy}: {after}: {said}")
                break
    return counts, notes


def size(rng, low=1e-9, high=1e9):
    """A number whose logarithm is uniform, as for a unit."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def key(rng):
    return jr.key(rng.integers(2**31))


def positive_law(rng, scale, heavy=False):
    """A bounded, skewed or heavy-tailed law of SciPy, of about that size."""
    shape = rng.uniform(2, 6)
    laws = [
        stats.uniform(scale / 2, scale),
        stats.beta(shape / 2, 3, scale=3 * scale),
        stats.gamma(shape, scale=scale / shape),
        stats.lognorm(shape / 8, scale=scale),
        stats.weibull_min(shape / 2, scale=scale),
        stats.pareto(shape + 3, scale=scale),
    ]
    return laws[rng.integers(len(laws) - (not heavy))]
