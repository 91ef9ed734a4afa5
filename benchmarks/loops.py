"""What each further loop over time gains, and how the time grows with doses."""

from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import pmz_jax as pmz

from .tools import KEY, table, timed


def _row(name: str, ours: Any, without: Any) -> list[Any]:
    a, b = timed(ours, 2), timed(without, 2)
    return [name, a.warm, b.warm / a.warm, a.compiling, b.compiling]


def _shared_grids() -> list[Any]:
    """The peer is the same closure as a plain ODE, whose paths step by themselves."""
    system, law = pmz.examples.cubic_network()
    surrogate = pmz.reduce(system, law, 0, [0, 5])
    plain = pmz.ODE(lambda t, x, closure: closure.drift(t, x), surrogate)
    y0 = law.marginal(0).sample(KEY, 2**16)

    def ends(system: Any, y0: Any) -> Any:
        return pmz.simulate(system, y0, [0, 5]).ys[:, -1]

    name = "Shared grids, 65,536 paths of a surrogate"
    return _row(name, lambda: ends(surrogate, y0), lambda: ends(plain, y0))


def _replay() -> list[Any]:
    """Any adjoint but the default one goes through `diffeqsolve`."""
    system, law = pmz.examples.cubic_network()

    def gradient(**options: Any) -> Any:
        def spread(system: Any) -> Any:
            flow = pmz.evolve(system, law, [0, 5], method=pmz.Galerkin(2), **options)
            return flow.std()[-1, 0]

        slope = jax.jit(jax.grad(spread))
        return lambda: slope(system)

    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=128)
    name = "Replay, the gradient of a Galerkin flow"
    return _row(name, gradient(), gradient(adjoint=adjoint))


def _probes() -> list[Any]:
    """Without the probe, the error would need a second solve with half the step."""
    system, law = pmz.examples.cubic_network(0.3)
    y0 = law.sample(KEY, 4096)

    def ends(dt: float | None) -> Any:
        return pmz.simulate(system, y0, [0, 5], dt=dt, key=KEY).ys

    name = "Probes, 4,096 paths of an SDE"
    return _row(name, lambda: ends(None), lambda: (ends(0.005), ends(0.0025)))


def _decay(t: Any, x: Any, args: Any) -> Any:
    return -0.1 * x


def _bolus(t: Any, x: Any, args: Any) -> Any:
    return x + 1


def _doses(count: int) -> list[Any]:
    system = pmz.ODE(_decay, jump_ts=12.0 * np.arange(count), jump=_bolus)
    law, ts = pmz.Normal(jnp.ones(1), 0.1), [0, 12 * count]
    timing = timed(lambda: pmz.estimate(system, 0, law, ts), 3)
    return [count, timing.warm, timing.compiling]


def run(out: Path) -> None:
    header = ["Loop", "Seconds", "Lead", "Compiling, s", "Compiling without it, s"]
    table(header, [_shared_grids(), _replay(), _probes()])
    table(["Doses in `estimate`", "Seconds", "Compiling, s"], map(_doses, (30, 300)))
