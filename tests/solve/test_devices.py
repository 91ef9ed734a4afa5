import socket
import textwrap

import jax
import pytest

import pmz_jax as pmz
from tests.helpers import finish, run_python, start_python

pytestmark = pytest.mark.slow

SET_UP = """
    import jax.numpy as jnp, jax.random as jr, numpy as np, pmz_jax as pmz
    from jax.sharding import AxisType, NamedSharding, PartitionSpec
    from numpy.testing import assert_allclose
    jax.config.update("jax_enable_x64", True)
    key, ts = jr.key(0), [0, 0.5, 1]
    sde = pmz.SDE(lambda t, x, a: x[::-1] / 2 - x, 0.5)
    ode = pmz.ODE(lambda t, x, a: x[::-1] / 2 - x)
    law, y0 = pmz.Normal([1, 0], 1), np.linspace(-2, 2, 1000)[:, None]

    def split(kind):
        mesh = jax.make_mesh((2,), ("paths",), (kind,))
        return NamedSharding(mesh, PartitionSpec("paths"))
"""


@pytest.mark.slow
def test_two_devices():
    run_python(
        "\n    import jax\n    jax.config.update('jax_num_cpu_devices', 2)"
        + SET_UP
        + """
    from pmz_jax._solve import problem
    for system, kind in ((sde, AxisType.Auto), (ode, AxisType.Explicit)):
        surrogate = pmz.reduce(system, law, 0, ts, method=pmz.Galerkin(1))
        problem.MAX_CHUNK = 2**20
        whole = np.asarray(pmz.simulate(surrogate, y0, ts, key=key).ys)
        problem.MAX_CHUNK = 128
        shards = jax.device_put(y0, split(kind))
        run = lambda y0: pmz.simulate(surrogate, y0, ts, key=key).ys
        for ys in (run(shards), jax.jit(run)(shards)):
            assert ys.sharding.shard_shape(ys.shape) == (500, 3, 1), ys.sharding
            assert_allclose(ys, whole, atol=1e-13)
        mean = pmz.estimate(surrogate, jnp.sin, shards, ts, key=key)
        assert_allclose(mean.value, np.sin(whole).mean(0), atol=1e-13)

    samples = np.asarray(law.sample(key, 512))
    options = dict(dt=0.05, key=key, snapshots=11)
    method = pmz.Ensemble(512)
    whole = pmz.evolve(sde, pmz.Empirical(samples), ts, method=method, **options)
    sharding = split(AxisType.Explicit)
    for start, method in (
        (samples, pmz.Ensemble(512, sharding=sharding)),
        (jax.device_put(samples, sharding), pmz.Ensemble(512)),
    ):
        flow = pmz.evolve(sde, pmz.Empirical(start), ts, method=method, **options)
        assert flow.states.sharding.shard_shape(flow.states.shape)[1] == 256
        assert_allclose(flow.cov(), whole.cov(), atol=1e-12)
    drifts = (pmz.project(f, 0).drift(0.7, [1]) for f in (flow, whole))
    assert_allclose(*drifts, atol=1e-10)

    problem.MAX_CHUNK = 2**20
    # Every question gives the same answer on a mesh.
    for ask in (
        lambda **own: pmz.estimate(sde, 0, law, ts, key=key, atol=0.02, **own).value,
        lambda **own: pmz.sensitivity(ode, law, 0, ts, **own).first,
        lambda **own: pmz.probability(ode, law, 0, 2, ts, key=key, **own).value,
        lambda **own: pmz.forecast(ode, law, 0, ts, **own).mean([2]),
        lambda **own: pmz.reduce(
            ode, pmz.Uniform([0, 0], 1), 0, ts, tolerance=0.05, **own
        ).drift(0.5, [0.4]),
        lambda **own: pmz.calibrate(
            ode, law, ts, np.ones((3, 2)), noise=0.5, key=key, **own
        ).log_evidence,
    ):
        assert_allclose(ask(sharding=split(AxisType.Auto)), ask(), 1e-6, 1e-12)

    decay = pmz.ODE(lambda t, x, a: -x)
    found = pmz.forecast(decay, law, 0, [0, 1], dt=0.1)
    shards = jax.device_put(y0, split(AxisType.Explicit))
    for mean in (found.mean(shards), jax.jit(lambda y: found.mean(y))(shards)):
        assert mean.sharding.shard_shape(mean.shape) == (500, 2, 1)
        assert_allclose(np.asarray(mean)[:, 1], y0 / np.e, atol=1e-5)

    walk = pmz.SDE(lambda t, x, a: 0 * x, 1)
    rare = pmz.probability(walk, pmz.Dirac(0), 0, 6, [0, 1], dt=0.1, key=key)
    assert abs(rare.value - 9.866e-10) < 3 * rare.stderr
    """
    )


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = (
        """
    import sys, jax
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
        cluster_detection_method="deactivate",
    )"""
        + SET_UP
        + """
    surrogate = pmz.reduce(sde, law, 0, ts, method=pmz.Galerkin(1))
    whole = np.asarray(pmz.simulate(surrogate, y0, ts, key=key).ys)
    sharding = split(AxisType.Explicit)
    shards = jax.make_array_from_callback(y0.shape, sharding, lambda i: y0[i])
    (own,) = pmz.simulate(surrogate, shards, ts, key=key).ys.addressable_shards
    assert_allclose(own.data, whole[own.index], atol=1e-13)
    mean = pmz.estimate(surrogate, jnp.sin, shards, ts, key=key)
    assert_allclose(mean.value, np.sin(whole).mean(0), atol=1e-13)
    found = pmz.estimate(ode, 0, law, ts, sharding=sharding)
    assert_allclose(found.value[-1], np.cosh(0.5) / np.e, atol=float(found.bound.max()))
    print("rows", len(own.data))
    """
    )
    processes = [
        start_python(textwrap.dedent(script), address, rank) for rank in (0, 1)
    ]
    try:
        assert all("rows 500" in finish(process) for process in processes)
    finally:
        for process in processes:
            process.kill()


def test_pipeline_lowers_for_cuda():
    # EQX_ON_ERROR turns off diffrax's own assertions, which are host callbacks.
    run_python(
        """
    import jax, jax.random as jr, pmz_jax as pmz
    for noise, method, basis in [
        (None, pmz.Galerkin(2), pmz.Polynomials(3)),
        (0.3, pmz.Galerkin(2), pmz.Polynomials(3)),
        (0.3, pmz.Ensemble(256, tails=5), pmz.Splines(4)),
    ]:
        def pipeline(system, law, y0, key):
            flow = pmz.evolve(system, law, [0, 1], method=method, key=key, throw=False)
            surrogate = pmz.project(flow, 0, basis=basis, throw=False)
            return pmz.simulate(surrogate, y0, [0, 1], key=key, throw=False).ys
        args = (*pmz.examples.cubic_network(noise), jax.numpy.ones((8, 1)), jr.key(0))
        traced = jax.jit(pipeline).trace(*args)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text and "cusolver" in text
        if isinstance(method, pmz.Galerkin):
            products = [line for line in text.splitlines() if "dot_general" in line]
            assert products and all("HIGHEST" in line for line in products)
    """,
        EQX_ON_ERROR="nan",
    )


def test_no_host_callback_of_our_own():
    def pipeline(key):
        system, law = pmz.examples.double_well()
        options = {"key": key, "throw": False}
        surrogate = pmz.reduce(
            system, law, 0, [0, 1], method=pmz.Ensemble(64), **options
        )
        return pmz.simulate(surrogate, [0], [0, 1], **options).ys

    assert "callback" not in str(jax.make_jaxpr(pipeline)(jax.random.key(0)))
