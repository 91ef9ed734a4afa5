"""Paths of full models under `simulate`, under diffrax, and in Numba."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import pmz_jax as pmz

from .tools import KEY, table, timed

_PATHS, _BLOCK, _DT = 2**15, 128, 0.005
_K = np.asarray(pmz.examples.coupling_matrix(-0.1, 0.01))


def _cubic(t: Any, x: Any, args: None) -> Any:
    return -0.1 * x + _K @ x**3


def _lorenz(t: Any, x: Any, args: None) -> Any:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def _cubic_block(x: np.ndarray, out: np.ndarray) -> None:
    cubes = x * x * x
    for i in range(10):
        own, new = x[i], out[i]
        for b in range(_BLOCK):
            new[b] = (1 - 0.1 * _DT) * own[b]
        for j in range(10):
            weight, row = _DT * _K[i, j], cubes[j]
            for b in range(_BLOCK):
                new[b] += weight * row[b]


def _lorenz_block(x: np.ndarray, out: np.ndarray) -> None:
    for i in range(40):
        ahead, far, behind, own, new = x[(i + 1) % 40], x[i - 2], x[i - 1], x[i], out[i]
        for b in range(_BLOCK):
            new[b] = own[b] + _DT * ((ahead[b] - far[b]) * behind[b] - own[b] + 8)


def _numba(block: Callable[..., None], x0: Any, expected: Any) -> float:
    """Euler steps of blocks of paths that stay in the cache, on all threads."""
    import numba

    step = numba.njit(block, fastmath=True)

    @numba.njit(parallel=True)
    def loop(blocks: np.ndarray) -> np.ndarray:
        out = blocks.copy()
        for k in numba.prange(len(out)):
            x, other = out[k], np.empty_like(out[k])
            for _ in range(100):
                step(x, other)
                step(other, x)
        return out

    blocks = np.asarray(x0).reshape(-1, _BLOCK, x0.shape[1]).mT.copy()
    found = timed(lambda: loop(blocks))
    np.testing.assert_allclose(found.value.mT.reshape(x0.shape), expected, atol=1e-8)
    return found.warm


def _peer(drift: Callable[..., Any], x0: Any, dt: float | None, solver: Any) -> float:
    """At its best size of batch. Adaptive steps have our tolerances and our norm."""
    controller = diffrax.PIDController(1e-8, 1e-10, lambda e: jnp.abs(e).max())

    def one(x: Any) -> Any:
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(drift), solver, 0, 1, dt, x),
            stepsize_controller=diffrax.ConstantStepSize() if dt else controller,
            adjoint=diffrax.ForwardMode(),
        ).ys

    solve = jax.jit(jax.vmap(one))
    return min(
        timed(lambda n=n: solve(x0[:n]), 3).warm * len(x0) / n
        for n in (2**9, 2**12, 2**15)[: 3 if dt else 2]
    )


def run(out: Path) -> None:
    rows = []
    for name, drift, block, dim in (
        ("Cubic network", _cubic, _cubic_block, 10),
        ("Lorenz-96", _lorenz, _lorenz_block, 40),
    ):
        x0, system = 1 + 0.5 * jr.normal(KEY, (_PATHS, dim)), pmz.ODE(drift)
        for steps, dt, solver in (
            ("200 of `Euler`", _DT, diffrax.Euler()),
            ("20 of `Tsit5`", 0.05, diffrax.Tsit5()),
            ("Adaptive `Tsit5`", None, diffrax.Tsit5()),
        ):
            call = functools.partial(
                pmz.simulate, system, x0, [0, 1], dt=dt, solver=solver
            )
            ours, limit = timed(call, 3), ""
            if dt == _DT:
                limit = ours.warm / _numba(block, x0, ours.value.ys[:, -1])
            lead = _peer(drift, x0, dt, solver) / ours.warm
            rows.append(
                [name, steps, 1e6 * ours.warm / _PATHS, lead, limit, ours.compiling]
            )
    header = ["Model", "Steps", "µs per path", "Lead over diffrax"]
    table([*header, "Times Numba's time", "Compiling, s"], rows)
