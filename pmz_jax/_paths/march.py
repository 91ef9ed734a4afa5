"""The tuned path: fixed explicit steps of a whole batch in one loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from .._base.clock import Clock
from .._base.linalg import safe_sqrt
from .._base.transforms import checkpoint
from .._systems import AbstractSystem, noise_size
from .noise import Wiener
from .plan import Plan, Schedule
from .steps import (
    Edges,
    Packed,
    add,
    diffuse,
    even_edges,
    pack,
    runge_kutta,
    stage,
    tabulate_stages,
    unpack,
)

Keep: TypeAlias = Callable[[Float[Array, ""], Float[Array, " state"]], PyTree]
"""What to report of one path, given the elapsed time and its state."""


def march(
    system: AbstractSystem,
    y0: Float[Array, "batch state"],
    ids: UInt32[Array, " batch"],
    clock: Clock,
    plan: Plan,
    wiener: Wiener | None,
    keep: Keep,
    edges: Edges | None = None,
) -> tuple[PyTree, Float[Array, "batch state"]]:
    """What `keep` reports of each path at each time, and the last states.

    Steps carry no mask: an explicit step keeps NaN and infinity, so the last state
    tells whether a path failed. Reverse mode stores one state per block of steps.
    """
    report = jax.vmap(keep, (None, 0))
    start = jax.tree.map(lambda x: x[:, None], report(clock.elapsed[0], y0))
    if len(clock.elapsed) == 1:
        return start, y0
    schedule = plan.schedule
    assert schedule is not None
    edges = edges or even_edges(clock.elapsed)
    size = noise_size(system, clock, y0[0])
    own = 0 if wiener is None else size - wiener.shared_size(clock)
    taken = jnp.cumsum(schedule.counts) - schedule.counts
    total = jnp.maximum(schedule.counts.sum(), 1)

    @checkpoint
    def block(y: Packed, k: Array, index: Array) -> Packed:
        count = schedule.counts[k]
        first = index * schedule.block
        marks = jnp.minimum(first + jnp.arange(schedule.block + 1), count)
        times = edges(k, marks.astype(y0.dtype) / jnp.maximum(count, 1))
        widths = jnp.diff(times)
        rows = jax.vmap(
            lambda t, h: tabulate_stages(system, plan.solver, clock.origin, t, h)
        )(times[:-1], widths)
        shared = words = None
        if wiener is not None and wiener.brownian is not None:
            shared = jax.vmap(wiener.shared, (None, 0, 0))(clock, times[:-1], times[1:])
        if wiener is not None and wiener.two_point:
            words = jax.vmap(wiener.words, (0, None, None))(ids, taken[k] + first, own)

        def step_one(y: Packed, path: Array, words: Any, inputs: Any) -> Packed:
            rows, width, root, shared, j = inputs
            new, _ = runge_kutta(system, plan.solver, rows, width, y)
            if wiener is None:
                return new
            parts = [] if shared is None else [shared]
            if wiener.two_point:
                parts.append(jnp.where((words >> j) & 1, root, -root))
            elif own:
                step = (taken[k] + first).astype(jnp.uint32) + j
                parts.append(root * wiener.normals(path, step, own).astype(root.dtype))
            kick = diffuse(system, stage(rows, 0), y, jnp.concatenate(parts))
            return add(new, kick)

        @checkpoint
        def step(y: Packed, inputs: Any) -> tuple[Packed, None]:
            return jax.vmap(step_one, (0, 0, 0, None))(y, ids, words, inputs), None

        numbers = jnp.arange(schedule.block, dtype=jnp.uint32)
        inputs = (rows, widths, safe_sqrt(widths), shared, numbers)
        return jax.lax.scan(step, y, inputs)[0]

    def interval(carry: Any, k: Array) -> tuple[Any, PyTree]:
        def advance(carry: Any, index: Array) -> Any:
            y, meter = carry
            done = taken[k] + jnp.minimum(
                (index + 1) * schedule.block, schedule.counts[k]
            )
            return block(y, k, index), plan.meter.step(meter, done / total)

        carry = _repeat(advance, carry, schedule, k, plan)
        return carry, report(clock.elapsed[k + 1], unpack(carry[0]))

    intervals = jnp.arange(len(schedule.counts))
    (y, meter), later = jax.lax.scan(interval, (pack(y0), plan.meter.init()), intervals)
    plan.meter.close(meter)
    kept = jax.tree.map(
        lambda a, b: jnp.concatenate([a, jnp.moveaxis(b, 0, 1)], axis=1), start, later
    )
    return kept, unpack(y)


def _repeat(
    advance: Callable[[Any, Array], Any],
    carry: Any,
    schedule: Schedule,
    k: Array,
    plan: Plan,
) -> Any:
    """Call `advance(carry, index)` for each block of interval `k`."""
    blocks = -(-schedule.counts[k] // schedule.block)
    if schedule.blocks is not None:

        def body(carry: Any, index: Array) -> tuple[Any, None]:
            if not schedule.ragged:
                return advance(carry, index), None
            return jax.lax.cond(
                index < blocks, advance, lambda c, _: c, carry, index
            ), None

        return jax.lax.scan(body, carry, jnp.arange(schedule.blocks, dtype=jnp.int32))[
            0
        ]

    # A loop of unknown length differentiates in the modes that `adjoint` says.
    most = -(-plan.max_steps // schedule.block)
    if isinstance(plan.adjoint, diffrax.ForwardMode):
        loop = functools.partial(eqxi.while_loop, kind="lax")
    elif isinstance(plan.adjoint, diffrax.DirectAdjoint):
        loop = functools.partial(eqxi.while_loop, kind="bounded")
    else:
        checkpoints = max(4, 64 // len(schedule.counts))
        loop = functools.partial(
            eqxi.while_loop, kind="checkpointed", checkpoints=checkpoints
        )
    return loop(
        lambda state: state[0] < blocks,
        lambda state: (state[0] + 1, advance(state[1], state[0])),
        (jnp.int32(0), carry),
        max_steps=most,
    )[1]
