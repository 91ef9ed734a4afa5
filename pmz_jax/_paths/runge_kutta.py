"""Single explicit steps of a whole batch, written so that XLA fuses them."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeAlias

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.internals import Tableau, tableau_of
from .._base.linalg import total
from .._base.times import inside
from .._systems.base import AbstractSystem
from .._systems.tabulated import tabulation
from .fusion import in_own_loop, needs_own_loop
from .problem import Problem

Packed: TypeAlias = Array | tuple[Array, ...]
"""A state, or a batch of them, in the layout that steps work on."""


def pack(system: AbstractSystem, x: Float[Array, "... state"]) -> Packed:
    """Split a small state into scalars, which XLA fuses better than rows."""
    if x.shape[-1] > tabulation(system).hints.columns:
        return x
    return tuple(x[..., i] for i in range(x.shape[-1]))


def batch_axis(dim: int) -> int:
    """The batch goes last, along SIMD lanes and warps, unless one state fills them."""
    return -1 if dim < 32 else 0


def unpack(y: Packed) -> Float[Array, "... state"]:
    return jnp.stack(y, axis=-1) if isinstance(y, tuple) else y


def add(y: Packed, change: Packed) -> Packed:
    return jax.tree.map(jnp.add, y, change)


def used_stages(solver: diffrax.AbstractSolver, estimate: bool = False) -> Tableau:
    """The tableau, less a last stage that only estimates the error."""
    table = tableau_of(solver)
    assert table is not None
    count = len(table.times) - (not estimate and table.weights[-1] == 0)
    lower = table.lower[: count - 1]
    return Tableau(table.times[:count], lower, table.weights[:count], table.errors)


def tabulate_stages(
    problem: Problem,
    start: Float[Array, ""],
    width: Float[Array, ""],
    estimate: bool = False,
) -> PyTree:
    """The system's rows at every stage of one step."""
    origin, fractions = (
        problem.clock.origin,
        used_stages(problem.plan.solver, estimate).times,
    )
    times = start + width * fractions.astype(start.dtype)
    if problem.plan.stops.jumps is not None:
        times = inside(origin, times, start, start + width)
    return jax.vmap(lambda t: problem.system.tabulate(origin, t))(times)


def stage(rows: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(lambda x: x[index], rows)


def runge_kutta(
    system: AbstractSystem,
    solver: diffrax.AbstractSolver,
    rows: PyTree,
    width: Float[Array, ""],
    y: Packed,
    estimate: bool = False,
    base: Packed | None = None,
) -> tuple[Packed, Packed]:
    """One step of one path, and its embedded error if `estimate`.

    The step's change is added to `base`, which is `y` by default.
    """
    _, lower, weights, errors = used_stages(solver, estimate)
    hints, staged = tabulation(system).hints, len(weights) > 1
    own = needs_own_loop(hints, staged)

    def slope(index: int, y: Packed) -> Packed:
        return pack(system, system.drift_from(stage(rows, index), unpack(y)))

    def euler(y: Packed) -> Packed:
        start = y if base is None else base
        return jax.tree.map(lambda x, k: x + width * k, start, slope(0, y))

    def once(fn: Callable[[Packed], Packed], y: Packed) -> Packed:
        return in_own_loop(hints, fn, y, width) if own else fn(y)

    if not staged:
        return once(euler, y), ()
    slopes: list[Packed] = []

    def change(coefficients: Iterable[float]) -> Packed:
        def combine(*ks: Array) -> Array:
            pairs = zip(coefficients, ks, strict=True)
            return total([(float(c) * width) * k for c, k in pairs if c])

        return jax.tree.map(combine, *slopes)

    def advance(coefficients: Iterable[float]) -> Packed:
        return add(y, change(coefficients)) if any(coefficients) else y

    for index, coefficients in enumerate([(), *lower]):
        slopes.append(once(functools.partial(slope, index), advance(coefficients)))
    new = add(y if base is None else base, change(weights))
    return new, change(errors) if estimate else ()


def diffuse(
    system: AbstractSystem, row: PyTree, y: Packed, dw: Float[Array, " noise"]
) -> Packed:
    """The noise term of one Euler-Maruyama step of one path."""
    noise = system.noise_from(row, unpack(y))
    if noise.ndim < 2:
        return pack(system, noise * dw)
    if max(noise.shape) > tabulation(system).hints.columns:
        return pack(system, noise @ dw)
    return tuple(
        total([noise[i, j] * dw[j] for j in range(len(dw))]) for i in range(len(noise))
    )


Edges: TypeAlias = Callable[[Array, Array], Array]
"""The time at a fraction of the way through a numbered interval."""


def even_edges(elapsed: Float[Array, " times"]) -> Edges:
    def edges(k: Array, fraction: Array) -> Array:
        start, end = elapsed[k], elapsed[k + 1]
        return jnp.where(fraction >= 1, end, start + fraction * (end - start))

    return edges
