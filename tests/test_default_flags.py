"""Every integrator, stiff solver, method and basis, as XLA compiles it for users.

The other tests change XLA's flags to compile sooner, which can hide a fault.
"""

import pytest

from tests.helpers import run_python

SCRIPT = """
    import diffrax, jax, numpy as np, pmz_jax as pmz
    from numpy.testing import assert_allclose as close

    key, ts, y0 = jax.random.key(0), [0, 1], np.ones((20_000, 1))
    ode = pmz.ODE(lambda t, x, a: -x)
    sde = pmz.SDE(lambda t, x, a: -x, lambda t, x, a: 0.1 * x)
    tree = diffrax.VirtualBrownianTree(0, 1, 1e-3, (1,), key)
    controller = diffrax.PIDController(0, 1e-3)
    adapting = {"solver": diffrax.SPaRK(), "stepsize_controller": controller}
    for system, options in [
        (ode, {}),
        (ode, {"dt": 0.1}),
        (ode, {"solver": diffrax.Kvaerno3()}),
        (ode, {"solver": pmz.Rosenbrock()}),
        (ode, {"solver": pmz.Chebyshev()}),
        (sde, {"key": key}),
        (sde, {"key": key, "increments": "two-point"}),
        (sde, {"key": key, "dt": 0.01, "solver": diffrax.Heun()}),
        (sde, {"key": key, **adapting}),
    ]:
        starts = y0[:4000] if "stepsize_controller" in options else y0
        ys = pmz.simulate(system, starts, ts, **options).ys
        close(ys[:, -1].mean(), 1 / np.e, rtol=5e-3)
    ys = pmz.simulate(sde, y0, ts, brownian=tree).ys
    close(ys[0, -1], np.exp(-1.005 + 0.1 * tree.evaluate(0, 1)), rtol=5e-3)

    law, ensemble = pmz.Normal(1, 0.04), pmz.Ensemble(4096)
    nodal = pmz.evolve(ode, law, ts, method=ensemble)
    times = np.linspace(0, 1, 21)
    recorded = np.linspace(0.5, 1.5, 500)[:, None, None] * np.exp(-times)[:, None]
    for flow, basis in [
        (pmz.evolve(ode, law, ts), pmz.Polynomials(3)),
        (pmz.evolve(sde, law, ts, method=ensemble, key=key), pmz.Splines(8)),
        (pmz.evolve(sde, law, ts, method=pmz.Grid(256)), pmz.Polynomials(2)),
        (nodal, pmz.Quantiles()),
        (pmz.from_paths(times, recorded, deterministic=True), pmz.Polynomials(1)),
    ]:
        ys = pmz.simulate(pmz.project(flow, 0, basis=basis), y0, ts, key=key).ys
        close(ys[:, -1].mean(), 1 / np.e, rtol=5e-3)
"""


@pytest.mark.slow
@pytest.mark.optimised
def test_every_route_under_default_flags(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    run_python(SCRIPT)
