import numpy as np
import pytest
from scipy import linalg

import pmz_jax as pmz
from pmz_jax import linear
from tests.helpers import COV0, KEY, TS, close, coupled, linear_moments

B, LAW = coupled(-1, 0.1), pmz.Normal(np.ones(10), COV0)
TIMES = [0, 1, 5, 10]
SURROGATE = np.array([2, 1.49744736, 0.95598948, 0.57976550])
CONDITIONAL = np.array([2, 1.43576957, 0.81923230, 0.49528002])


@pytest.mark.slow
def test_reference_values():
    close(linear.surrogate_mean(B, LAW, 0, [2], TIMES)[:, 0], SURROGATE, 1e-8)
    close(linear.conditional_mean(B, LAW, 0, [2], TIMES)[:, 0], CONDITIONAL, 1e-8)
    close(linear.error(B, LAW, 0, [2], TIMES)[:, 0], SURROGATE - CONDITIONAL, 2e-8)
    close(
        linear.optimal_prediction(B, LAW, 0, [2], TIMES)[:, 0],
        [2, 1.40037644, 0.89347178, 0.86792816],
        1e-8,
    )
    close(
        pmz.simulate(linear.surrogate(B, LAW, 0), [2], TIMES).ys[:, 0], SURROGATE, 1e-7
    )
    close(linear.force_rate(B, LAW, 0, [2]), -0.2118, 1e-4)


@pytest.mark.quick
def test_moments_with_noise_and_at_long_times():
    rng = np.random.default_rng(0)
    matrix, g = rng.normal(0, 0.2, (10, 10)) - np.eye(10), rng.normal(size=(10, 3))
    for got, expected in zip(
        linear.moments(matrix, LAW, TS, noise=g),
        linear_moments(matrix, np.ones(10), COV0, TS, g @ g.T),
        strict=True,
    ):
        close(got, expected, 1e-8)
    close(
        linear.moments(matrix, LAW, [0, 1e4], noise=g)[1][-1],
        linalg.solve_continuous_lyapunov(matrix, -g @ g.T),
        1e-9,
    )


@pytest.mark.parametrize("noise", [None, 0.5])
def test_error_in_several_variables(noise):
    args, ts = (B, LAW, [3, 0], [[2, 1], [1, 3]]), [0, 1e-5, 2]
    error = linear.error(*args, ts, noise=noise)
    close(
        error,
        linear.surrogate_mean(*args, ts, noise=noise)
        - linear.conditional_mean(*args, ts),
        1e-9,
    )
    close(linear.short_time_error(*args, ts, noise=noise)[:, 1], error[:, 1], rtol=1e-3)


@pytest.mark.quick
def test_exact_surrogate_keeps_the_law_under_noise():
    y0 = LAW.marginal(0).sample(KEY, 40_000)
    ends = pmz.simulate(
        linear.surrogate(B, LAW, 0, noise=0.5), y0, [0, 1], dt=0.01, key=KEY
    ).ys[:, -1]
    mean, cov = linear_moments(B, np.ones(10), COV0, [0, 1], 0.25 * np.eye(10))
    close([ends.mean(), ends.var()], [mean[-1, 0], cov[-1, 0, 0]], 0.008)


@pytest.mark.quick
def test_two_time_error():
    flow = linalg.expm(5 * B)
    var, cross = (flow @ COV0 @ flow.T)[0, 0], (flow @ COV0)[0, 0]
    true = np.array([[0.3025, cross], [cross, var]])
    root = np.sqrt([0.3025, var])  # The surrogate's joint law has rank one.
    joint = (2 * np.trace(true) - 2 * (root @ true @ root) ** 0.5) ** 0.5
    close(linear.two_time_error(B, LAW, 0, [0, 5])[-1], joint, 1e-7)
    given = ((SURROGATE - CONDITIONAL)[2] ** 2 + var - cross**2 / 0.3025) ** 0.5
    close(linear.two_time_error(B, LAW, 0, [0, 5], y0=[2])[-1], given, 1e-7)


@pytest.mark.quick
def test_bad_input():
    with pytest.raises(ValueError, match="`matrix` must have shape"):
        linear.moments(np.eye(2), LAW, [0, 1])
    with pytest.raises(ValueError, match="overflows"):
        linear.moments(-B, LAW, [0, 1e4])
