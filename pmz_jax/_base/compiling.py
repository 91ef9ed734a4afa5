"""Getting the programs of an eager call compiled sooner."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax

from .internals import Options, accepted_options, is_eager

P = ParamSpec("P")
T = TypeVar("T")

# The threads that compile. They are set while `overlapped` rehearses its function, and
# unset within each program that the function calls.
_compilers = contextvars.ContextVar[Executor | None]("compilers", default=None)


def jit(fn: Callable[P, T], options: Options) -> Callable[P, T]:
    """`filter_jit`, with `options` if it is outermost, since no other may have any."""
    plain = eqx.filter_jit(fn)

    @functools.cache
    def outermost() -> Callable[P, T]:
        @functools.wraps(fn)
        def shared(*args: P.args, **kwargs: P.kwargs) -> T:
            return plain(*args, **kwargs)  # Both programs share one trace of `fn`.

        known = dict(option for option in options if option in accepted_options())
        return eqx.filter_jit(shared, compiler_options=known)  # pyright: ignore

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if (compilers := _compilers.get()) is None:
            return (outermost() if is_eager() else plain)(*args, **kwargs)
        with _compiling_in(None):
            compilers.submit(outermost().lower(*args, **kwargs).compile)  # pyright: ignore
            return plain(*args, **kwargs)

    return call


def overlapped(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile each program of `fn` while the next ones are traced.

    `fn` must do no more than pass arrays among calls of `jit`. Its first eager call is
    rehearsed on their shapes, which only fills JAX's caches for the call that follows.
    """

    @eqx.filter_jit
    def rehearse(*args: P.args, **kwargs: P.kwargs) -> None:
        with ThreadPoolExecutor() as compilers, _compiling_in(compilers):
            fn(*args, **kwargs)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = [
            x for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array)
        ]
        compiles = is_eager() and not jax.config.jax_disable_jit  # pyright: ignore
        # Shapes do not say on which devices a program is to run.
        if compiles and not any(x.committed for x in arrays):
            rehearse(*args, **kwargs)
        return fn(*args, **kwargs)

    return call


@contextlib.contextmanager
def _compiling_in(compilers: Executor | None) -> Iterator[None]:
    token = _compilers.set(compilers)
    try:
        yield
    finally:
        _compilers.reset(token)
