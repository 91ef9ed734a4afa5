"""Freeing the programs of a user's function together with that function.

JAX's caches hold on to the static arguments of a program, and equinox's to the jitted
function, so neither would ever be freed. Here a program sees only weak references, and
each set of functions has a cache of its own. This module can go when those caches hold
functions weakly.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .tracing import is_eager


class WeakFunction:
    """Calls a function that an `Anchor` keeps alive."""

    KINDS = types.FunctionType, functools.partial

    def __init__(self, fn: Callable[..., PyTree]):
        self.target = weakref.ref(fn)
        hash(self.target)  # A reference remembers its hash after its target is freed.

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        fn = self.target()
        assert fn is not None
        return fn(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WeakFunction) and other.target == self.target

    def __hash__(self) -> int:
        return hash(self.target)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return WeakFunction, (self.target(),)

    def __repr__(self) -> str:
        return repr(self.target())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Anchor:
    """Keeps the targets of `weak` alive, except within an eager program."""

    weak: tuple[WeakFunction, ...]
    strong: tuple[object, ...] = ()

    def holding(self) -> "Anchor":
        return Anchor(self.weak, tuple(fn.target() for fn in self.weak))


def _is_anchor(x: object) -> bool:
    return isinstance(x, Anchor)


class WeaklyCached:
    """`eqx.filter_jit(fn)`, whose programs last as long as the functions in them."""

    def __init__(self, fn: Callable[..., PyTree], **options: object):
        self._fn, self._options = fn, options
        self._caches: dict[frozenset[WeakFunction], Any] = {}

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten((args, kwargs), _is_anchor)
        jitted = self._jitted(leaves)
        # A caller's transformation may trace derivative rules after this call returns,
        # so only an eager call can do without the strong references.
        if not is_eager() or not any(map(_is_anchor, leaves)):
            return jitted(*args, **kwargs)
        weak = tree.unflatten(Anchor(x.weak) if _is_anchor(x) else x for x in leaves)
        return jax.tree.map(
            lambda x: x.holding() if _is_anchor(x) else x,
            jitted(*weak[0], **weak[1]),
            is_leaf=_is_anchor,
        )

    def lower(self, *args: PyTree, **kwargs: PyTree) -> jax.stages.Lowered:
        jitted = self._jitted(jax.tree.leaves((args, kwargs), _is_anchor))
        return jitted.lower(*args, **kwargs)

    def _jitted(self, leaves: list[object]) -> Any:
        key = frozenset(fn for x in leaves if isinstance(x, Anchor) for fn in x.weak)
        if key not in self._caches:
            self._caches.setdefault(key, _with_own_cache(self._fn, self._options))
            for fn in key:
                weakref.finalize(fn.target(), self._caches.pop, key, None)
        return self._caches[key]


def _with_own_cache(fn: Callable[..., PyTree], options: dict[str, Any]) -> Any:
    """`filter_jit`, without the `jax.jit` that all functions of one name share."""
    jitted = eqx.filter_jit(fn)
    shared = vars(jitted)["_cached"].__wrapped__
    fresh = functools.wraps(shared)(lambda *args: shared(*args))
    cached = jax.jit(fresh, donate_argnums=0, static_argnums=2, **options)
    object.__setattr__(jitted, "_cached", cached)
    return jitted
