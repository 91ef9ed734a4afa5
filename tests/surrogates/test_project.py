import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import pmz_jax as pmz
from pmz_jax import examples
from tests import drifts
from tests.helpers import (
    COV0,
    DECAY,
    KEY,
    TS,
    close,
    coupled,
    cubic_truth,
    linear_moments,
    normal_points,
    slope,
    solve,
    w1,
)

SIGMAS = np.arange(-8, 9, 2)[:, None]


class Waves(pmz.AbstractBasis):
    """A user's basis, with only what the base class demands."""

    def size(self, m):
        return 1 + 2 * m

    def features(self, u):
        return jnp.concatenate([jnp.ones_like(u.T[:1]), u.T, jnp.sin(u.T)])


@pytest.fixture(scope="module")
def linear_flow():
    return pmz.evolve(*examples.linear(), [0, 5])


def quantile_map(ts):
    mean, cov = linear_moments(coupled(-1, 0.1), np.ones(10), COV0, ts)
    return mean[:, 0] + SIGMAS * cov[:, 0, 0] ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis", [pmz.Polynomials(1), pmz.Polynomials(3), pmz.Splines(8), Waves()], ids=repr
)
@pytest.mark.optimised
def test_linear_ode_is_exact_in_any_basis(linear_flow, basis):
    surrogate = pmz.project(linear_flow, [0], basis=basis)
    close(
        pmz.simulate(surrogate, 1 + 0.55 * SIGMAS, TS).ys[..., 0],
        quantile_map(TS),
        1e-4,
    )


@pytest.mark.quick
def test_reported_times_do_not_matter_and_any_start_time_works(linear_flow):
    surrogate = pmz.project(linear_flow, 0)
    expected = quantile_map([0, 1.37, 5])
    close(
        pmz.simulate(surrogate, expected[:, :1], [0, 5]).ys[:, -1, 0],
        expected[:, 2],
        1e-4,
    )
    close(
        pmz.simulate(surrogate, expected[:, 1:2], [1.37, 5]).ys[:, -1, 0],
        expected[:, 2],
        1e-4,
    )
    assert surrogate.resolved == (0,) and "variables [0]" in repr(surrogate)
    assert max(x.size for x in jax.tree.leaves(surrogate)) < 1000


@pytest.mark.slow
def test_linear_ode_in_float32(float32):
    ys = pmz.simulate(pmz.reduce(*examples.linear(), 0, TS), 1 + 0.55 * SIGMAS, TS).ys
    assert ys.dtype == np.float32
    close(ys[..., 0], quantile_map(TS), 2e-3)


@pytest.mark.slow
def test_with_every_variable_resolved_the_surrogate_is_the_system(linear_flow):
    order = np.random.default_rng(0).permutation(10)
    x0 = np.linspace(0, 2, 10)
    ys = pmz.simulate(pmz.project(linear_flow, order), x0[order], [0, 5]).ys
    close(ys[-1], (linalg.expm(5 * coupled(-1, 0.1)) @ x0)[order], 1e-5)


@pytest.mark.parametrize(
    "m, basis",
    [
        (2, pmz.Polynomials(3)),
        (3, pmz.Polynomials(3)),
        (2, pmz.Splines(3)),
        (3, pmz.Splines(2)),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_cubic_drift_is_recovered_in_several_variables(m, basis):
    system = pmz.ODE(lambda t, x, a: jnp.roll(x, 1) * x - x**3)
    law = pmz.Normal(np.full(m, 0.5), 0.02 * np.eye(m) + 0.01)
    surrogate = pmz.reduce(system, law, range(m), [0, 0.2], basis=basis, snapshots=6)
    x, exact = np.linspace(0.3, 0.7, m), isinstance(basis, pmz.Polynomials)
    tol = 1e-6 if exact else 1e-3

    def field(t, x):
        return np.roll(x, 1) * x - x**3

    close(surrogate.drift(0.1, x), field(0, x), tol)
    far = np.array([surrogate.drift(0, x + k * np.eye(m)[-1]) for k in (10, 20, 30)])
    close(far[2] - far[1], far[1] - far[0], 1e-7)  # Linear beyond the nodes.
    if exact:  # The line is a tangent of the true drift.
        rise = (far[1, -1] - far[0, -1]) / 10
        edge = np.append(x[:-1], np.sqrt((x[-2] - rise) / 3))
        close(far[0, -1], field(0, edge)[-1] + rise * (x[-1] + 10 - edge[-1]), 1e-5)

    def euler(x):
        for _ in range(5):
            x = x + 0.04 * field(0, x)
        return x

    def end(x, **options):
        return pmz.simulate(surrogate, x, [0, 0.2], dt=0.04, **options).ys[-1]

    close(end(x, solver=diffrax.Euler()), euler(x), tol)
    if m == 2:
        close(end(x), solve(field, x, [0, 0.2])[-1], tol)
        gradient = jax.jit(jax.grad(lambda x: end(x, solver=diffrax.Euler())[0]))(x)
        slopes = [slope(lambda s, e=e: euler(x + s * e)[0], 0) for e in np.eye(2)]
        close(gradient, slopes, 10 * tol)


@pytest.fixture(scope="module")
def cubic():
    return pmz.reduce(*examples.cubic_network(), 0, TS)


def test_cubic_network(cubic):
    truth = cubic_truth("gaussian")
    ys = pmz.simulate(cubic, truth[0][:, None], [0, 1, 5]).ys
    assert w1(ys[:, 1], truth[1]) < 0.01 and w1(ys[:, 2], truth[2]) < 0.05
    with pytest.warns(pmz.AccuracyWarning, match="beyond the nodes"):
        assert np.abs(pmz.simulate(cubic, 1 + 0.55 * SIGMAS, TS).ys).max() < 6


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*beyond the nodes")
def test_surrogate_agrees_with_plain_diffeqsolve(cubic):
    term = diffrax.ODETerm(lambda t, y, args: cubic.drift(t, y))
    y0 = 1 + 0.55 * jnp.linspace(-8, 8, 20_000)[:, None]

    def plain(solver, dt, **options):
        return jax.vmap(
            lambda y: diffrax.diffeqsolve(term, solver, 0, 5, dt, y, **options).ys[0]
        )(y0[::500])

    euler = pmz.simulate(cubic, y0, [0, 5], dt=0.05, solver=diffrax.Euler()).ys
    close(euler[::500, -1], plain(diffrax.Euler(), 0.05), 1e-11)
    adaptive = pmz.simulate(cubic, y0, [0, 5]).ys[::500]
    close(
        adaptive[:, -1],
        plain(
            diffrax.Tsit5(),
            None,
            stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
        ),
        2e-5,
    )
    close(
        adaptive, pmz.simulate(cubic, y0[::500], [0, 5]).ys, 1e-13
    )  # Whatever the batch.


@pytest.mark.slow
def test_cubic_network_from_the_mixture():
    flow = pmz.evolve(
        examples.cubic_network().system, examples.mixture_start(), [0, 1, 5]
    )
    close(flow.mean()[-1, 0], 0.3102, 0.002)
    close(flow.std()[1, 0], 0.7415, rtol=0.015)
    assert [type(part) for part in flow.evaluate(2).laws] == [pmz.Chaos] * 2
    truth = cubic_truth("mixture")
    surrogate = pmz.project(flow, 0)
    ys = pmz.simulate(surrogate, truth[0][:, None], [0, 1, 5]).ys
    assert w1(ys[:, 1], truth[1]) < 0.02
    # The flow is off by 0.08, but that does not count against the surrogate.
    assert 0.5 < surrogate.law_error / w1(ys[:, 2], truth[2]) < 2


@pytest.mark.slow
def test_diffusion_is_the_root_of_the_projected_variance():
    g = np.array([[1, 0.5, 2], [0, 2, 1], [-1, 1, 0]])
    flow = pmz.evolve(
        pmz.SDE(drifts.decaying, g),
        pmz.Normal(np.zeros(3), 1),
        [0, 1],
        method=pmz.Galerkin(1),
    )
    close(
        pmz.project(flow, [2, 0]).diffusion(0.3, [1, 1]),
        np.linalg.cholesky(g[[2, 0]] @ g[[2, 0]].T),
        1e-10,
    )


@pytest.mark.slow
def test_state_dependent_diffusion_stays_semidefinite():
    def noise(t, x, args):
        return jnp.array([[jnp.exp(-(x[0] ** 2)), 0], [jnp.sin(x[1]), 0.1]])

    system = pmz.SDE(drifts.decaying, noise)
    flow = pmz.evolve(
        system,
        pmz.Normal([0, 0], 0.3),
        [0, 1],
        method=pmz.Ensemble(2048),
        key=KEY,
        snapshots=21,
    )
    surrogate = pmz.project(flow, [0, 1], basis=pmz.Splines(8))
    true = np.asarray(noise(0, jnp.array([0.3, 0.5]), None))
    close(surrogate.diffusion(0.5, [0.3, 0.5]), true, 0.05)
    factors = np.asarray(
        jax.vmap(lambda y: surrogate.diffusion(0.333, y))(30 * normal_points(1024, 2))
    )
    assert np.isfinite(factors).all() and not factors[:, 0, 1].any()
    assert (np.diagonal(factors, 0, 1, 2) >= 0).all() and np.abs(factors).max() < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [pmz.Galerkin(1), pmz.Ensemble(4096)], ids=["galerkin", "ensemble"]
)
def test_squared_radius(method):
    system, law = pmz.SDE(drifts.decaying, 1), pmz.Normal(np.ones(5), 0.5)
    surrogate = pmz.reduce(system, law, lambda x: x @ x, [0, 1], method=method, key=KEY)
    for y in (1.5, 4, 7):
        close(surrogate.drift(0.6, [y]), 5 - 2 * y, rtol=0.01)
        close(surrogate.diffusion(0.6, [y]) ** 2, 4 * y, rtol=0.01)


def test_a_point_that_spreads_warns_and_a_later_start_works():
    flow = pmz.evolve(*examples.random_decay(), [0, 1], method=pmz.Galerkin(6))
    with pytest.warns(pmz.AccuracyWarning, match="cannot spread a point"):
        surrogate = pmz.project(flow, 0, basis=pmz.Polynomials(5))
    rates = np.linspace(0.05, 0.95, 7)[:, None]
    close(
        pmz.simulate(surrogate, np.exp(-0.05 * rates), [0.05, 1]).ys[:, -1],
        np.exp(-rates),
        1e-4,
    )


@pytest.mark.slow
def test_too_few_snapshots_warn_and_interpolation_is_of_high_order():
    system = pmz.ODE(drifts.pulsating)

    def error(snapshots):
        surrogate = pmz.reduce(system, pmz.Normal(1, 1), 0, [0, 5], snapshots=snapshots)
        return abs(
            pmz.simulate(surrogate, [3], [0, 5]).ys[-1, 0] - 3 * np.exp(np.sin(15) / 3)
        )

    with pytest.warns(pmz.AccuracyWarning, match="too few snapshots"):
        error(6)
    assert error(81) < error(41) / 2**3 < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The surrogate's law is off")
def test_paths_that_run_away_from_the_nodes_warn():
    def lorenz96(t, x, args):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    law = pmz.Normal(np.random.default_rng(0).normal(2, 3, 40), 0.25)
    surrogate = pmz.reduce(
        pmz.ODE(lorenz96),
        law,
        [0, 1],
        [0, 3],
        method=pmz.Ensemble(1024),
        dt=0.01,
        snapshots=151,
    )
    y0 = law.marginal([0, 1]).sample(KEY, 2000)
    with pytest.warns(pmz.AccuracyWarning, match="ran far away"):
        paths = pmz.simulate(surrogate, y0, [0, 3], dt=0.002)
    size, strayed = np.abs(paths.ys[:, -1]).max(1), np.asarray(paths.strayed)
    assert strayed[size > 100].all() and not strayed[size < 15].any()
    with pytest.warns(pmz.AccuracyWarning, match=f"^{strayed.sum()} of 2000 paths"):
        pmz.estimate(surrogate, jnp.tanh, y0, [0, 3], dt=0.002)


@pytest.mark.quick
def test_a_users_flow():
    class Spreading(pmz.AbstractFlow):
        ts: jax.Array
        system: pmz.AbstractSystem

        def evaluate(self, t):
            return pmz.Normal(0, factor=jnp.array([[1.0, t], [0.0, 1.0]]))

    flow = Spreading(jnp.linspace(0, 1, 21), pmz.ODE(drifts.coasting))
    close(flow.std()[-1], [2**0.5, 1], 1e-12)
    close(pmz.simulate(pmz.project(flow, 0), [1], [0, 1]).ys[-1], 2**0.5, 1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_bad_input(linear_flow):
    surrogate = pmz.project(linear_flow, 0)
    for build, error, message in [
        (
            lambda: pmz.project(linear_flow, [10]),
            ValueError,
            "`resolved`.*out of range.*0 to 9",
        ),
        (
            lambda: pmz.project(linear_flow, [0, -10]),
            ValueError,
            "`resolved` must not repeat",
        ),
        (
            lambda: pmz.project(linear_flow, [0.5]),
            TypeError,
            "`resolved` must be an integer",
        ),
        (
            lambda: pmz.project(linear_flow, lambda x: jnp.outer(x, x)),
            ValueError,
            r"`resolved` must return .*\(10, 10\)",
        ),
        (
            lambda: pmz.project(linear_flow, range(4), basis=pmz.Splines(2)),
            ValueError,
            "one to three",
        ),
        (lambda: pmz.project(linear_flow, 0, basis=3), TypeError, "`basis` must be"),
        (lambda: pmz.project(DECAY, 0), TypeError, "`flow` must be"),
        (
            lambda: pmz.project(linear_flow, lambda x: jnp.log(x[0])),
            RuntimeError,
            "regression gave NaN",
        ),
        (
            lambda: pmz.simulate(surrogate, [1], [0, 6]),
            ValueError,
            r"`ts` must lie .*\[0, 5\]",
        ),
        (lambda: pmz.simulate(surrogate, [1, 2], [0, 5]), ValueError, r"y0\[:, None\]"),
        (lambda: surrogate.drift(6, [1]), ValueError, "`t` must lie"),
        (lambda: linear_flow.evaluate(-1), ValueError, "`t` must lie"),
    ]:
        with pytest.raises(error, match=message):
            build()
    late = jax.jit(lambda ts: pmz.simulate(surrogate, [1], ts, throw=False))(
        jnp.array([0.0, 6])
    )
    assert late.result == pmz.RESULTS.out_of_span
