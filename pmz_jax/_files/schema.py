"""Objects as a JSON tree and a list of arrays.

The names of these types and of their fields are part of the file format. To rename a
field, raise the format's version and translate older trees here.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._base.clock import Clock
from .._base.results import RESULTS, as_result, code
from .._closures.polynomials import Polynomials
from .._closures.regress import Frame, Series, Table
from .._closures.splines import Splines
from .._closures.surrogate import Surrogate
from .._flows.base import Record
from .._flows.galerkin import GalerkinFlow
from .._flows.nodal import NodalFlow
from .._flows.timeline import Timeline
from .._laws.base import Selection
from .._laws.chaos import Chaos
from .._laws.discrete import Empirical, Mixture
from .._laws.independent import Beta, Gamma, LogNormal, Uniform
from .._laws.normal import Dirac, Normal
from .._laws.product import Product
from .._polynomials.families import Family
from .._polynomials.indices import IndexSet

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Normal, Dirac, Uniform, Gamma, Beta, LogNormal),
        *(Product, Mixture, Empirical, Selection, Chaos, Family),
        *(GalerkinFlow, NodalFlow, Record, Timeline, Clock),
        *(Surrogate, Table, Frame, Series, Polynomials, Splines),
    )
}


def _fields(kind: Any) -> list[str]:
    if issubclass(kind, eqx.Module):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def encode(obj: Any) -> tuple[Any, list[np.ndarray]]:
    """A flow's `system` is left out."""
    arrays: list[np.ndarray] = []

    def store(array: Any) -> int:
        arrays.append(np.asarray(array))
        return len(arrays) - 1

    def node(x: Any) -> Any:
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
        if _TYPES.get(type(x).__name__) is not type(x):
            raise TypeError(
                f"`obj` holds a `{type(x).__name__}`, which `save` does not know. It "
                "saves the built-in laws, flows and surrogates; for your own classes, "
                "use `equinox.tree_serialise_leaves`."
            )
        names = (name for name in _fields(type(x)) if name != "system")
        fields = {name.lstrip("_"): node(getattr(x, name)) for name in names}
        return {"type": type(x).__name__, "fields": fields}

    return node(obj), arrays


def decode(
    tree: Any, arrays: list[np.ndarray], convert: Callable[[np.ndarray], Array]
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
        kind, stored = _TYPES[node["type"]], {"system": None, **node["fields"]}
        fields = {name: build(stored[name.lstrip("_")], name) for name in _fields(kind)}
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
