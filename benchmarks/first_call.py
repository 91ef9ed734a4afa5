"""A whole script in a fresh process, beside one that solves the full model."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .tools import table, timed

_MODEL = """
import jax, jax.numpy as jnp, jax.random as jr
K, ts = 0.01 - 0.11 * jnp.eye(10), jnp.linspace(0, 5, 101)
drift = lambda t, x, args: -0.1 * x + K @ x**3
"""
_OURS = """
import pmz_jax as pmz
law = pmz.Normal(jnp.ones(10), 0.3)
surrogate = pmz.project(pmz.evolve(pmz.ODE(drift), law, ts), 0)
y0 = law.marginal(0).sample(jr.key(0), 100_000)
pmz.simulate(surrogate, y0, ts).ys.block_until_ready()
"""
_PEER = """
import diffrax
saveat = diffrax.SaveAt(ts=ts, fn=lambda t, x, args: x[0])
solve = lambda x: diffrax.diffeqsolve(
    diffrax.ODETerm(drift), diffrax.Tsit5(), 0, 5, None, x, saveat=saveat,
    stepsize_controller=diffrax.PIDController(1e-5, 1e-6),
).ys
x0 = 1 + 0.3**0.5 * jr.normal(jr.key(0), (100_000, 10))
jax.jit(jax.vmap(solve))(x0).block_until_ready()
"""


def _seconds(script: str, **settings: str) -> float:
    command, env = [sys.executable, "-c", _MODEL + script], os.environ | settings
    return timed(lambda: subprocess.run(command, env=env, check=True), 2).warm


def run(out: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        cached = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        for name, settings in (("No cache", {}), ("Persistent cache", cached)):
            ours, peer = (_seconds(script, **settings) for script in (_OURS, _PEER))
            rows.append([name, ours, peer, ours / peer])
    table(["Whole script", "pmz_jax, s", "diffrax, s", "Ratio"], rows)
