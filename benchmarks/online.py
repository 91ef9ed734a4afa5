"""The cost of a path: surrogates of the cubic network against the full model."""

import math
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure

import pmz_jax as pmz

from .tools import KEY, Timing, diffrax_network, table, timed

STEPS = 500
EULER: dict[str, Any] = {"dt": 5 / STEPS, "solver": diffrax.Euler()}
BATCH = 2**19


def _per_step(timing: Timing) -> float:
    return timing.warm / len(timing.value) / STEPS * 1e9


def _best(solve: Any, x0: Any, batches: list[int]) -> Timing:
    """The timing at the batch size that suits `solve` best."""
    starts = [x0[:n] for n in batches]
    return min((timed(lambda x=x: solve(x), 3) for x in starts), key=_per_step)


def _numba(surrogate: pmz.Surrogate, y0: Any) -> dict[str, Timing]:
    """The same closure and tails, in cache-sized blocks that LLVM vectorises."""
    import numba

    times = np.arange(STEPS) * EULER["dt"]
    rows = jax.vmap(lambda t: surrogate.tabulate(surrogate.origin, t))(times)
    columns = (
        rows.centre,
        rows.whiten[:, 0],
        rows.low,
        rows.high,
        rows.drift.reshape(STEPS, 6) * EULER["dt"],
    )
    tabulated, start = np.hstack(columns), np.array(y0[:, 0])

    def loop(start: np.ndarray, tabulated: np.ndarray) -> np.ndarray:
        out = start.copy()
        for block in numba.prange(len(out) // 1024):
            y = out[1024 * block : 1024 * (block + 1)]
            for step in range(len(tabulated)):
                centre, whiten, low, high, r0, r1, r2, s0, s1, s2 = tabulated[step]
                for i in range(1024):
                    u = (y[i] - centre) * whiten
                    v = min(max(u, low), high)
                    slope = (s2 * v + s1) * v + s0
                    y[i] += (r2 * v + r1) * v + r0 + slope * (u - 2 / 3 * v)
        return out

    ours = pmz.simulate(surrogate, y0, [0, 5], **EULER).ys[:, -1, 0]
    timings = {}
    for name, parallel in (("one thread", False), ("all threads", True)):
        compiled = numba.njit(loop, fastmath=True, parallel=parallel)
        timings[name] = timed(lambda f=compiled: f(start, tabulated))
        np.testing.assert_allclose(timings[name].value, ours, atol=1e-10)
    return timings


def _fixed_steps(noise: float | None, cases: dict[str, Any]) -> list[list[Any]]:
    system, law = pmz.examples.cubic_network(noise)
    kind = "ODE" if noise is None else "SDE"
    x0 = law.sample(KEY, BATCH)
    batches = (
        [2**8, 2**11, 2**14, 2**15, 2**16] if noise is None else [2**6, 2**8, 2**10]
    )
    peer = _best(
        diffrax_network(noise, solver=diffrax.Euler(), dt0=EULER["dt"]), x0, batches
    )
    own = _best(
        lambda x: pmz.simulate(system, x, [0, 5], key=KEY, **EULER).ys,
        x0,
        [2**11, 2**14, 2**16],
    )
    rows: list[list[Any]] = []

    def add(name: str, timing: Timing, offline: float | None = None) -> None:
        cost = _per_step(timing)
        repaid = ""
        if offline is not None:
            savings = ((_per_step(full) - cost) * 1e-9 * 1000 for full in (peer, own))
            repaid = " / ".join(f"{float(f'{offline / s:.2g}'):,.0f}" for s in savings)
        rows.append(
            [f"{kind}, {name}", cost, _per_step(peer) / cost, timing.compiling, repaid]
        )

    add("full model, diffrax", peer)
    add("full model, `simulate`", own)
    flow = timed(lambda: pmz.evolve(system, law, [0, 5]), 1)
    for name, (m, basis, options) in cases.items():
        surrogate = timed(
            lambda m=m, basis=basis: pmz.project(flow.value, range(m), basis=basis), 1
        )
        y0 = x0[:, :m]
        add(
            name,
            timed(
                lambda s=surrogate.value, y=y0, o=options: (
                    pmz.simulate(s, y, [0, 5], key=KEY, **EULER, **o).ys
                ),
                7,
            ),
            flow.warm + surrogate.warm,
        )
        if name == "one variable, cubic":
            for threads, timing in _numba(surrogate.value, y0).items():
                add(f"the same in Numba, {threads}", timing)
    return rows


def _no_options() -> None:
    system, law = pmz.examples.cubic_network()
    x0 = law.sample(KEY, 10**6)
    y0, surrogate = x0[:, :1], pmz.reduce(system, law, 0, [0, 5])
    ours = timed(lambda: pmz.simulate(surrogate, y0, [0, 5]).ys)
    converged = pmz.simulate(surrogate, y0, [0, 5], dt=0.005).ys

    def adaptive(tolerance: float, x0: Any) -> Any:
        controller = diffrax.PIDController(tolerance, tolerance)
        solve = diffrax_network(
            solver=diffrax.Tsit5(), dt0=None, stepsize_controller=controller
        )
        chunks = np.split(np.asarray(x0), len(x0) // 2000)  # Its fastest batch size.
        return lambda: np.concatenate([solve(chunk)[:, 0] for chunk in chunks])

    # The peer gets the loosest tolerance that holds on a fiftieth of the starts.
    few = x0[:20_000]
    exact = adaptive(1e-10, few)()
    for tolerance in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6):
        if (error := float(np.abs(adaptive(tolerance, few)() - exact).max())) < 1e-4:
            break
    peer = timed(adaptive(tolerance, x0), 1)
    table(
        [
            "A million starts, adaptive",
            "Seconds",
            "Lead",
            "Largest error",
            "Compiling, s",
        ],
        [
            [
                f"full model, diffrax `Tsit5` at {tolerance:g}",
                peer.warm,
                1,
                error,
                peer.compiling,
            ],
            [
                "surrogate, no options",
                ours.warm,
                peer.warm / ours.warm,
                float(np.abs(ours.value - converged).max()),
                ours.compiling,
            ],
        ],
    )


def run(out: Path) -> None:
    cubic = pmz.Polynomials(3)
    rows = _fixed_steps(
        None,
        {
            "one variable, cubic": (1, cubic, {}),
            "one variable, 16 spline intervals": (1, pmz.Splines(16), {}),
            "two variables, cubic": (2, cubic, {}),
            "three variables, cubic": (3, cubic, {}),
        },
    ) + _fixed_steps(
        0.3,
        {
            "one variable, Gaussian increments": (1, cubic, {}),
            "one variable, two-point increments": (
                1,
                cubic,
                {"increments": "two-point"},
            ),
        },
    )
    table(
        [
            "Euler steps",
            "ns per path and step",
            "Lead",
            "Compiling, s",
            "Paths to repay",
        ],
        rows,
    )
    _no_options()
    _plot(rows, out)


def _plot(rows: list[list[Any]], out: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    ax = figure.subplots()
    names, costs = [row[0].replace("`", "") for row in rows], [row[1] for row in rows]
    colours = ["0.6" if "full" in name or "Numba" in name else "C0" for name in names]
    bars = ax.barh(names, costs, color=colours, log=True)
    ax.bar_label(bars, [f"{row[2]:,.{int(row[2] < 100)}f}×" for row in rows], padding=3)
    ax.invert_yaxis()
    ax.set(
        xlabel="ns per path and Euler step, and the lead over diffrax",
        xlim=(None, 10 ** math.ceil(math.log10(max(costs)) + 0.3)),
    )
    figure.savefig(out / "online.png", dpi=110)
