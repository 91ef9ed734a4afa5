import diffrax
import jax
import jax.random as jr
import numpy as np
import optax
import pytest
from scipy import stats

import pmz_jax as pmz
from tests.helpers import KEY, TS, close, normal_points, w1

pytestmark = pytest.mark.optimised


def marginal_truth(variable):
    z = normal_points(2**16, 2)
    wide, narrow = np.sqrt([[2.5, 0.6], [2, 0.4]])[variable]
    return np.where(
        z[:, 0] < stats.norm.ppf(0.2), -0.3 + wide * z[:, 1], 0.5 + narrow * z[:, 1]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "x64, shift, scale", [(True, 0, 1), (True, 2000, 100), (False, 2000, 100)]
)
def test_papers_mixture(x64, shift, scale):
    with jax.enable_x64(x64):
        base = pmz.examples.skewed_mixture()
        parts = [
            pmz.Normal(shift + scale * p.loc, factor=scale * p.factor)
            for p in base.laws
        ]
        fit = pmz.fit_chaos(pmz.Mixture(base.weights, parts), 3, key=KEY)
        samples = (
            np.asarray(fit.law.sample(jr.key(1), 400_000), float) - shift
        ) / scale
    errors = [w1(samples[:, i], marginal_truth(i)) for i in range(2)]
    assert max(errors) < 0.035
    close(fit.error, errors, 0.005)
    close(np.cov(samples.T)[0, 1], 0.2624, 0.02)
    assert fit.losses[-20:].mean() < fit.losses[0] / 2


@pytest.mark.slow
def test_papers_route_with_one_fitted_expansion():
    fit = pmz.fit_chaos(pmz.examples.skewed_mixture(), 3, key=KEY)
    system = pmz.examples.cubic_network().system
    flow = pmz.evolve(system, pmz.examples.mixture_start(fit.law), TS)
    close(flow.mean()[-1, 0], 0.3102, 0.02)
    close(flow.std()[2, 0], 0.7415, rtol=0.05)


def test_two_modes_are_reported_as_poor():
    with pytest.warns(pmz.AccuracyWarning, match="poor"):
        fit = pmz.fit_chaos(pmz.examples.two_modes(), 3, key=KEY)
    assert fit.error.max() > 0.1 and "poor" in repr(fit)


def test_samples_with_a_curved_dependence_and_a_fixed_variable(capsys):
    z = np.random.default_rng(0).normal(size=(5000, 2))
    samples = np.column_stack(
        [z[:, 0], z[:, 0] ** 2 + 0.5 * z[:, 1], np.full(5000, 7.0)]
    )
    fit = pmz.fit_chaos(samples, 2, key=KEY, progress_meter=diffrax.TqdmProgressMeter())
    x = np.asarray(fit.law.sample(KEY, 20_000))
    close(np.corrcoef(x[:, 0] ** 2, x[:, 1])[0, 1], (2 / 2.25) ** 0.5, 0.05)
    close(x[:, 2], 7)
    jax.effects_barrier()
    assert "100.00%" in capsys.readouterr().err


@pytest.mark.slow
def test_drift_term_improves_the_law_of_the_drift():
    # No cubic fits both modes, so the term decides where the error goes.
    target = pmz.examples.two_modes()
    options = {
        "drift": lambda x: x[0] - x[1],
        "optimizer": optax.adam(0.02),
        "steps": 150,
    }
    errors = []
    for weight in (0.0, 1.0):
        with pytest.warns(pmz.AccuracyWarning, match="poor"):
            fit = pmz.fit_chaos(target, 3, key=KEY, drift_weight=weight, **options)
        errors.append(
            w1(*(np.diff(law.sample(KEY, 200_000)) for law in (fit.law, target)))
        )
    assert errors[1] < 0.5 * errors[0]


def test_too_few_samples():
    with pytest.raises(ValueError, match="too few samples"):
        pmz.fit_chaos(np.ones((8, 2)), 3, key=KEY)
