"""Solving blocks on all the cores of a CPU.

XLA runs a loop over steps on one core, because each step is too small to share out.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    """Those that this process may use."""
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
