"""The tuned path: fixed explicit steps of a whole batch in one loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from .._base.clock import Clock
from .._base.linalg import safe_sqrt
from .._base.transforms import checkpoint
from .._systems import AbstractSystem, noise_size
from .fusion import needs_own_loop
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

_State: TypeAlias = tuple[Packed, Float[Array, "noise batch"] | None]
"""A batch, and the normals of its next step."""


class _Step(NamedTuple):
    """What all paths share in one step.

    Its `slot` counts within the block, and its `number` from the first time. An empty
    step has the same number as the `following` one.
    """

    rows: PyTree
    width: Array
    root: Array
    shared: Array | None
    slot: Array
    number: Array
    following: Array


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
    padding = taken % schedule.group
    total = jnp.maximum(schedule.counts.sum(), 1)
    # A step in a loop of its own cannot overwrite its input. A pair of them passes the
    # state between two buffers, where one would copy it back.
    single = type(plan.solver) is diffrax.Euler and wiener is None
    paired = single and needs_own_loop(system, staged=False)

    def draw(step: Array) -> Float[Array, "noise batch"] | None:
        """Normals are drawn a step ahead. Fused into it, they lose their SIMD lanes."""
        if wiener is None or wiener.two_point or schedule.group > 1 or not own:
            return None
        return wiener.normals(ids, step, own)

    def move(y: Packed, path: Array, drawn: Any, group: _Step) -> Packed:
        """One group of steps of one path. `drawn` is its normals, or its words."""
        normals = []
        if wiener is not None and not wiener.two_point and schedule.group > 1:
            normals = wiener.group(path, group.number[0])
        for i in range(schedule.group):
            step: _Step = stage(group, i)
            new, _ = runge_kutta(system, plan.solver, step.rows, step.width, y)
            if wiener is None:
                return new
            parts = [] if step.shared is None else [step.shared]
            if wiener.two_point:
                parts.append(jnp.where((drawn >> step.slot) & 1, step.root, -step.root))
            elif normals:
                parts.append(step.root * normals[i].astype(y0.dtype))
            elif own:
                parts.append(step.root * drawn.astype(y0.dtype))
            y = add(
                new, diffuse(system, stage(step.rows, 0), y, jnp.concatenate(parts))
            )
        return y

    @checkpoint
    def block(state: _State, k: Array, index: Array) -> _State:
        count = schedule.counts[k]
        first = index * schedule.block - padding[k]
        marks = jnp.clip(first + jnp.arange(schedule.block + 1), 0, count)
        times = edges(k, marks.astype(y0.dtype) / jnp.maximum(count, 1))
        widths, numbers = jnp.diff(times), (taken[k] + marks).astype(jnp.uint32)
        rows = jax.vmap(
            lambda t, h: tabulate_stages(system, plan.solver, clock.origin, t, h)
        )(times[:-1], widths)
        shared = words = None
        if wiener is not None and wiener.brownian is not None:
            shared = jax.vmap(wiener.shared, (None, 0, 0))(clock, times[:-1], times[1:])
        if wiener is not None and wiener.two_point:
            words = jax.vmap(wiener.words, (0, None, None), 1)(ids, numbers[0], own)

        @checkpoint
        def advance(state: _State, group: _Step) -> tuple[_State, None]:
            y, normals = state
            drawn = normals if words is None else words
            y = jax.vmap(move, (0, 0, 1, None))(y, ids, drawn, group)
            return (y, draw(group.following[-1])), None

        slots = jnp.arange(schedule.block, dtype=jnp.uint32)
        roots = safe_sqrt(widths)
        steps = _Step(rows, widths, roots, shared, slots, numbers[:-1], numbers[1:])
        shape = (schedule.block // schedule.group, schedule.group)
        groups = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), steps)
        return jax.lax.scan(advance, state, groups, unroll=2 if paired else 1)[0]

    def interval(carry: Any, k: Array) -> tuple[Any, PyTree]:
        def advance(carry: Any, index: Array) -> Any:
            state, meter = carry
            done = taken[k] + jnp.minimum(
                (index + 1) * schedule.block, schedule.counts[k]
            )
            return block(state, k, index), plan.meter.step(meter, done / total)

        carry = _repeat(advance, carry, padding[k] + schedule.counts[k], schedule, plan)
        return carry, report(clock.elapsed[k + 1], unpack(carry[0][0]))

    carry = ((pack(y0), draw(jnp.uint32(0))), plan.meter.init())
    intervals = jnp.arange(len(schedule.counts))
    ((y, _), meter), later = jax.lax.scan(interval, carry, intervals)
    plan.meter.close(meter)
    kept = jax.tree.map(
        lambda a, b: jnp.concatenate([a, jnp.moveaxis(b, 0, 1)], axis=1), start, later
    )
    return kept, unpack(y)


def _repeat(
    advance: Callable[[Any, Array], Any],
    carry: Any,
    steps: Array,
    schedule: Schedule,
    plan: Plan,
) -> Any:
    """Call `advance(carry, index)` for each block of an interval of `steps`."""
    blocks = -(-steps // schedule.block)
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
