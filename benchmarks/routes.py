"""Each way of stepping, against plain diffrax with the same solver."""

from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import pmz_jax as pmz

from .tools import KEY, table, timed

PATHS = 4096


def _drift(t: Any, x: Any, args: Any) -> Any:
    return x - x**3


def _forced(t: Any, x: Any, args: Any) -> Any:
    return x - x**3 + jnp.sin(t)


def _noise(t: Any, x: Any, args: Any) -> Any:
    return 0.3 * x[:, None]


def _peer(drift: Any, noisy: bool, solver: Any, dt: Any, controller: Any) -> Any:
    def solve(x0: Any, key: Any) -> Any:
        terms: Any = diffrax.ODETerm(drift)
        if noisy:
            path: Any = diffrax.UnsafeBrownianPath((1,), key)
            if controller is not None:
                area = diffrax.SpaceTimeLevyArea
                path = diffrax.VirtualBrownianTree(0, 1, 2**-16, (1,), key, area)
            terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(_noise, path))
        steps = controller or diffrax.ConstantStepSize()
        options = {"stepsize_controller": steps, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, solver, 0, 1, dt, x0, **options).ys

    return jax.jit(lambda x0: jax.vmap(solve)(x0, jr.split(KEY, len(x0))))


def run(out: Path) -> None:
    x0, rows = jnp.asarray(np.linspace(0.1, 2, PATHS)[:, None]), []
    for name, drift, noisy, solver, dt, controller in [
        ("ODE, adaptive", _drift, False, diffrax.Tsit5(), None, None),
        (
            "ODE that reads the time, adaptive",
            _forced,
            False,
            diffrax.Tsit5(),
            None,
            None,
        ),
        ("ODE, fixed", _drift, False, diffrax.Tsit5(), 0.01, None),
        ("ODE, implicit", _drift, False, diffrax.Kvaerno5(), None, None),
        ("SDE, fixed", _drift, True, diffrax.Euler(), 0.01, None),
        ("SDE, fixed", _drift, True, diffrax.Heun(), 0.01, None),
        ("SDE, fixed", _drift, True, diffrax.ItoMilstein(), 0.01, None),
        (
            "SDE, adaptive",
            _drift,
            True,
            diffrax.SPaRK(),
            None,
            diffrax.PIDController(0, 1e-2),
        ),
    ]:
        system = pmz.SDE(drift, _noise) if noisy else pmz.ODE(drift)
        options = {"solver": solver, "dt": dt, "stepsize_controller": controller}
        ours = timed(
            lambda s=system, o=options: pmz.simulate(s, x0, [0, 1], key=KEY, **o).ys, 3
        )
        if dt is None and controller is None:
            controller = diffrax.PIDController(1e-8, 1e-10)
        solve = _peer(drift, noisy, solver, dt, controller)
        peer = timed(lambda solve=solve: solve(x0), 3)
        label = f"{name}, `{type(solver).__name__}`"
        rows.append([label, 1e3 * ours.warm, ours.warm / peer.warm, ours.compiling])
    table(["4,096 paths", "ms", "Over diffrax's time", "Compiling, s"], rows)
