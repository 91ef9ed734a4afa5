"""Families for the questions that solve paths."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

import pmz_jax as pmz
from tests import drifts
from tests.generated.harness import family, key, positive_law, size
from tests.models import LINEAR, STILL, with_args

PATH_ERROR = 1e-3  # Of each variable's size, which the default tolerances must keep.
BINDING = pmz.ODE(
    lambda t, x, k: (k[0] * x[0] * x[1] - k[1] * x[2]) * jnp.array([-1.0, -1, 1]),
    np.ones(2),
)
WINDOW = pmz.ODE(
    lambda t, x, a: [-a[0] * x[0], (x[0] > a[1]) & (x[0] < a[2])], np.ones(3)
)
DECAY = pmz.ODE(drifts.clearing)
SPRING = pmz.SDE(lambda t, x, a: a[0] * (a[1] - x), lambda t, x, a: a[2], np.ones(3))


def compared(system, y0, ts, true):
    def ask():
        found = np.asarray(pmz.simulate(system, y0, ts).ys)
        return (
            np.abs(found - true) / np.abs(true).max(-2, keepdims=True)
        ).max() / PATH_ERROR

    return ask


def linear(rng, rates, span):
    """A linear system with these rates, in a random basis, units and clock."""
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    units, clock = np.array([size(rng) for _ in range(3)]), size(rng, 1e-6, 1e6)
    matrix, y0 = basis @ rates @ basis.T, rng.normal(size=(8, 3))
    times = np.append(0, np.sort(span * np.exp(rng.uniform(-8, 0, 4))))
    true = np.stack([y0 @ linalg.expm(matrix * t).T for t in times], 1) * units
    system = with_args(LINEAR, units[:, None] * matrix / units / clock)
    return compared(system, y0 * units, clock * times, true)


@family("simulate")
def oscillators(rng):
    turn, decay = rng.uniform(0, 3), rng.uniform(0, 1, 2)
    rates = linalg.block_diag([[-decay[0], turn], [-turn, -decay[0]]], -decay[1])
    return linear(rng, rates, 20)


@family("simulate")
def stiff_linear_systems(rng):
    return linear(rng, -np.diag([1, size(rng, 10, 100), size(rng, 100, 3e3)]), 30)


@family("simulate")
def conserved_totals(rng):
    """A + B ⇌ C, whose complex obeys a Riccati equation."""
    unit = size(rng)
    clock = size(rng, 1e-6, 1e6)
    b = size(rng, 1.5, 30)
    off = size(rng, 0.1, 10)
    times = np.append(0, np.geomspace(1e-2, size(rng, 1, 1e6), 4))
    low, high = np.sort(np.roots([1, -(1 + b + off), b]))
    fade = np.exp((low - high) * times)
    c = low * high * (1 - fade) / (high - low * fade)
    system = with_args(BINDING, np.array([1 / unit, off]) / clock)
    true = unit * np.column_stack([1 - c, b - c, c])
    return compared(system, true[0], clock * times, true)


@family("simulate")
def windows_in_the_state(rng):
    unit, rate, top = size(rng), size(rng, 1e-6, 1e6), rng.uniform(0.05, 0.9)
    share = rng.uniform(0.5, 0.95)
    system = with_args(WINDOW, np.array([rate, unit * top * share, unit * top]))
    end, starts = size(rng, 6, 100), rng.uniform(1, 2, 8)
    true = np.zeros((8, 2, 2))
    true[..., 0] = unit * np.outer(starts, [1, np.exp(-end)])
    true[:, 1, 1] = -np.log(share) / rate
    return compared(system, true[:, 0], [0, end / rate], true)


def distance(ys, quantiles):
    """From samples to a law, given by its quantiles at evenly spaced levels."""
    levels = (np.arange(len(quantiles)) + 0.5) / len(quantiles)
    return np.abs(np.quantile(ys, levels) - quantiles).mean() / quantiles.std()


LEVELS = (np.arange(4096) + 0.5) / 4096


@family("reduce")
def decay_at_a_random_rate(rng):
    unit, rate = size(rng), size(rng, 1e-6, 1e6)
    law, ts = positive_law(rng, rate, heavy=True), np.array([0, 0.1, 1, 3]) / rate

    def ask(looser=1):
        start = {"c": unit, "k": law}
        found = pmz.reduce(DECAY, start, "c", ts, tolerance=0.02 * looser)
        ys = np.asarray(found.sample(key(rng), 2**17, ts).ys, float)[..., 0]
        true = unit * np.exp(-np.outer(ts, law.isf(LEVELS)))
        return max(map(distance, ys.T[1:], true[1:])) / (0.02 * looser)

    return ask


def spring(rng):
    """An Ornstein-Uhlenbeck process: its system, rate, level and stationary spread."""
    unit, rate = size(rng), size(rng, 1e-6, 1e6)
    level = unit * rng.normal(0, 10)
    args = np.array([rate, level, unit * np.sqrt(2 * rate)])
    return with_args(SPRING, args), rate, level, unit


@family("reduce")
def noisy_relaxation(rng):
    system, rate, level, unit = spring(rng)
    times, shift, width = np.array([0, 0.2, 1, 3]), rng.normal(0, 3), size(rng, 0.3, 3)

    def ask(looser=1):
        law, ts = stats.norm(level + shift * unit, width * unit), times / rate
        tolerance = 0.03 * looser
        found = pmz.reduce(system, law, 0, ts, tolerance=tolerance, key=key(rng))
        ys = (np.asarray(found.sample(key(rng), 2**16, ts).ys, float) - level) / unit
        fade = np.exp(-times)[:, None]
        std = np.sqrt(1 + (width**2 - 1) * fade**2)
        true = shift * fade + std * stats.norm.ppf(LEVELS)
        return max(map(distance, ys[..., 0].T, true)) / tolerance

    return ask


@family("forecast")
def decay_from_a_given_start(rng):
    unit, rate, shape = size(rng), size(rng, 1e-6, 1e6), rng.uniform(1, 6)
    start, ts = positive_law(rng, unit), np.array([0, 0.3, 3]) / rate

    def ask(looser=1):
        law = {"c": start, "k": stats.gamma(shape, scale=rate / shape)}
        found = pmz.forecast(DECAY, law, "c", ts, tolerance=0.005 * looser)
        kept, squares = ((1 + k * ts * rate / shape) ** -shape for k in (1, 2))
        spread = np.sqrt(start.moment(2) * squares - (start.mean() * kept) ** 2)
        y0 = start.ppf([0.001, 0.3, 0.9, 0.999])[:, None]
        gaps = np.abs(found.mean(y0)[..., 0] - y0 * kept)
        return (gaps / spread).max() / (0.005 * looser)

    return ask


def within(found, true):
    """Four standard errors, and the round-off of the threshold."""
    return abs(float(found.value) - true) / (4 * float(found.stderr) + 0.005 * true)


@family("probability")
def tails_of_a_monotone_map(rng):
    unit, rate, chance = size(rng), size(rng, 1e-6, 1e6), size(rng, 1e-9, 0.1)
    law = positive_law(rng, unit, heavy=True)
    if np.isfinite(law.support()[1]):  # A bound leaves float32 few digits of its tail.
        chance = max(chance, 1e-3)
    threshold = law.isf(chance) / np.e
    if rng.random() < 0.25:
        law = stats.poisson(size(rng, 1, 30))
        count = law.isf(chance)
        threshold, chance = (count + 0.5) / np.e, law.sf(count)

    def ask(looser=1):
        start, ts = {"c": law, "k": rate}, [0, 1 / rate]
        found = pmz.probability(
            DECAY, start, "c", threshold, ts, key=key(rng), rtol=0.05 * looser
        )
        return within(found, chance)

    return ask


@family("probability")
def early_peaks(rng):
    """A dose that is absorbed and then cleared, watched for far too long."""
    unit, clock, fast = size(rng), size(rng, 1e-6, 1e6), rng.uniform(2, 10)
    system = with_args(LINEAR, np.array([[-fast, 0], [fast, -1]]) / clock)
    peak, score = fast ** (-1 / (fast - 1)), rng.uniform(1, 5)
    law, ts = [stats.lognorm(0.3, scale=unit), 0], [0, clock * size(rng, 3, 1e3)]

    def ask(looser=1):
        threshold = unit * peak * np.exp(0.3 * score)
        found = pmz.probability(
            system, law, 1, threshold, ts, key=key(rng), ever=True, rtol=0.05 * looser
        )
        return within(found, stats.norm.sf(score))

    return ask


def bounded(found, true):
    return abs(float(found.value[-1]) - true) / float(found.bound[-1])


def _call(x):
    return jnp.maximum(x[0] - x[1], 0)


STOCK_AND_STRIKE = pmz.SDE(
    lambda t, x, a: [a[0] * x[0], 0], lambda t, x, a: [[a[1] * x[0]], [0]], np.ones(2)
)


@family("estimate")
def calls(rng):
    unit, end, growth = size(rng), size(rng, 1e-6, 1e6), rng.normal(0, 0.3)
    spread, strike = rng.uniform(0.1, 0.8), rng.uniform(0.7, 1.3)
    system = with_args(STOCK_AND_STRIKE, np.array([growth / end, spread / end**0.5]))
    d = (growth - np.log(strike)) / spread + spread / 2
    true = np.exp(growth) * stats.norm.cdf(d) - strike * stats.norm.cdf(d - spread)

    def ask(looser=None):
        start, rtol = unit * np.array([1, strike]), looser and 0.005 * looser
        found = pmz.estimate(
            system, _call, pmz.Dirac(start), [0, end], key=key(rng), rtol=rtol
        )
        return bounded(found, unit * true)

    return ask


@family("estimate")
def mean_decay(rng):
    unit, rate = size(rng), size(rng, 1e-6, 1e6)
    law, end = positive_law(rng, rate, heavy=True), size(rng, 0.1, 5) / rate
    true = integrate.quad(lambda q: np.exp(-end * law.ppf(q)), 0, 1)[0]

    def ask():
        found = pmz.estimate(DECAY, "c", {"c": unit, "k": law}, [0, end], key=key(rng))
        return abs(float(found["c"][-1]) - unit * true) / float(found.bound[-1, 0])

    return ask


def shares(found, first, total):
    gaps = np.abs(np.array([found.first[-1] - first, found.total[-1] - total]))
    return gaps.max() / float(found.error)


@family("sensitivity")
def correlated_linear_systems(rng):
    matrix, root = rng.normal(size=(2, 3, 3)) / 2
    units, clock = np.array([size(rng) for _ in range(3)]), size(rng, 1e-6, 1e6)
    cov, row = root @ root.T + 0.05 * np.eye(3), linalg.expm(matrix)[0]
    first = (cov @ row) ** 2 / np.diag(cov) / (row @ cov @ row)
    total = row**2 / np.diag(np.linalg.inv(cov)) / (row @ cov @ row)

    def ask():
        system = with_args(LINEAR, units[:, None] * matrix / units / clock)
        law = pmz.Normal(units, factor=units[:, None] * np.linalg.cholesky(cov))
        return shares(
            pmz.sensitivity(system, law, 0, [0, clock], key=key(rng)), first, total
        )

    return ask


def of_a_product(f, law, variances, rng):
    """For independent factors of mean one and these variances."""
    whole = np.prod(1 + variances)
    first, total = np.array([variances, whole * variances / (1 + variances)]) / (
        whole - 1
    )

    def ask(looser=1):
        found = pmz.sensitivity(
            STILL, law(), f, [0], key=key(rng), tolerance=0.01 * looser
        )
        return shares(found, first, total)

    return ask


@family("sensitivity")
def products_of_lognormals(rng):
    logs, spreads = rng.uniform(-5, 5, 4), rng.uniform(0.05, 0.6, 4)
    return of_a_product(
        jnp.prod, lambda: pmz.LogNormal(logs, spreads), np.expm1(spreads**2), rng
    )


def _g(x):
    return jnp.prod((jnp.abs(4 * x[:4] - 2) + x[4:]) / (1 + x[4:]))


@family("sensitivity")
def sobols_function(rng):
    weights = np.array([size(rng, 0.01, 30) for _ in range(4)])

    def law():
        return pmz.Product(pmz.Uniform(0, np.ones(4)), pmz.Dirac(weights))

    return of_a_product(_g, law, 1 / (3 * (1 + weights) ** 2), rng)


@family("calibrate")
def linear_gaussian_problems(rng):
    (matrix, root), times = rng.normal(size=(2, 4, 4)) / 2, np.linspace(0, 2, 7)
    unit, clock, noise = size(rng), size(rng, 1e-6, 1e6), size(rng, 0.02, 1)
    mean, cov = rng.normal(size=4), root @ root.T + 0.1 * np.eye(4)
    design = np.array([linalg.expm(matrix * t)[0] for t in times])
    data = design @ rng.multivariate_normal(mean, cov) + noise * rng.normal(size=7)
    spread = design @ cov @ design.T + noise**2 * np.eye(7)
    gain = cov @ design.T @ np.linalg.inv(spread)
    evidence = stats.multivariate_normal(design @ mean, spread).logpdf(data)
    after = mean + gain @ (data - design @ mean)
    std = np.diag(cov - gain @ design @ cov) ** 0.5

    def ask():
        prior = pmz.Normal(unit * mean, factor=unit * np.linalg.cholesky(cov))
        fit = pmz.calibrate(
            with_args(LINEAR, matrix / clock),
            prior,
            clock * times,
            unit * data[:, None],
            f=[0],
            noise=unit * noise,
            key=key(rng),
        )
        found = (np.asarray(fit.law.quantile(LEVELS[8::16])) / unit - after) / std
        gap = np.abs(found - stats.norm.ppf(LEVELS[8::16, None])).mean(0).max()
        surprise = abs(float(fit.log_evidence) + 7 * np.log(unit) - evidence)
        return max(gap / float(fit.error), surprise / 0.2)

    return ask
