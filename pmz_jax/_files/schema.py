"""Objects as a JSON tree and a list of arrays.

The names of types and fields in a file are those of the table here, and never change.
The classes and attributes that they stand for may.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._analysis.forecast.design import Lattice, Scatter
from .._analysis.forecast.region import Region
from .._analysis.forecast.result import Forecast
from .._base.results import RESULTS, as_result, code
from .._base.times import Clock
from .._closures.bases.polynomials import Harmonics, Polynomials
from .._closures.bases.quantiles import Quantiles
from .._closures.bases.splines import PeriodicSplines, Splines
from .._closures.bases.table import Frame, Series, Table
from .._closures.doses import Doses
from .._closures.memory import Estimation, Filters, Memory
from .._closures.start import Start
from .._closures.surrogate import Surrogate
from .._flows.base import AbstractFlow
from .._flows.galerkin.flow import GalerkinFlow
from .._flows.grid.flow import GridFlow
from .._flows.nodal import NodalFlow
from .._flows.recordings.ragged import RaggedFlow
from .._flows.recordings.runs import Sampling
from .._flows.resolved import Record
from .._flows.timeline import Dosing, Timeline
from .._laws.base import AbstractLaw, Selection
from .._laws.chaos import Chaos
from .._laws.conversion.convert import Product
from .._laws.copula import Copula
from .._laws.discrete import Empirical
from .._laws.gridded import Gridded
from .._laws.independent import Beta, Gamma, LogNormal, Uniform
from .._laws.mixture import Mixture
from .._laws.normal import Dirac, Normal
from .._laws.posterior import Posterior
from .._laws.product import Blocks
from .._laws.tabulated import Tabulated
from .._polynomials.families import AbstractFamily, Hermite, Legendre
from .._polynomials.indices import IndexSet
from .._polynomials.shaped import Jacobi, Laguerre
from .container import Node
from .sbml.derived import Derived


class _Entry(NamedTuple):
    """A class, and its attribute for each field of the file."""

    kind: type
    attributes: dict[str, str]


def _entry(kind: type, same: str, **renamed: str) -> _Entry:
    return _Entry(kind, {name: name for name in same.split()} | renamed)


_TYPES = {
    "Normal": _entry(Normal, "loc factor"),
    "Dirac": _entry(Dirac, "loc"),
    "Uniform": _entry(Uniform, "low high"),
    "Gamma": _entry(Gamma, "concentration scale"),
    "Beta": _entry(Beta, "a b"),
    "LogNormal": _entry(LogNormal, "mu sigma"),
    "Tabulated": _entry(Tabulated, "values slopes moments exact gaps"),
    "Copula": _entry(Copula, "normal marginals"),
    "Product": _entry(Product, "laws"),
    "Mixture": _entry(Mixture, "weights laws"),
    "Empirical": _entry(Empirical, "samples weights"),
    "Posterior": _entry(Posterior, "prior weights means factors directions ridged"),
    "Derived": _entry(Derived, "law entries formulas"),
    "Selection": _entry(Selection, "law indices"),
    "Chaos": _entry(Chaos, "coeffs germ", indices="terms"),
    "GalerkinFlow": _entry(GalerkinFlow, "record weights parts mixture"),
    "NodalFlow": _entry(NodalFlow, "record states weights diverged rough sampling"),
    "RaggedFlow": _entry(
        RaggedFlow, "record states sampling elapsed spans modelled rough"
    ),
    "Sampling": _entry(Sampling, "times steps"),
    "Memory": _entry(Memory, "filters memoryless mean factor"),
    "Filters": _entry(Filters, "rates weights"),
    "Estimation": _entry(Estimation, "lag step correlation_error slope memory"),
    "Harmonics": _entry(Harmonics, "periods degree"),
    "PeriodicSplines": _entry(PeriodicSplines, "periods intervals"),
    "Record": _entry(Record, "timeline error result fingerprint labels periods unit"),
    "Timeline": _entry(
        Timeline, "clock grid reported breaks dosing", snapshots="snapshot_rows"
    ),
    "Clock": _entry(Clock, "ts origin elapsed"),
    "Surrogate": _entry(
        Surrogate,
        "basis origin tables error snapshot_error fingerprint result resolved "
        "stationary points breaks curvature start memory estimation labels doses",
        law_error="measured",
        knots="snapshots",
    ),
    "Dosing": _entry(Dosing, "times nodes"),
    "Doses": _entry(Doses, "times centre shift gain spreads"),
    "Start": _entry(Start, "time quantiles scores"),
    "Quantiles": _entry(Quantiles, "intervals"),
    "Gridded": _entry(Gridded, "bounds masses edges"),
    "GridFlow": _entry(GridFlow, "record bounds masses boundary_mass edges"),
    "Forecast": _entry(
        Forecast,
        "ts region design means stds quantiles error result given size "
        "labels given_labels effective",
    ),
    "Region": _entry(Region, "centre lower whiten low high knee"),
    "Lattice": _entry(Lattice, "cells"),
    "Scatter": _entry(Scatter, "dim degree"),
    "Table": _entry(Table, "frame drift variance"),
    "Frame": _entry(Frame, "centre lower low high"),
    "Series": _entry(Series, "level coeffs"),
    "Polynomials": _entry(Polynomials, "degree"),
    "Splines": _entry(Splines, "intervals"),
}
_ADDED: dict[str, Node] = {
    "Timeline": {"breaks": None, "dosing": None},
    "Surrogate": dict.fromkeys(
        "breaks law_error curvature start memory estimation labels doses".split()
    ),
    "Record": {"labels": None, "periods": None, "unit": None},
    "Tabulated": {"exact": None, "gaps": None},
    "Estimation": {"memory": 0},
    "Gridded": {"edges": None},
    "GridFlow": {"edges": None},
    "NodalFlow": {"sampling": None},
    "Forecast": {"labels": None, "given_labels": None, "effective": None},
}
"""What a file of an earlier version means by the fields that it lacks."""

_NAMES = {entry.kind: name for name, entry in _TYPES.items()} | {Blocks: "Product"}
_FAMILIES = {kind.name: kind for kind in (Hermite, Legendre, Laguerre, Jacobi)}


def encode(obj: PyTree) -> tuple[Node, list[np.ndarray]]:
    """The tree and the arrays for an object. A flow's `system` is left out."""
    arrays: list[np.ndarray] = []

    def store(array: ArrayLike) -> int:
        arrays.append(np.asarray(array))
        return len(arrays) - 1

    def node(x: PyTree) -> Any:
        if eqx.is_array(x):
            return {"array": store(x)}
        if x is None or isinstance(x, bool | int | float | str):
            return x
        if isinstance(x, RESULTS):
            return {"result": store(code(x))}
        if isinstance(x, IndexSet):
            return {"multi_indices": store(x.array.astype(np.int32))}
        if type(x) is tuple:
            return [node(item) for item in x]
        if isinstance(x, AbstractFamily):
            fields = {"name": x.name, "fixed": node(x.fixed), "traced": node(x.traced)}
            return {"type": "Family", "fields": fields}
        if type(x) not in _NAMES:
            raise TypeError(
                f"`obj` holds a `{type(x).__name__}`, which `save` does not know. It "
                "saves the built-in laws, flows and surrogates; for your own classes, "
                "use `equinox.tree_serialise_leaves`."
            )
        attributes = _TYPES[_NAMES[type(x)]].attributes
        fields = {name: node(getattr(x, own)) for name, own in attributes.items()}
        if isinstance(x, AbstractLaw) and x.labels is not None:
            fields["labels"] = node(x.labels)
        if isinstance(x, NodalFlow):
            recorded = "increments" if x.rough else "differences"
            fields["source"] = "system" if x.modelled else recorded
        return {"type": _NAMES[type(x)], "fields": fields}

    return node(obj), arrays


def decode(
    tree: Node, arrays: list[np.ndarray], convert: Callable[[np.ndarray], Array]
) -> Any:
    """Rebuild an object as it was, without the rounding of a constructor."""

    def build(node: Any, name: str = "") -> Any:
        if isinstance(node, list):
            return tuple(map(build, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = arrays[node["array"]]
            return convert(_split_origin(array) if name == "origin" else array)
        if "result" in node:
            return as_result(convert(arrays[node["result"]]))
        if "multi_indices" in node:
            return IndexSet.from_array(arrays[node["multi_indices"]])
        stored = _ADDED.get(node["type"], {}) | node["fields"]
        if node["type"] == "Family":
            family = _FAMILIES[stored["name"]]
            return family(build(stored["fixed"]), build(stored["traced"]))
        kind, attributes = _TYPES[node["type"]]
        fields = {own: build(stored[name], name) for name, own in attributes.items()}
        if issubclass(kind, AbstractLaw):
            fields["_labels"] = build(stored.get("labels"))
        if issubclass(kind, AbstractFlow):
            fields["system"] = None
        if kind in (Surrogate, Forecast):
            fields["recipe"] = None
        if kind is NodalFlow:
            fields["modelled"] = stored["source"] == "system"
        if not issubclass(kind, eqx.Module):
            return kind(**fields)
        obj = object.__new__(kind)
        for name, value in fields.items():
            object.__setattr__(obj, name, value)
        return obj

    return build(tree)


def _split_origin(origin: np.ndarray) -> np.ndarray:
    """Share an instant between its two floats so that narrowing them loses least."""
    if jax.dtypes.canonicalize_dtype(origin.dtype) == origin.dtype:
        return origin
    total = origin.sum(-1)
    high = total.astype(np.float32).astype(float)
    return np.stack([high, total - high], -1)
