"""Sobol indices at 101 times to 0.01, beside `scipy.stats.sobol_indices`.

The peers get the least power of two at which their indices are within 0.01 of ours,
which a user would not know. The loop over SciPy is projected from 32 solves.
"""

from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import pmz_jax as pmz
from tests.models import HIRES, HIRES_RATES, HIRES_START, hires

from .tools import in_fresh_process, table, timed

_MATRIX = 0.01 - 0.11 * np.eye(10)
_TIMES = {"HIRES": np.linspace(0, 100, 101), "Cubic network": np.linspace(0, 5, 101)}


def _problem(name: str, xp: Any, z: Any) -> tuple[Any, Any, int]:
    """From normal scores: the vector field, the start, and the variable to report."""
    if name == "HIRES":
        rates = HIRES_RATES * xp.exp(0.2 * z)
        return lambda t, y, *_: hires(xp, y, rates), HIRES_START, 5
    return lambda t, x, *_: -0.1 * x + _MATRIX @ x**3, 1 + 0.5 * z, 0


def ours(name: str, size: int = 10) -> list[Any]:
    jax.config.update("jax_enable_x64", False)
    if name == "HIRES":
        law = {"y": HIRES_START, "k": pmz.LogNormal(np.log(HIRES_RATES), 0.2)}
        asked = HIRES, law, "y[5]"
    else:
        system = pmz.ODE(lambda t, x, a: -0.1 * x - 0.11 * x**3 + 0.1 * jnp.mean(x**3))
        asked = system, pmz.Normal(np.ones(size), 0.25), 0
    found = timed(lambda: pmz.sensitivity(*asked, _TIMES[name]), 1)
    indices = np.array([found.value.first, found.value.total])[:, 1:]
    return [found.first, found.warm, int(found.value.solves), indices.tolist()]


def _indices(solve: Any, inputs: int, size: int) -> np.ndarray:
    found = stats.sobol_indices(
        func=solve, n=size, dists=[stats.norm()] * inputs, rng=0
    )
    return np.array([found.first_order, found.total_order])


def _batched(name: str) -> Any:
    ts, stiff = _TIMES[name], name == "HIRES"
    jax.config.update("jax_enable_x64", stiff)

    def solve(z: Any) -> Any:
        field, y0, index = _problem(name, jnp, z)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            *(diffrax.Kvaerno5() if stiff else diffrax.Tsit5(), 0, ts[-1], None, y0),
            saveat=diffrax.SaveAt(ts=ts[1:], fn=lambda t, y, _: y[index]),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-7),
            adjoint=diffrax.ForwardMode(),
        ).ys

    block = jax.jit(jax.vmap(solve))
    return lambda z: np.vstack([block(x) for x in z.T.reshape(-1, 512, len(z))]).T


def batched(name: str, inputs: int, size: int) -> list[float]:
    solve = _batched(name)
    found = timed(lambda: _indices(solve, inputs, size), 1)
    return [found.first, found.warm]


def _one_by_one(name: str, z: Any) -> None:
    for row in z:
        field, y0, _ = _problem(name, np, row)
        ts, method = _TIMES[name], "LSODA" if name == "HIRES" else "RK45"
        integrate.solve_ivp(field, ts[[0, -1]], y0, method, ts, rtol=1e-4, atol=1e-7)


def run(out: Path) -> None:
    rows = []
    for name in _TIMES:
        first, warm, solves, indices = in_fresh_process(ours, name)[0]
        inputs, size, solve = np.shape(indices)[-1], 512, _batched(name)
        while np.abs(_indices(solve, inputs, size) - indices).max() > 0.01:
            size *= 2
        theirs = in_fresh_process(batched, name, inputs, size)[0]
        count = size * (inputs + 2)
        z = np.random.default_rng(0).normal(size=(32, inputs))
        loop = timed(lambda name=name, z=z: _one_by_one(name, z), 1).warm * count / 32
        rows += [
            [name, "`sensitivity`", f"{solves:,}", first, warm],
            ["", "SciPy over `vmap` of diffrax", f"{count:,}", *theirs],
            ["", "SciPy over a loop of `solve_ivp`", f"{count:,}", loop, loop],
        ]
    first, warm, solves, _ = in_fresh_process(ours, "Cubic network", 100)[0]
    rows.append(
        ["The same of 100 variables", "`sensitivity`", f"{solves:,}", first, warm]
    )
    jax.config.update("jax_enable_x64", True)
    table(["Model", "Method", "Solves", "First call, s", "Warm, s"], rows)
