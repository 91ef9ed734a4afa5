"""Cutting a batch into blocks of one shape on the host, and running them in threads.

One shape needs one compilation. Threads use all the cores of a CPU, where XLA would run
a loop over steps on one, because each step is too small to share out.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

S = TypeVar("S")
T = TypeVar("T")


Rows: TypeAlias = tuple[np.ndarray, ...]


def cut_blocks(rows: tuple[PyTree, ...], size: int) -> list[Rows]:
    """Blocks of `size` rows of each array. The last is filled up with the last row."""
    arrays = [np.asarray(x) for x in rows]
    count = len(arrays[0])
    whole = [
        tuple(x[k : k + size] for x in arrays) for k in range(0, count - size + 1, size)
    ]
    rest = np.minimum(np.arange(size) + len(whole) * size, count - 1)
    return whole + [tuple(x[rest] for x in arrays)] * (count % size > 0)


def join_blocks(blocks: list[PyTree], count: int) -> PyTree:
    """The first `count` rows of the results of all blocks, as NumPy arrays."""
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *blocks)


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_all_cores(fn: Callable[[S], T], items: Collection[S]) -> Iterator[T]:
    """`map(fn, items)` in threads. Closing it cancels the items that have not begun."""
    config: dict[str, object] = jax.config.values
    plain = not (config["jax_disable_jit"] or config["jax_debug_nans"])
    if len(items) < 2 or jax.default_backend() != "cpu" or not plain:
        yield from map(fn, items)
        return
    # JAX keeps its settings by thread, and compiles again if they differ.
    settings = [
        (setting, config["jax_" + name])
        for name, setting in (
            ("enable_x64", jax.enable_x64),
            ("numpy_dtype_promotion", jax.numpy_dtype_promotion),
            ("numpy_rank_promotion", jax.numpy_rank_promotion),
            ("default_matmul_precision", jax.default_matmul_precision),
            ("default_device", jax.default_device),
        )
    ]

    def call(item: S) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return fn(item)

    with ThreadPoolExecutor(cores()) as pool:
        yield from pool.map(call, items)
