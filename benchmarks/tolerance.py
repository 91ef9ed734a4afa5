"""What `reduce(..., tolerance=)` chooses, how right it is, and how long it takes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pmz_jax as pmz
from tests.helpers import cubic_truth
from tests.models import dosing, largest_w1, model, truth

from .tools import KEY, table, timed


def _cases() -> Iterator[tuple[str, Any, Any, Any, float, Any]]:
    for name in ("pendulum", "switch", "lorenz", "kramers"):
        yield name.capitalize(), *model(name), 0.02, truth(name)[..., :1]
    yield "Double well", *model("well"), 0.005, truth("well", 2**19)
    system, law = pmz.examples.cubic_network()
    for start, own in (("gaussian", law), ("mixture", pmz.examples.mixture_start())):
        true = cubic_truth(start).T[..., None]
        yield f"Cubic network, {start}", system, own, [0, 1, 5], 0.005, true
    yield "Dosing", *dosing(), [0, 96], 0.02, None


def run(out: Path) -> None:
    def row(
        name: str, system: Any, law: Any, ts: Any, tolerance: float, true: Any
    ) -> list[Any]:
        timing = timed(
            lambda: pmz.reduce(system, law, 0, ts, tolerance=tolerance, key=KEY), 1
        )
        surrogate = timing.value
        if true is None:
            # SciPy's mean and standard deviation bound the distance from below only.
            ends = np.asarray(surrogate.sample(KEY, 10**6, [96]).ys)
            gap = max(abs(ends.mean() - 6.746), abs(ends.std() - 2.789))
            error = f"≥ {gap / 2.789:.1g}"
        else:
            ys = pmz.simulate(surrogate, true[:, 0], ts, key=KEY).ys
            error = f"{largest_w1(ys, true):.2g}"
        settings = surrogate.settings
        chosen = (
            f"{settings['method'].size:,} nodes, `{type(surrogate.basis).__name__}`"
        )
        chosen += f", `dt={settings['dt']:.2g}`" if "dt" in settings else ""
        times = f"{timing.first:.0f}", f"{timing.warm:.1f}"
        return [name, tolerance, chosen, error, f"{surrogate.law_error:.2g}", *times]

    header = [
        "Model",
        "Tolerance",
        "Chosen",
        "True W1",
        "`law_error`",
        "First, s",
        "Warm, s",
    ]
    table(header, (row(*case) for case in _cases()))
