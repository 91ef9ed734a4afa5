import sys

import pytest

from tests.helpers import run_python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's memory counters"),
]


def test_oversized_requests_are_refused_under_a_memory_cap():
    out = run_python("""
        import resource, numpy as np, jax.random as jr, pmz_jax as pmz
        ode, ts = pmz.ODE(lambda t, x, a: -x), [0, 1]
        wide, ten = pmz.Normal(np.zeros(200), 1), pmz.Normal(np.zeros(10), 1)
        flow = pmz.evolve(ode, pmz.Normal(0, factor=np.ones((30, 1))), ts)
        status = open("/proc/self/status").read()
        used = int(status.split("VmData:")[1].split()[0]) * 1024
        tensor = pmz.Galerkin(3, quadrature=pmz.TensorGauss(7))
        resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, used + 2**29))
        for request in [
            lambda: pmz.evolve(ode, wide, ts, method=pmz.Galerkin(5)),
            lambda: pmz.evolve(ode, wide, ts, method=pmz.Galerkin(9, hyperbolic=0.9)),
            lambda: pmz.evolve(ode, ten, ts, method=tensor),
            lambda: pmz.Chaos.from_law(wide, 6),
            lambda: pmz.fit_chaos(wide, 6, key=jr.key(0)),
            lambda: pmz.Ensemble(10**10),
            lambda: pmz.evolve(ode, wide, ts, method=pmz.Ensemble(2**22)),
            lambda: pmz.project(flow, range(30), basis=pmz.Polynomials(6)),
            lambda: pmz.project(flow, range(3), basis=pmz.Splines(100)),
            lambda: pmz.simulate(ode, np.ones((10**6, 1)), np.linspace(0, 1, 10**5)),
            lambda: pmz.simulate(ode, [1], ts, dt=1e-12),
            lambda: ten.sample(jr.key(0), 10**11),
            lambda: pmz.Normal(np.zeros(10**5), 1),
        ]:
            try:
                request()
            except ValueError as error:
                print(error)
    """)
    lines = out.splitlines()
    assert len(lines) == 13 and all("but the limit is" in line for line in lines)
    assert "2,872,408,791 terms" in lines[0] and "Normal.truncate" in lines[0]
    assert "282,475,249 quadrature nodes" in lines[2]
    assert "100,000,000,000 numbers" in lines[9] and "`estimate`" in lines[9]
