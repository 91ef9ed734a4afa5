"""Every use of a dependency's private or experimental interface.

`tests/base/test_internals.py` fails clearly when one of them changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

P = ParamSpec("P")
T = TypeVar("T")
E = TypeVar("E", bound=eqx.Enumeration)


def while_loop(
    condition: Callable[[T], Array],
    body: Callable[[T], T],
    start: T,
    adjoint: diffrax.AbstractAdjoint,
    max_steps: int,
    checkpoints: int,
) -> T:
    """A loop of unknown length that differentiates in the modes that `adjoint` does.

    It can go when `jax.lax.while_loop` has a reverse mode.
    """
    options: dict[str, Any] = {"kind": "checkpointed", "checkpoints": checkpoints}
    if isinstance(adjoint, diffrax.ForwardMode):
        options = {"kind": "lax"}
    elif isinstance(adjoint, diffrax.DirectAdjoint):
        options = {"kind": "bounded"}
    return eqxi.while_loop(condition, body, start, max_steps=max_steps, **options)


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
    # They stay apart: stacked, XLA repeats the hash's rounds exponentially.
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
    if not isinstance(solver, diffrax.AbstractERK):
        return None
    table: Any = solver.tableau
    times = np.concatenate([[table.c1], table.c])
    return Tableau(times, table.a_lower, table.b_sol, table.b_error)


def jit_with_wide_vectors(fn: Callable[P, T]) -> Callable[P, T]:
    """`filter_jit`, using a CPU's widest vectors. Only an outermost `jit` may ask.

    It can go when XLA chooses 512-bit vectors by itself.
    """
    options = {"xla_cpu_prefer_vector_width": 512}
    return eqx.filter_jit(fn, compiler_options=options)  # pyright: ignore


def is_outermost() -> bool:
    """Whether no `jit` is tracing: under one, even constants give tracers."""
    return not isinstance(jnp.negative(1), jax.core.Tracer)


def ignores_argument(fn: Callable[[Array], object], example: Array) -> bool:
    """Whether `fn` provably makes no use of its argument, judging by its jaxpr."""
    jaxpr = jax.make_jaxpr(fn)(example).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
    return id(jaxpr.invars[0]) not in needed
