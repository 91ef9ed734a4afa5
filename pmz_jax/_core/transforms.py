"""The JAX transformations that wrap each computation."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._compat.compiling import jit
from .._compat.xla import QUICKLY_COMPILED, UNOPTIMISED, Options

P = ParamSpec("P")
T = TypeVar("T")


def numpy_promotion(fn: Callable[P, T]) -> Callable[P, T]:
    """Run `fn` under NumPy's promotion rules, however strict the caller's are."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return fn(*args, **kwargs)

    return wrapped


def compiled(fn: Callable[P, T], options: Options = QUICKLY_COMPILED) -> Callable[P, T]:
    """Compile a function or a method as a whole, at full matmul precision.

    By default a GPU multiplies float32 matrices with about three digits.
    """

    @functools.partial(jit, options=options)
    @numpy_promotion
    @functools.wraps(fn)
    def jitted(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        return jitted(*args, **kwargs)

    return wrapped


def compiled_plainly(fn: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for work so small that optimising it takes longer than it saves."""
    return compiled(fn, UNOPTIMISED)


def cast(tree: T, dtype: DTypeLike) -> T:
    """`tree` with every floating leaf in `dtype`."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree
    )


checkpoint = functools.partial(
    jax.checkpoint,  # pyright: ignore[reportPrivateImportUsage]
    prevent_cse=False,
)
"""`jax.checkpoint` for the body of a loop."""


def where_rows(keep: Array, a: T, b: ArrayLike) -> T:
    """Choose between PyTree `a` and array `b` along the leading axes."""
    return jax.tree.map(
        lambda x: jnp.where(jnp.expand_dims(keep, range(keep.ndim, x.ndim)), x, b), a
    )


def with_static(module: T, **fields: object) -> T:
    """A copy of a module with other static fields, without running its constructor."""
    copy = jax.tree.map(lambda x: x, module)
    for name, value in fields.items():
        object.__setattr__(copy, name, value)
    return copy
