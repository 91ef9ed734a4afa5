"""Users' functions: storing them as PyTrees, and calling them with clear errors."""

import inspect
from collections.abc import Callable, Hashable, Mapping

import equinox as eqx
import jax
import jax.errors
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._compat.lifetime import Anchor, WeakFunction
from .._compat.tracing import is_eager
from .inputs import Data
from .reads import Reads


class Function(eqx.Module):
    """A user's function, which is compiled again if a value that it reads changes."""

    fn: Callable[..., Data]
    reads: Reads = eqx.field(static=True)
    anchor: Anchor

    def __call__(self, *args: PyTree) -> Data:
        if is_eager():
            return self.fn(*args)
        with self.reads.tracing():
            return self.fn(*args)


def as_pytree(tree: PyTree) -> PyTree:
    """Make `tree` fit for plain `jax.jit`: wrap functions, turn floats into arrays."""

    def convert(leaf: PyTree) -> PyTree:
        if hasattr(leaf, "to_numpy"):
            return leaf.to_numpy()
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        if isinstance(leaf, float):
            with jax.ensure_compile_time_eval():
                return jnp.asarray(leaf)
        return leaf

    return jax.tree.map(convert, tree)


def read_args(args: PyTree) -> PyTree:
    """The parameters of a model, whose leaves must be arrays or hashable."""
    tree = as_pytree(args)
    for leaf in jax.tree.leaves(tree):
        if not eqx.is_array(leaf) and not isinstance(leaf, Hashable):
            raise TypeError(
                f"`args` holds a `{type(leaf).__name__}`, which JAX cannot look into. "
                "Make it a dict, a `NamedTuple` or an `equinox.Module`, or decorate "
                "the dataclass with `jax.tree_util.register_dataclass`."
            )
    return tree


def as_function(
    name: str, fn: object, *parameters: str, args: PyTree = None
) -> Callable[..., Data]:
    """Check that `fn` takes `parameters`, and return it as a PyTree.

    `args` are what it will be called with, whose leaves may be mutable objects.
    """
    wanted = f"`{name}({', '.join(parameters)})`"
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function {wanted}, but got {fn!r}.")
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # Some built-in callables do not say.
        signature = inspect.signature(lambda *_: None)
    try:
        signature.bind(*parameters)
    except TypeError:
        raise TypeError(
            f"`{name}` takes {signature}, but is called as {wanted}. Write it with "
            "those arguments, even if it does not use them all."
        ) from None
    held = jax.tree.map(
        lambda x: WeakFunction(x) if isinstance(x, WeakFunction.KINDS) else x, fn
    )
    weak = tuple(x for x in jax.tree.leaves(held) if isinstance(x, WeakFunction))
    tree = as_pytree(held)
    # Arrays that are leaves are passed in at each call, so their values do not count.
    fixed = eqx.filter((tree, args), eqx.is_array, inverse=True)
    return Function(tree, Reads(fixed), Anchor(weak).holding())


def call(name: str, fn: Callable[..., Data], dtype: DTypeLike, *args: PyTree) -> Array:
    """`fn(*args)` as an array of `dtype`."""
    try:
        with jax.numpy_dtype_promotion("standard"):
            out = fn(*args)
            if out is None:
                raise TypeError(f"`{name}` returned None; it must return an array.")
            if isinstance(out, Mapping):
                raise TypeError(
                    f"`{name}` returned a dict, so the start must be a dict too."
                )
            out = jnp.asarray(out)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` uses a Python `if`, `min` or `max` on the state or the time. "
            "Write `jnp.where(condition, a, b)` or `jax.lax.cond` instead."
        ) from error
    except (TypeError, ValueError) as error:
        conversions = (
            jax.errors.TracerArrayConversionError,
            jax.errors.ConcretizationTypeError,
        )
        if isinstance(error, conversions) or isinstance(error.__cause__, conversions):
            raise TypeError(
                f"`{name}` passes the state or the time to NumPy, `math` or `float`. "
                "Write it with `jax.numpy` (`jnp.sin`, `jnp.array`, ...) instead."
            ) from error
        raise
    if jnp.iscomplexobj(out):
        raise TypeError(
            f"`{name}` returned complex numbers. Carry the real and imaginary parts "
            "as separate variables."
        )
    return out.astype(dtype)
