"""The cost of the offline step against chaospy, of the import and of the demo."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import pmz_jax as pmz

from .tools import in_fresh_process, table, timed

TS = np.linspace(0, 5, 101)


def ours() -> list[float]:
    def offline() -> Any:
        flow = pmz.evolve(*pmz.examples.cubic_network(), TS)
        return flow, pmz.project(flow, 0)

    timing = timed(offline, 3)
    return [timing.first, timing.warm, float(timing.value[0].std()[-1, 0])]


def peer(by_hand: bool) -> list[float]:
    """Degree 3 on chaospy's smallest sparse rule for it, with one vectorised solve."""
    import chaospy

    system, law = pmz.examples.cubic_network()
    matrix, factor = np.asarray(system.args), np.asarray(law.factor)

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        x = x.reshape(10, -1)
        return (-0.1 * x + matrix @ (x * x * x)).ravel()

    def offline() -> np.ndarray:
        germ = chaospy.Iid(chaospy.Normal(0, 1), 10)
        basis = chaospy.generate_expansion(3, germ, normed=True)
        nodes, weights = chaospy.generate_quadrature(
            3, germ, rule="gaussian", sparse=True
        )
        ys = solve_ivp(
            drift, (0, 5), (1 + factor @ nodes).ravel(), t_eval=TS, rtol=1e-7
        ).y
        ys = ys.reshape(10, -1, len(TS)).transpose(1, 2, 0)
        if by_hand:
            return np.tensordot(basis(*nodes) * weights, ys, 1)
        return chaospy.fit_quadrature(basis, nodes, weights, ys, retall=1)[1]

    timing = timed(offline, 1)
    coeffs = np.reshape(timing.value, (-1, len(TS), 10))
    return [timing.first, timing.warm, float(np.linalg.norm(coeffs[1:, -1, 0]))]


def _import_seconds() -> list[float]:
    script = (
        "from time import perf_counter as now; a = now(); import diffrax; b = now(); "
        "import pmz_jax; print(b - a, now() - b)"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", script]).split()
        for _ in range(5)
    ]
    return np.array(runs, float).min(0).tolist()


def _demo_seconds() -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "pmz_jax", "--out", out]
        return timed(
            lambda: subprocess.run(command, capture_output=True, check=True), 0
        ).first


def run(out: Path) -> None:
    own, _ = in_fresh_process(ours)
    rows = [["`evolve` and `project`", *own, "", ""]]
    for name, by_hand in (
        ("chaospy, `fit_quadrature`", False),
        ("chaospy's rule and basis, projected by hand in NumPy", True),
    ):
        other, _ = in_fresh_process(peer, by_hand)
        rows.append([name, *other, other[0] / own[0], other[1] / own[1]])
    table(
        [
            "Degree 3 at 101 times",
            "First call, s",
            "Warm, s",
            "Std at t = 5",
            "Our lead, first",
            "Our lead, warm",
        ],
        rows,
    )
    base, added = _import_seconds()
    print(
        f"`import diffrax` takes {base:.1f} s, and `import pmz_jax` adds {added:.1f} s."
    )
    print(f"The demo takes {_demo_seconds():.0f} s.")
