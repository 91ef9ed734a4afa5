"""Reaction networks beside libRoadRunner: `python -m benchmarks.sbml [FOLDER]`.

Each `.xml` file of the folder is solved to time 100 for 1,024 draws of its parameters,
or 8 if it has over 100 species. Without a folder, a random network is generated.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pmz_jax as pmz
from tests.sbml import document, reaction, species

from .tools import matched, table, timed

_TS, _CHECKED = np.linspace(0, 100, 11), 4


def _generated(path: Path, size: int = 12) -> Path:
    """Bindings among random species, at rates that span four decades."""
    rng, names = np.random.default_rng(0), [f"S{k}" for k in range(size)]
    rates, reactions = {}, ""
    for k in range(size):
        a, b, c = rng.choice(names, 3, replace=False)
        rates |= {f"{way}{k}": 10 ** rng.uniform(-2, 2) for way in ("on", "off")}
        law = f"on{k} * {a} * {b} - off{k} * {c}"
        reactions += reaction(f"bind{k}", {a: 1, b: 1}, {c: 1}, law, reversible="true")
    listed = "".join(species(name, rng.uniform()) for name in names)
    path.write_text(document(rates, Species=listed, Reactions=reactions))
    return path


def _may_change(model: pmz.SBMLModel, name: str) -> bool:
    try:
        return bool(model.constants.get(name) and model.start({name: 1.0}))
    except ValueError:  # It sets the time of a jump.
        return False


def _row(path: Path) -> list[Any]:
    import roadrunner

    loading = timed(lambda: pmz.from_sbml(path), 0)
    peer = roadrunner.RoadRunner(str(path))
    model, known = loading.value, peer.model.getGlobalParameterIds()
    places = np.array(
        [k for k, x in enumerate(known) if _may_change(model, x)], np.int32
    )
    count = 1024 if len(model.names) <= 100 else 8
    draws = np.exp(np.random.default_rng(0).normal(0, 0.1, (count, len(places))))
    draws *= [model.constants[known[k]] for k in places]
    shown = [name for name in peer.model.getFloatingSpeciesIds() if name in model.names]

    def theirs(rows: np.ndarray, tol: float) -> np.ndarray:
        peer.integrator.relative_tolerance, found = tol, []
        peer.integrator.absolute_tolerance = 1e-4 * tol
        peer.timeCourseSelections = [f"[{name}]" for name in shown]
        for row in rows:
            peer.model.setGlobalParameterValues(places, row)
            peer.reset()
            found.append(np.array(peer.simulate(0, _TS[-1], len(_TS))))
        return np.array(found)

    true = theirs(draws[:_CHECKED], 1e-10)

    def error(ys: np.ndarray) -> float:
        size = np.abs(true).max((0, 1))
        return float((np.abs(ys[:_CHECKED] - true) / (size + 1e-4 * size.max())).max())

    with jax.enable_x64(False):
        y0 = model.start({known[k]: x for k, x in zip(places, draws.T, strict=True)})
        own = timed(lambda: pmz.simulate(model.system, y0, _TS), 2)
        wanted = error(np.stack([own.value[name] for name in shown], -1))

    def their_error(tol: float) -> float:
        try:
            return error(theirs(draws[:_CHECKED], tol))
        except RuntimeError:  # CVODE gives up at some tolerances.
            return np.inf

    tol, reached = matched(their_error, wanted)
    other = timed(lambda: theirs(draws, tol), 1).warm
    costs = [1e6 * x / count for x in (own.warm, other)]
    errors = f"{wanted:.0e}, {reached:.0e}"
    return [
        path.stem,
        len(model.names),
        *costs,
        other / own.warm,
        errors,
        loading.first,
        own.compiling,
    ]


def run(out: Path, folder: str | None = None) -> None:
    header = ["Model", "Variables", "µs per path", "libRoadRunner", "Our lead"]
    with tempfile.TemporaryDirectory() as scratch:
        files = (
            sorted(Path(folder).glob("*.xml"), key=lambda path: path.stat().st_size)
            if folder
            else [_generated(Path(scratch, "generated.xml"))]
        )
        table([*header, "Errors", "Loading, s", "Compiling, s"], map(_row, files))


if __name__ == "__main__":
    run(Path(), *sys.argv[1:])
