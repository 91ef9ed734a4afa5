"""Runs the SBML Test Suite: `python -m benchmarks.sbml_suite FOLDER [PART PARTS]`.

FOLDER holds `semantic/00001` and so on, and perhaps `stochastic`. Each case runs in
float64, from its newest level, against the suite's own results and tolerances.
"""

import collections
import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import pmz_jax as pmz

from .tools import KEY

_LARGE = 20  # Particles, from which the Langevin equation should hold.
_PATHS = 4096


def _settings(folder: Path) -> dict[str, list[str]]:
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    pairs = (line.split(":", 1) for line in lines if ":" in line)
    return {key: [x.strip() for x in own.split(",") if x.strip()] for key, own in pairs}


def _reported(file: Path, values: dict, settings: dict[str, list[str]]) -> np.ndarray:
    """The suite asks for each species as an amount or as a concentration."""
    from pmz_jax._files.sbml.document import read_document
    from pmz_jax._files.sbml.network import read_network

    document, columns = read_document(file), []
    volumes = read_network(document.getModel()).volumes
    for name in settings["variables"]:
        value, species = np.asarray(values[name]), document.getModel().getSpecies(name)
        if name in settings["amount"] and name in volumes:
            value = value * values[volumes[name]]
        elif species and name in settings["concentration"] and name not in volumes:
            value = value / values[species.getCompartment()]
        columns.append(value)
    return np.stack(columns, -1)


def run_case(folder: Path, noise: bool) -> str:
    file, settings = max(folder.glob(f"{folder.name}-sbml-l*.xml")), _settings(folder)
    try:
        model = pmz.from_sbml(file, noise=noise)
    except ValueError as error:
        return (
            "refused: " + re.sub(r"`[^`]*`|/\S+|(at )?line \d+", "_", str(error))[:70]
        )
    true = pd.read_csv(folder / f"{folder.name}-results.csv").to_numpy(float)
    times, true = true[:, 0], true[:, 1:]
    y0, options = model.start(), {}
    if noise:
        y0 = {name: np.full(_PATHS, value) for name, value in y0.items()}
        options = {"key": KEY, "dt": times[-1] / 4000}
    with warnings.catch_warnings(action="error", category=pmz.AccuracyWarning):
        try:
            paths = pmz.simulate(model.system, y0, np.append(0, times), **options)
        except (RuntimeError, pmz.AccuracyWarning) as error:
            return f"announced: {str(error)[:50]}"
    found = _reported(file, model.values(paths), settings)[..., 1:, :]
    if noise:
        mean, std = np.split(true, 2, axis=1)
        large = (mean > _LARGE) & (mean > 3 * std)
        if large[1:].mean() < 0.8:
            return "small counts"
        right = np.abs(found.mean(0) - mean) <= 0.1 * std + 2e-3 * mean
        right &= np.abs(found.std(0) - std) <= 0.07 * std + 1e-9
        return "right" if right[large].all() else "WRONG"
    rtol, atol = (float(settings[name][0]) for name in ("relative", "absolute"))
    return "right" if np.isclose(found, true, rtol, atol, True).all() else "WRONG"


def main(folder: str, part: str = "0", parts: str = "1") -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    for kind in ("semantic", "stochastic"):
        counts: collections.Counter[str] = collections.Counter()
        for case in sorted(Path(folder, kind).glob("[0-9]*"))[int(part) :: int(parts)]:
            try:
                outcome = run_case(case, kind == "stochastic")
            except Exception as error:
                outcome = f"CRASHED: {error!r}"[:200]
            if not outcome.startswith(("right", "refused", "small")):
                print(kind, case.name, outcome, flush=True)
            counts[outcome] += 1
            jax.clear_caches()
        for outcome, count in counts.most_common():
            print(f"{kind}: {count} {outcome}")


if __name__ == "__main__":
    main(*sys.argv[1:])
