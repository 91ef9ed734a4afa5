"""Results by name."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from .._base.names import Labels, as_variables, find, groups

if TYPE_CHECKING:
    from xarray import Dataset


def pick(values: Array, name: str | int, labels: Labels) -> Array:
    """A variable of the last axis, which a scalar drops and a vector keeps."""
    if isinstance(name, str):
        return values[..., np.array(find("name", name, labels))]
    return values[..., as_variables("name", name, values.shape[-1], labels)[0]]


def dataset(
    ts: Array,
    axes: tuple[str, ...],
    labels: Labels,
    values: Array,
    stderr: Array | None = None,
) -> "Dataset":
    """`axes` name all axes of `values` but the last, which runs over the `labels`."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_xarray` needs xarray: run `pip install xarray`."
        ) from error
    labels = labels or tuple(f"x{i}" for i in range(values.shape[-1]))
    variables, coords = {}, {}
    coords["time"] = ("time",), np.asarray(ts)
    for name, where in groups(labels).items():
        own = axes if isinstance(where, int) else (*axes, f"{name}_entry")
        variables[name] = own, np.asarray(values)[..., where]
        if stderr is not None:
            coords[f"{name}_stderr"] = own, np.asarray(stderr)[..., where]
    return xarray.Dataset(variables, coords)
