"""Getting the programs of an eager call compiled sooner.

This module can go when XLA's defaults compile as quickly, and JAX does it in the
background.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax

from .lifetime import WeaklyCached
from .tracing import is_eager
from .xla import Options, accepted_options, on_cpu

P = ParamSpec("P")
T = TypeVar("T")

# The threads that compile. They are set while `overlapped` rehearses its function, and
# unset within each program that the function calls.
_compilers = contextvars.ContextVar[Executor | None]("compilers", default=None)


def jit(fn: Callable[P, T], options: Options) -> Callable[P, T]:
    """`filter_jit`, with `options` if it is outermost, since no other may have any."""
    plain = WeaklyCached(fn)

    @functools.cache
    def outermost(cpu: bool) -> WeaklyCached:
        @functools.wraps(fn)
        def shared(*args: P.args, **kwargs: P.kwargs) -> T:
            return plain(*args, **kwargs)  # Both programs share one trace of `fn`.

        known = dict(x for x in options if cpu and x in accepted_options())
        return WeaklyCached(shared, compiler_options=known)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if (compilers := _compilers.get()) is None:
            return (outermost(on_cpu()) if is_eager() else plain)(*args, **kwargs)
        with _compiling_in(None):
            compilers.submit(outermost(on_cpu()).lower(*args, **kwargs).compile)
            return plain(*args, **kwargs)

    return call


def overlapped(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile each program of `fn` while the next ones are traced.

    `fn` must do no more than pass arrays among calls of `jit`. Its first eager call is
    rehearsed on their shapes, which only fills JAX's caches for the call that follows.
    """

    @WeaklyCached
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
