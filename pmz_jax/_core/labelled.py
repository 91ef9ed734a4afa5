"""Results by name."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from .names import Labels, as_variables, find, groups

if TYPE_CHECKING:
    from xarray import Dataset


def pick(values: Array, name: str | int, labels: Labels) -> Array:
    """A variable of the last axis, which takes the shape of that variable."""
    if isinstance(name, str):
        return values[..., np.array(find("name", name, labels))]
    return values[..., as_variables("name", name, values.shape[-1], labels)[0]]


def import_xarray() -> ModuleType:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_xarray` needs xarray: run `pip install xarray`."
        ) from error
    return xarray


def dataset(
    ts: Array,
    axes: tuple[str, ...],
    labels: Labels,
    values: Array,
    **beside: Array,
) -> "Dataset":
    """An xarray `Dataset` with a variable for each name.

    `axes` name all axes of `values` but the last, which runs over the `labels`. Arrays
    `beside` them, such as their errors, become coordinates.
    """
    labels = labels or tuple(f"x{i}" for i in range(values.shape[-1]))
    variables, coords = {}, {}
    # `vmap` adds axes in front, and an axis must not take the name of a variable.
    extra = [f"batch{k or ''}" for k in range(values.ndim - 1 - len(axes))]
    axes = tuple(a + "_" * (a in groups(labels)) for a in (*extra, *axes))
    times = np.asarray(ts).reshape(-1, ts.shape[-1])
    shared = (times == times[0]).all()
    coords[axes[-1]] = (
        (axes[-1:], times[0]) if shared else ((*extra, axes[-1]), np.asarray(ts))
    )
    for name, where in groups(labels).items():
        ndim = np.ndim(where)
        dims = (*axes, *(f"{name}_entry{k if ndim > 1 else ''}" for k in range(ndim)))
        variables[name] = dims, np.asarray(values)[..., where]
        for kind, x in beside.items():
            coords[f"{name}_{kind}"] = dims, np.asarray(x)[..., where]
    return import_xarray().Dataset(variables, coords)
