"""Solving a batch of any size, a chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._base.limits import WORKSPACE
from .._base.results import Codes
from .devices import Placement, over_devices
from .noise.kinds import Ids
from .problem import Keep, Problem, Starts, whole_state

T = TypeVar("T")


class Chunk(NamedTuple):
    """The solved paths from row `start` of a batch.

    Chunks have one size, so the last overlaps the one before; `fresh` marks the paths
    that no earlier chunk held.
    """

    start: Int[Array, ""]
    fresh: Bool[Array, " chunk"]
    kept: PyTree
    codes: Codes


def fold_chunks(
    problem: Problem,
    y0: Starts,
    keep: Keep,
    combine: Callable[[T, Chunk], T],
    initial: T,
    first: Array | int = 0,
) -> T:
    """Solve chunk by chunk, and `combine` them. Paths are numbered from `first`."""
    size = len(y0)
    if size == 0:
        return initial
    chunks = -(-size // _largest_chunk(problem, y0, keep))
    if chunks == 1:
        kept, codes = problem.solve(y0, numbered(first, size), keep)
        return combine(initial, Chunk(jnp.int32(0), jnp.ones(size, bool), kept, codes))
    chunk = -(-size // chunks)
    meter = problem.plan.meter
    if isinstance(meter, diffrax.TqdmProgressMeter):
        meter = dataclasses.replace(meter, refresh_steps=1)
    silent = problem.silent()

    def add(carry: tuple[T, PyTree], index: Array) -> tuple[tuple[T, PyTree], None]:
        total, shown = carry
        start = jnp.minimum(index * chunk, size - chunk)
        rows = jax.lax.dynamic_slice_in_dim(y0, start, chunk)
        kept, codes = silent.solve(rows, numbered(first + start, chunk), keep)
        fresh = start + jnp.arange(chunk) >= index * chunk
        total = combine(total, Chunk(start, fresh, kept, codes))
        return (total, meter.step(shown, (index + 1) / chunks)), None

    indices = jnp.arange(chunks, dtype=jnp.int32)
    (total, shown), _ = jax.lax.scan(add, (initial, meter.init()), indices)
    meter.close(shown)
    return total


def solve_paths(
    problem: Problem,
    y0: Starts,
    keep: Keep = whole_state,
    placement: Placement | None = None,
) -> tuple[PyTree, Codes]:
    """`Problem.solve` for a batch of any size, on the devices that hold it."""

    def write(total: PyTree, chunk: Chunk) -> PyTree:
        def update(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, chunk.start, 0)

        return jax.tree.map(update, total, (chunk.kept, chunk.codes))

    def local(y0: Starts, first: Array | int) -> tuple[PyTree, Codes]:
        empty = jax.tree.map(
            lambda x: jnp.zeros((len(y0), *x.shape), x.dtype),
            (kept_shape(problem, y0, keep), jnp.int32(0)),
        )
        return fold_chunks(problem, y0, keep, write, empty, first)

    return over_devices(local, y0, placement)


def kept_shape(problem: Problem, y0: Starts, keep: Keep) -> PyTree:
    """The shapes of what is reported of one path over all times."""
    state = jax.ShapeDtypeStruct(y0.shape[1:], y0.dtype)
    return jax.eval_shape(jax.vmap(keep, (0, None)), problem.clock.elapsed, state)


def numbered(first: Array | int, size: int) -> Ids:
    return jnp.asarray(first).astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32)


def _largest_chunk(problem: Problem, y0: Starts, keep: Keep) -> int:
    outputs = sum(x.size for x in jax.tree.leaves(kept_shape(problem, y0, keep)))
    # A step holds about eight states: the stages and the result.
    fitting = 2 * WORKSPACE // (outputs + 8 * y0.shape[1])
    return max(1, min(fitting, problem.integrator.largest_chunk(y0.shape[1])))
