"""What is used of the private interfaces of equinox, diffrax and JAX's generators.

`tests/compat/test_internals.py` fails clearly when one of them changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

T = TypeVar("T")
E = TypeVar("E", bound=eqx.Enumeration)


def while_loop(
    condition: Callable[[T], Array],
    body: Callable[[T], T],
    start: T,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
    checkpoints: int,
    buffers: Callable[[T], Array] | None = None,
) -> T:
    """A loop of unknown length that differentiates in the modes that `adjoint` does.

    Checkpoints leave out the array that `buffers` picks, which `body` may only write
    to. It can go when `jax.lax.while_loop` has a reverse mode.
    """
    options: dict[str, Any] = {"kind": "checkpointed", "checkpoints": checkpoints}
    if isinstance(adjoint, diffrax.ForwardMode):
        options = {"kind": "lax"}
    elif isinstance(adjoint, diffrax.DirectAdjoint):
        options = {"kind": "bounded"}
    return eqxi.while_loop(
        condition, body, start, max_steps=max_steps, buffers=buffers, **options
    )


def any_of_batch(marks: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`marks.any()`, over the members of a `vmap` too.

    As a loop's condition, it spares a copy of the state in each pass. It can go when
    JAX lets a body mask its own finished members.
    """
    return eqxi.unvmap_any(marks.any())


def with_stage_loop(
    solver: Any, adjoint: diffrax.AbstractAdjoint
) -> diffrax.AbstractSolver:
    """A Runge-Kutta solver whose loop over its stages suits `adjoint`.

    It can go when diffrax sets `scan_kind` through a wrapper, as it does without one.
    """
    kinds = {diffrax.ForwardMode: "lax", diffrax.DirectAdjoint: "bounded"}
    if getattr(solver, "scan_kind", "") is not None or type(adjoint) not in kinds:
        return solver
    kind = kinds[type(adjoint)]
    return eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)


class RoundOffChord(diffrax.VeryChord):
    """diffrax's root finder, which also stops when its steps are down to round-off.

    In float32 it takes those for a divergence. This can go when it no longer does.
    """

    def terminate(
        self,
        fn: Callable[..., PyTree],
        y: PyTree,
        args: PyTree,
        options: dict[str, PyTree],
        state: Any,
        tags: frozenset[object],
    ) -> tuple[Array, optimistix.RESULTS]:
        stop, result = super().terminate(fn, y, args, options, state, tags)
        stage = args
        # The last correction is then under a tenth of the tolerance.
        small = state.diffsize < 0.1
        # A Runge-Kutta stage solves for a slope, whose round-off grows as the step
        # shrinks. What matters is how far the last correction moves the state. diffrax
        # passes the state and the step as entries 5 and 7 of `args`.
        if isinstance(stage, tuple) and len(stage) == 8 and eqx.is_array(state.diff):
            moved, size = jnp.abs(state.diff * stage[7]), jnp.abs(stage[5])
            small = small | jnp.all(moved < 0.1 * self.rtol * size + 1e-4 * self.atol)
        small = small & (state.step >= 2)
        return stop | small, optimistix.RESULTS.where(
            small, optimistix.RESULTS.successful, result
        )


def member_number(member: eqx.Enumeration) -> Int[Array, "..."]:
    """The position of a member in its enumeration, which is its only leaf.

    This and `member_at` can go when equinox converts members to and from integers.
    """
    return jax.tree.leaves(member)[0]


def member_at(like: E, number: Int[Array, "..."]) -> E:
    """The member with that position in the enumeration of `like`."""
    return jax.tree.map(lambda _: number, like)


def fused_key(words: UInt32[Array, " 4"]) -> PRNGKeyArray:
    """A key of the generator that XLA fuses into a step on a CPU.

    It can go when XLA fuses the default generator too.
    """
    return jr.wrap_key_data(words, impl="threefry4x32")


def hash_words(key: PRNGKeyArray, number: Array) -> list[UInt32[Array, ""]]:
    """All four words of one hash of a `fused_key`, where `jr.bits` gives one."""
    # The words stay separate arrays. If they were stacked, XLA would repeat the rounds
    # of the hash exponentially often.
    return list(jr.key_data(jr.fold_in(key, number)))


class Tableau(NamedTuple):
    """The Butcher tableau of an explicit Runge-Kutta method."""

    times: Float[np.ndarray, " stages"]
    lower: tuple[np.ndarray, ...]
    weights: Float[np.ndarray, " stages"]
    errors: Float[np.ndarray, " stages"]


def tableau_of(solver: diffrax.AbstractSolver) -> Tableau | None:
    """The tableau of an explicit Runge-Kutta solver, or `None` for any other.

    It can go when diffrax takes fixed steps of a batch as fast as `FixedSteps` does.
    """
    if type(solver) is diffrax.Euler:
        return Tableau(np.zeros(1), (), np.ones(1), np.zeros(1))
    # A wrapped solver claims to be an instance of its inner one, and a subclass may
    # step in a way of its own, so the type itself is examined.
    kind, plain = type(solver), diffrax.AbstractERK
    if not issubclass(kind, plain) or any(
        _definer(kind, name) is not _definer(plain, name) for name in ("init", "step")
    ):
        return None
    table: Any = kind.tableau
    times = np.concatenate([[table.c1], table.c])
    return Tableau(times, table.a_lower, table.b_sol, table.b_error)


def _definer(kind: type, name: str) -> type:
    return next(base for base in kind.__mro__ if name in vars(base))
