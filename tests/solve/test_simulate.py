import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmz_jax as pmz
from pmz_jax._solve import problem
from tests import drifts
from tests.helpers import DECAY, KEY, close, solve

FORCED = pmz.ODE(lambda t, x, args: jnp.sin(3 * t) - x * jnp.roll(x, 1) ** 2)
GBM = pmz.SDE(lambda t, x, args: 0.03 * x, lambda t, x, args: 0.4 * x)
OU = pmz.SDE(drifts.decaying, 1.0)


def plain(terms, solver, y0, grid, ts):
    return diffrax.diffeqsolve(
        terms,
        solver,
        grid[0],
        grid[-1],
        None,
        y0,
        stepsize_controller=diffrax.StepTo(grid),
        saveat=diffrax.SaveAt(ts=ts),
    ).ys


@pytest.mark.parametrize(
    "solver, dim",
    [
        (diffrax.Euler(), 1),
        (diffrax.Heun(), 6),
        (diffrax.Tsit5(), 2),
        (diffrax.Bosh3(), 3),
    ],
)
def test_tuned_path_agrees_with_diffeqsolve(solver, dim):
    ts, counts = np.array([1, 1.03, 1.5, 6]), [1, 5, 45]
    pieces = (np.linspace(ts[k], ts[k + 1], n + 1)[1:] for k, n in enumerate(counts))
    grid = np.concatenate([ts[:1], *pieces])
    y0 = jnp.linspace(-1, 1, 3 * dim).reshape(3, dim)
    term = diffrax.ODETerm(lambda t, x, args: FORCED.drift(t, x))
    expected = jax.vmap(lambda y: plain(term, solver, y, grid, ts))(y0)
    close(pmz.simulate(FORCED, y0, ts, dt=0.1, solver=solver).ys, expected, 1e-12)


def test_fixed_wiener_path_agrees_with_diffeqsolve():
    def noise(t, x, args):
        return jnp.array([[1, x[1], 0], [t, 0, jnp.cos(x[0])]])

    tree = diffrax.VirtualBrownianTree(1, 2, 1e-3, (3,), KEY)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(drifts.decaying), diffrax.ControlTerm(noise, tree)
    )
    ts = np.array([1, 1.5, 2])
    expected = plain(terms, diffrax.Euler(), jnp.ones(2), np.linspace(1, 2, 51), ts)
    system = pmz.SDE(drifts.decaying, noise)
    ys = pmz.simulate(system, np.ones((2, 2)), ts, dt=0.02, brownian=tree).ys
    close(ys, np.stack([expected, expected]), 1e-10)


@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.ItoMilstein()])
def test_fixed_wiener_path_with_another_solver_gives_the_ito_path(solver):
    tree = diffrax.VirtualBrownianTree(0, 1, 1e-4, (1,), KEY)
    ys = pmz.simulate(GBM, [100], [0, 1], dt=1e-3, brownian=tree, solver=solver).ys
    close(
        ys[-1],
        100 * np.exp(0.03 - 0.08 + 0.4 * np.asarray(tree.evaluate(0, 1))),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": diffrax.Dopri8()},
        {"dt": 0.01, "stepsize_controller": diffrax.PIDController(1e-9, 1e-9)},
    ],
)
def test_adaptive_steps_against_scipy(options):
    expected = solve(
        lambda t, x: np.sin(3 * t) - x * np.roll(x, 1) ** 2, [0, 2], [1, 2, 6]
    )
    close(pmz.simulate(FORCED, [0, 2], [1, 2, 6], **options).ys, expected, 1e-6)


@pytest.mark.quick
def test_rectangular_noise_from_a_point():
    g = np.array([[1, 0.5], [0, 2], [-1, 1]])
    system = pmz.SDE(drifts.resting, g)
    ys = np.asarray(
        pmz.simulate(system, np.zeros((100_000, 3)), [0, 0.5, 1], dt=0.1, key=KEY).ys
    )
    close(np.cov(ys[:, -1].T), g @ g.T, 0.06)
    # Equal starts give independent paths, with independent normal increments.
    first, second = ys[:, 1, 1], ys[:, 2, 1] - ys[:, 1, 1]
    assert stats.kstest(first, stats.norm(0, 2**0.5).cdf).pvalue > 0.01
    close(
        [np.corrcoef(first, second)[0, 1], np.corrcoef(first[1:], first[:-1])[0, 1]],
        0,
        0.012,
    )


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Euler(),
        diffrax.Heun(),
        diffrax.ItoMilstein(),
        diffrax.StratonovichMilstein(),
        diffrax.SPaRK(),
    ],
)
def test_every_accepted_solver_gives_the_ito_mean(solver):
    ends = pmz.simulate(
        GBM, np.full((8000, 1), 100), [0, 1], dt=0.05, key=KEY, solver=solver
    ).ys[:, -1]
    close(ends.mean(), 103.05, 4 * 43 / 8000**0.5)


def test_adaptive_sde_solver():
    options = {
        "solver": diffrax.SPaRK(),
        "stepsize_controller": diffrax.PIDController(0, 1e-2),
    }
    ends = pmz.simulate(OU, np.ones((2000, 1)), [0, 1], key=KEY, **options).ys[:, -1]
    close([ends.mean(), ends.var()], [np.exp(-1), (1 - np.exp(-2)) / 2], 0.05)


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "needs a `key`"),
        ({"key": KEY, "solver": diffrax.Tsit5()}, "Itô"),
        ({"key": KEY, "solver": diffrax.ShARK()}, "does not depend on the state"),
        (
            {"key": KEY, "solver": diffrax.Heun(), "increments": "two-point"},
            "two-point",
        ),
        (
            {"brownian": diffrax.VirtualBrownianTree(0, 1, 0.1, (2,), KEY)},
            "`brownian` has 2",
        ),
        (
            {"brownian": diffrax.VirtualBrownianTree(0, 0.5, 0.1, (1,), KEY)},
            "`brownian` covers",
        ),
    ],
)
@pytest.mark.quick
def test_refusals_for_an_sde(options, message):
    with pytest.raises(ValueError, match=message):
        pmz.simulate(GBM, [100], [0, 1], **options)


def test_two_point_increments_have_weak_order_one():
    steps, y0 = np.array([0.25, 0.125, 0.0625]), np.full((2**21, 1), 2.0)
    exact = 4 * np.exp(-2) + (1 - np.exp(-2)) / 2
    errors = [
        pmz.estimate(
            OU, jnp.square, y0, [0, 1], dt=dt, key=KEY, increments="two-point"
        ).value[-1, 0]
        - exact
        for dt in steps
    ]
    close(np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0], 1, 0.15)


@pytest.mark.quick
def test_two_point_walk_is_binomial():
    walk = pmz.SDE(drifts.resting, 1)
    ys = pmz.simulate(
        walk, np.zeros((50_000, 2)), [0, 100], dt=1, key=KEY, increments="two-point"
    ).ys
    ends = np.asarray(ys[:, -1])
    close(ends / 2, np.round(ends / 2), 1e-9)
    close(np.cov(ends.T), 100 * np.eye(2), 2.5)


@pytest.mark.parametrize(
    "drift",
    [lambda t, x, a: -300 * x, lambda t, x, a: 30 * x[::-1] * jnp.array([1.0, -1])],
)
@pytest.mark.quick
def test_default_steps_warn_when_too_long(drift):
    with pytest.warns(pmz.AccuracyWarning, match="smaller `dt`"):
        assert pmz.simulate(pmz.SDE(drift, 1), [0, 0], [0, 1], key=KEY).error > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.01}, {"dt": 0.01, "key": KEY}])
def test_a_path_that_blows_up_spoils_no_other(options):
    def run(rate, y0, throw=False):
        def drift(t, x, args):
            return rate * x**2  # A parameter in a closure, not in `args`.

        system = pmz.SDE(drift, 0.0) if "key" in options else pmz.ODE(drift)
        return pmz.simulate(system, y0, [0, 1], throw=throw, **options)

    def loss(rate, y0):
        paths = run(rate, y0)
        return jnp.where(paths.ok, paths.ys[:, -1, 0], 0).sum(), paths

    y0 = jnp.array([[50.0], [0.5], [-1.0]])
    (d_rate, d_y0), paths = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(1.0, y0)
    assert paths.ok.tolist() == [False, True, True]
    assert (paths.result == pmz.RESULTS.diverged).tolist() == [True, False, False]
    tol = 0.06 if "key" in options else 1e-6  # Euler's own error.
    close(paths.ys[1:, -1, 0], [1, -0.5], rtol=tol)
    close(d_rate, 1.25, rtol=tol)
    close(d_y0[:, 0], [0, 4, 0.25], rtol=tol)
    with pytest.raises(RuntimeError, match="1 of 3 paths failed"):
        run(1.0, y0, throw=True)


def test_stiff_system_names_a_solver_that_works():
    stiff = pmz.ODE(lambda t, x, args: -1e7 * (x - jnp.cos(t)))
    with pytest.raises(Exception, match="pmz.Rosenbrock"):
        jax.jit(lambda: pmz.simulate(stiff, [0], [0, 1]).ys)().block_until_ready()
    for solver in (None, pmz.Rosenbrock(), diffrax.Kvaerno5()):
        close(pmz.simulate(stiff, [0], [0, 1], solver=solver).ys[-1], np.cos(1), 1e-6)


def test_robertson_kinetics_from_zeros():
    def drift(t, y, args):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    ys = pmz.simulate(pmz.ODE(drift), [1, 0, 0], [0, 40], solver=diffrax.Kvaerno5()).ys
    close(ys[-1], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-5)


def test_traced_times_and_steps():
    def run(ts, dt, throw=False):
        return pmz.simulate(OU, np.ones((3, 1)), ts, dt=dt, key=KEY, throw=throw)

    ts, jitted = np.array([0, 0.25, 1]), jax.jit(run, static_argnums=2)
    close(jitted(ts, 0.01).ys, run(ts, 0.01).ys, 1e-12)
    for bad in ((ts[::-1], 0.01), (ts, -0.01)):
        assert (jitted(*bad).result == pmz.RESULTS.invalid_input).all()
    assert (jitted(ts, 1e-6).result == pmz.RESULTS.max_steps_reached).all()
    with pytest.raises(RuntimeError, match="traced argument"):
        jitted(ts, -0.01, True).ys.block_until_ready()


@pytest.mark.quick
def test_chunks_do_not_change_results(monkeypatch, capsys):
    y0, options = np.linspace(0, 1, 1001)[:, None], {"dt": 0.1, "key": KEY}
    whole = np.asarray(pmz.simulate(OU, y0, [0, 0.5, 1], **options).ys)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(problem, "MAX_CHUNK", 64)
    meter = diffrax.TqdmProgressMeter()  # A new option, so this is compiled anew.
    close(
        pmz.simulate(OU, y0, [0, 0.5, 1], progress_meter=meter, **options).ys,
        whole,
        1e-14,
    )
    jax.effects_barrier()
    assert "100.00%" in capsys.readouterr().err
    mean = pmz.estimate(OU, jnp.sin, y0, [0, 0.5, 1], **options)
    close(mean.value, np.sin(whole).mean(0), 1e-13)
    close(mean.stderr, stats.sem(np.sin(whole)), 1e-13)
    assert mean.count == 1001


@pytest.mark.slow
@pytest.mark.optimised
def test_adaptive_chunks_and_their_gradient():
    y0 = jax.random.normal(KEY, (601, 256))  # Three chunks, of which the last overlaps.

    def energy(rate):
        system = pmz.ODE(drifts.decaying_at, rate)
        return (pmz.simulate(system, y0, [0, 1]).ys[:, -1] ** 2).mean()

    exact = (y0**2).mean() * np.exp(-2)
    close(np.array(jax.value_and_grad(energy)(1.0)), [exact, -2 * exact], 1e-5)


@pytest.mark.quick
def test_estimate_reports_failed_paths():
    square = pmz.ODE(drifts.exploding)
    mean = pmz.estimate(
        square, lambda y: y[0], [[50], [0.5], [-1]], [0, 1], dt=0.01, throw=False
    )
    assert mean.count == 2 and mean.result == pmz.RESULTS.diverged
    close(mean.value[-1], 0.25, 1e-8)


def test_memory_does_not_grow_with_steps_or_paths():
    def temporary(fn, paths):
        y0 = jax.ShapeDtypeStruct((paths, 1), float)
        return jax.jit(fn).lower(y0).compile().memory_analysis().temp_size_in_bytes

    def ends(y0):
        return pmz.simulate(OU, y0, [0, 1], dt=1e-4, key=KEY).ys[:, -1].sum()

    state = 8 * 10**4
    assert temporary(ends, 10**4) < 20 * state
    assert temporary(jax.grad(ends), 10**4) < 10**4 * state / 20

    def mean(y0):
        return pmz.estimate(
            OU, jnp.sin, y0, np.linspace(0, 1, 101), dt=0.01, key=KEY
        ).value

    assert temporary(mean, 10**8) < 1.1 * temporary(mean, 10**6)


@pytest.mark.quick
def test_wrong_length_suggests_a_batch():
    system = pmz.ODE(lambda t, x, args: -x[:1])
    with pytest.raises(ValueError, match=r"`y0`.*y0\[:, None\]"):
        pmz.simulate(system, [1, 2, 3], [0, 1])
    assert "2 of 2 ok" in repr(pmz.simulate(DECAY, [[1], [2]], [0, 1]))
