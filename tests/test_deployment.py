"""Programs outlive their process: in JAX's persistent cache, and exported."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import pmz_jax as pmz
from tests.helpers import DECAY, close, run_python


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    script = """
        import collections, sys, jax, pmz_jax as pmz
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = collections.Counter()
        jax.monitoring.register_event_listener(lambda name, **_: events.update([name]))
        system = pmz.ODE(lambda t, x, args: -x)
        flow = pmz.evolve(system, pmz.Normal(1, 1), [0, 1], method=pmz.Galerkin(1))
        pmz.simulate(pmz.project(flow, 0, basis=pmz.Polynomials(1)), [1], [0, 1])
        pmz.simulate(system, [1], [0, 1])
        asked, found = (
            events[f"/jax/compilation_cache/{name}"]
            for name in ("compile_requests_use_cache", "cache_hits")
        )
        print(asked - found)
    """
    first, second = (int(run_python(script, tmp_path)) for _ in range(2))
    assert first >= 4 and second == 0


def test_a_models_own_error_survives_an_eager_solve():
    system = pmz.ODE(lambda t, x, args: eqx.error_if(-x, t > 0.5, "too late"))
    with pytest.raises(Exception, match="too late"):
        pmz.evolve(system, pmz.Normal(1, 1), [0, 1], method=pmz.Galerkin(1))


def test_exported_functions_run_without_the_library(tmp_path):
    law = pmz.Normal(1, 1)
    surrogate = pmz.reduce(DECAY, law, 0, [0, 1], method=pmz.Galerkin(1), dt=0.1)
    table = pmz.forecast(DECAY, law, 0, [0, 1], dt=0.1)

    def ends(y0):
        paths = pmz.simulate(surrogate, y0, [0, 1], throw=False)
        return jnp.stack([paths.ys, table.mean(y0)])[:, :, -1, 0]

    exported = export.export(jax.jit(ends))(jax.ShapeDtypeStruct((2, 1), float))
    (tmp_path / "ends").write_bytes(exported.serialize())
    script = """
        import sys, jax, jax.export
        jax.config.update("jax_enable_x64", True)
        ends = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
        print(*ends.call(jax.numpy.array([[1.0], [2.0]])).ravel())
        assert "pmz_jax" not in sys.modules
    """
    found = np.array(run_python(script, tmp_path / "ends").split(), float)
    close(found, np.array([1, 2, 1, 2]) / np.e, 1e-5)
