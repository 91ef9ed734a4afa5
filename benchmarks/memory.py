"""The peak memory of a whole process that runs a large batch."""

from pathlib import Path

import diffrax
import jax.numpy as jnp

import pmz_jax as pmz

from .tools import KEY, in_fresh_process, table


def million_paths() -> None:
    system, law = pmz.examples.cubic_network()
    surrogate = pmz.reduce(system, law, 0, [0, 5])
    y0 = law.marginal(0).sample(KEY, 10**6)
    pmz.simulate(surrogate, y0, [0, 5], dt=0.005, solver=diffrax.Euler())


def ring(stored: bool) -> None:
    system, law = pmz.examples.ring(1000)
    surrogate = pmz.reduce(system, law, 0, [0, 1], method=pmz.Galerkin(4))
    y0 = law.marginal(0).sample(KEY, 10**7)
    if stored:
        pmz.simulate(surrogate, y0, [0, 1])
    else:
        pmz.estimate(surrogate, jnp.square, y0, jnp.linspace(0, 1, 101))


def run(out: Path) -> None:
    cases = {
        "Cubic network: a million paths of 1,000 steps, reported at the end": (
            million_paths,
        ),
        "Ring of 1,000: ten million paths, reported at the end": (ring, True),
        "The same through `estimate`, at 101 times": (ring, False),
    }
    rows = ([name, in_fresh_process(*case)[1]] for name, case in cases.items())
    table(["Offline step, then", "Peak of the process, GB"], rows)
