"""Single explicit steps of a whole batch, written so that XLA fuses them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.linalg import total
from .._systems import AbstractSystem
from .fusion import in_own_loop, needs_own_loop

Packed: TypeAlias = Array | tuple[Array, ...]
"""A state, or a batch of them, in the layout that steps work on."""

_MAX_COLUMNS = 4


def pack(x: Float[Array, "... state"]) -> Packed:
    """Split a small state into columns, so that SIMD lanes run along the batch."""
    if x.shape[-1] > _MAX_COLUMNS:
        return x
    return tuple(x[..., i] for i in range(x.shape[-1]))


def unpack(y: Packed) -> Float[Array, "... state"]:
    return jnp.stack(y, axis=-1) if isinstance(y, tuple) else y


def add(y: Packed, change: Packed) -> Packed:
    return jax.tree.map(jnp.add, y, change)


def is_explicit(solver: diffrax.AbstractSolver, stochastic: bool) -> bool:
    """Whether the steps of this module reproduce `solver`."""
    if type(solver) is diffrax.Euler:
        return True
    return not stochastic and isinstance(solver, diffrax.AbstractERK)


def _tableau(solver: Any, estimate: bool) -> tuple[Any, Any, Any, Any]:
    """The stage times and weights, less a last stage that only estimates the error."""
    table = solver.tableau
    stages = len(table.b_sol) - (not estimate and table.b_sol[-1] == 0)
    times = np.concatenate([[table.c1], table.c])[:stages]
    return times, table.a_lower[: stages - 1], table.b_sol[:stages], table.b_error


def tabulate_stages(
    system: AbstractSystem,
    solver: diffrax.AbstractSolver,
    origin: Array,
    start: Float[Array, ""],
    width: Float[Array, ""],
    estimate: bool = False,
) -> PyTree:
    """The system's rows at every stage of one step."""
    euler = type(solver) is diffrax.Euler
    fractions = np.zeros(1) if euler else _tableau(solver, estimate)[0]
    times = start + width * fractions.astype(start.dtype)
    return jax.vmap(lambda t: system.tabulate(origin, t))(times)


def stage(rows: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda x: x[index], rows)


def runge_kutta(
    system: AbstractSystem,
    solver: diffrax.AbstractSolver,
    rows: PyTree,
    width: Float[Array, ""],
    y: Packed,
    estimate: bool = False,
) -> tuple[Packed, Packed]:
    """One step of one path, and its embedded error if `estimate`."""
    staged = type(solver) is not diffrax.Euler
    own = needs_own_loop(system, staged)

    def slope(index: int, y: Packed) -> Packed:
        return pack(system.drift_from(stage(rows, index), unpack(y)))

    def euler(y: Packed) -> Packed:
        return jax.tree.map(lambda x, k: x + width * k, y, slope(0, y))

    def once(fn: Callable[[Packed], Packed], y: Packed) -> Packed:
        return in_own_loop(system, fn, y, width) if own else fn(y)

    if not staged:
        return once(euler, y), ()
    _, lower, weights, errors = _tableau(solver, estimate)
    slopes: list[Packed] = []

    def change(coefficients: Sequence[float]) -> Packed:
        def combine(*ks: Array) -> Array:
            pairs = zip(coefficients, ks, strict=True)
            return total([(float(c) * width) * k for c, k in pairs if c])

        return jax.tree.map(combine, *slopes)

    def advance(coefficients: Sequence[float]) -> Packed:
        return add(y, change(coefficients)) if any(coefficients) else y

    for index, coefficients in enumerate([(), *lower]):
        slopes.append(once(functools.partial(slope, index), advance(coefficients)))
    return advance(weights), change(errors) if estimate else ()


def diffuse(
    system: AbstractSystem, row: PyTree, y: Packed, dw: Float[Array, " noise"]
) -> Packed:
    """The noise term of one Euler-Maruyama step of one path."""
    noise = system.noise_from(row, unpack(y))
    if noise.ndim < 2:
        return pack(noise * dw)
    if max(noise.shape) > _MAX_COLUMNS:
        return pack(noise @ dw)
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
