"""Running each device's share of a sharded batch on that device."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._compat.tracing import is_traced

T = TypeVar("T")


class Placement(NamedTuple):
    """The axes of a mesh that a batch is split over."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str, ...]

    @property
    def devices(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def on_cpu(self) -> bool:
        return np.ravel(np.asarray(self.mesh.devices))[0].platform == "cpu"


def placement_of(sharding: object) -> Placement | None:
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec[:1]):
        return None
    axes = sharding.spec[0]
    return Placement(sharding.mesh, axes if isinstance(axes, tuple) else (axes,))


def read_sharding(sharding: NamedSharding | None) -> Placement | None:
    """Where a question's `sharding` puts its paths."""
    if sharding is None:
        return None
    if (placement := placement_of(sharding)) is None:
        raise ValueError(
            "`sharding` must be a `NamedSharding` that splits its first axis, as in "
            f'`NamedSharding(mesh, PartitionSpec("paths"))`, but got {sharding}.'
        )
    return placement._replace(mesh=auto_mesh(sharding.mesh))


def batch_placement(batch: Array) -> Placement | None:
    """How the first axis of `batch` is split, as far as can be known."""
    if not is_traced(batch):
        return placement_of(batch.sharding)
    sharding = jax.typeof(batch).sharding
    mesh = sharding.mesh
    if mesh.size > 1 and mesh.are_all_axes_auto and len(batch) % mesh.size == 0:
        return Placement(mesh, mesh.axis_names)  # A tracer shows only its mesh.
    if mesh.explicit_axes:  # Unsplit rows are solved on every device.
        return placement_of(sharding) or Placement(mesh, ())
    return placement_of(sharding)


def with_whole_rows(batch: Array) -> Array:
    """`batch`, split over devices along the first of two axes at most."""
    sharding = jax.typeof(batch).sharding if is_traced(batch) else batch.sharding
    if not isinstance(sharding, NamedSharding):
        return batch
    spec = PartitionSpec(*sharding.spec[: batch.ndim == 2])
    if is_traced(batch):
        whole = NamedSharding(sharding.mesh, spec)
        return jax.sharding.reshard(batch, whole) if any(sharding.spec) else batch
    if any(spec) and not any(sharding.spec[1:]):
        return batch
    with jax.ensure_compile_time_eval():
        mesh = sharding.mesh if any(spec) else auto_mesh(sharding.mesh)
        return jax.device_put(batch, NamedSharding(mesh, spec))


def over_devices(
    fn: Callable[[Array, Array | int], T], batch: Array, placement: Placement | None
) -> T:
    """Call `fn(rows, number of the first)` on each device, and join the results."""
    if placement is None:
        return fn(batch, 0)

    def local(rows: Array) -> T:
        index = jax.lax.axis_index(placement.axes) if placement.axes else 0
        return fn(rows, index * len(rows))

    spec = PartitionSpec(placement.axes or None)
    return jax.shard_map(
        local, mesh=placement.mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(batch)


def auto_mesh(mesh: Mesh | AbstractMesh) -> Mesh:
    """The same devices, with the layout of intermediate arrays left to the compiler."""
    assert isinstance(mesh, Mesh)
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def with_auto_axes(x: Array) -> Array:
    """`x`, where it is, but usable by code that does not spell out its shardings."""
    if is_traced(x) or not isinstance(x.sharding, NamedSharding):
        return x
    if x.sharding.mesh.are_all_axes_auto:
        return x
    with jax.ensure_compile_time_eval():
        return jax.device_put(
            x, NamedSharding(auto_mesh(x.sharding.mesh), x.sharding.spec)
        )


def home_of(x: PyTree) -> PyTree:
    """The one device that a concrete array is committed to, if there is one."""
    if is_traced(x) or not isinstance(x, jax.Array) or not x.committed:
        return None
    return next(iter(x.devices())) if len(x.sharding.device_set) == 1 else None


def beside(x: PyTree, tree: T) -> T:
    """`tree`, with its NumPy arrays moved to the device of `x`."""
    home, hosted = home_of(x), np.ndarray | np.generic
    return jax.tree.map(
        lambda y: jax.device_put(y, home) if isinstance(y, hosted) else y, tree
    )
