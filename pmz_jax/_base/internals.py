"""Every use of a dependency's private or experimental interface.

`tests/base/test_internals.py` fails clearly when one of them changes.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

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


Options: TypeAlias = tuple[tuple[str, bool | int], ...]
"""Options of XLA's CPU compiler. Each can go when the default does as well."""

# XLA compiles a program in 32 parts however few the cores, and each part costs time.
_FEW_PARTS = (
    "xla_cpu_parallel_codegen_split_count",
    min(2 * (os.cpu_count() or 1), 32),
)

WIDE: Options = (_FEW_PARTS, ("xla_cpu_prefer_vector_width", 512))
QUICKLY_COMPILED: Options = (
    _FEW_PARTS,
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)
UNOPTIMISED: Options = (*QUICKLY_COMPILED, ("xla_backend_optimization_level", 0))


@functools.cache
def accepted_options() -> Options:
    """The options above that the compiler knows. Off a CPU there are none."""

    def accepts(*options: tuple[str, bool | int]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return ()
    ours = (*WIDE, *UNOPTIMISED)
    return ours if accepts(*ours) else tuple(filter(accepts, ours))


def without_time_checks(solve: Callable[[], T]) -> T:
    """Call `diffeqsolve` without its assertions about times, which must hold already.

    They are host callbacks, which keep a program out of JAX's persistent cache. The
    model's own are in the loop over steps, and stay. It can go if diffrax has a switch.
    """

    def strip(closed: Any, within: bool) -> Any:
        eqns = []
        for eqn in closed.jaxpr.eqns:
            params, kind = dict(eqn.params), eqn.primitive.name
            check = within or params.get("name") == "branched_error_if_impl"
            if kind == "cond" and check:
                params["branches"] = params["branches"][:1] * 2
            elif kind == "custom_jvp_call" and check:
                params["call_jaxpr"] = strip(params["call_jaxpr"], check)
            elif kind == "jit" and (check or params["name"] == "diffeqsolve"):
                params["jaxpr"] = strip(params["jaxpr"], check)
            eqns.append(eqn.replace(params=params))
        return closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns))

    traced, shapes = jax.make_jaxpr(solve, return_shape=True)()
    found = jax.extend.core.jaxpr_as_fun(strip(traced, False))()
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def is_eager() -> bool:
    """Whether no transformation, such as `jit` or `grad`, is under way."""
    with jax.extend.core.take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


def ignores_argument(fn: Callable[[Array], object], example: Array) -> bool:
    """Whether `fn` provably makes no use of its argument, judging by its jaxpr."""
    jaxpr = jax.make_jaxpr(fn)(example).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
    return id(jaxpr.invars[0]) not in needed


def intermediates(fn: Callable[..., Array], *args: Array) -> list[Array]:
    """Every number that `fn(*args)` computes from its first argument."""
    closed = jax.make_jaxpr(fn)(*args)
    reached, found = {id(closed.jaxpr.invars[0])}, []
    for eqn in closed.jaxpr.eqns:
        if reached.intersection(map(id, eqn.invars)):
            used = [
                v for v in eqn.outvars if not isinstance(v, jax.extend.core.DropVar)
            ]
            reached.update(map(id, used))
            found += used
    info = closed.jaxpr.debug_info.with_unknown_names()
    jaxpr = closed.jaxpr.replace(outvars=found, debug_info=info)
    values = jax.core.eval_jaxpr(jaxpr, closed.consts, *args)
    return [x for x in values if not jnp.issubdtype(x.dtype, jax.dtypes.extended)]


def mixes_entries(fn: Callable[[Array], object], example: jax.ShapeDtypeStruct) -> bool:
    """Whether `fn` does more with a vector than treat its entries one by one.

    The vector's length must be one that nothing else in `fn` has.
    """
    shuffles = (
        "rev",
        "cum",
        "sort",
        "gather",
        "scatter",
        "fft",
        "conv",
        "dot",
        "dynamic",
    )

    def mixes(jaxpr: jax.extend.core.Jaxpr) -> bool:
        for eqn in jaxpr.eqns:
            if inner := list(jax.extend.core.jaxprs_in_params(eqn.params)):
                found = any(map(mixes, inner))
            else:
                shapes = [
                    [getattr(v.aval, "shape", ()) for v in side]
                    for side in (eqn.invars, eqn.outvars)
                ]
                name = eqn.primitive.name
                found = example.shape in shapes[0] and (
                    set(shapes[1]) != {example.shape}
                    or name.startswith(shuffles)
                    and name != "convert_element_type"
                )
            if found:
                return True
        return False

    return mixes(jax.make_jaxpr(fn)(example).jaxpr)
