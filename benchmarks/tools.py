"""Timing, fresh processes, tables and the diffrax peer."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.random as jr

import pmz_jax as pmz

jax.config.update("jax_enable_x64", True)
KEY = jr.key(0)


class Timing(NamedTuple):
    """Seconds for the best warm call, and for the first, which compiles."""

    warm: float
    first: float
    value: Any

    @property
    def compiling(self) -> str:
        return f"{max(self.first - self.warm, 0):.1f}"


def timed(fn: Callable[[], Any], repeats: int = 5) -> Timing:
    seconds, value = [], None
    for _ in range(1 + repeats):
        del value
        start = time.perf_counter()
        value = jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - start)
    return Timing(min(seconds[1:] or seconds), seconds[0], value)


def in_fresh_process(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """What `fn(*args)` returns in a new interpreter, and its peak memory in GB."""
    script = (
        f"import json; from {fn.__module__} import {fn.__name__} as fn; "
        "from benchmarks.tools import peak_memory; "
        f"print(json.dumps([fn(*{args!r}), peak_memory()]))"
    )
    out = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, check=True
    )
    value, peak = json.loads(out.stdout.splitlines()[-1])
    return value, peak


def peak_memory() -> float:
    """The peak resident memory of this process on the host, in GB."""
    if sys.platform == "linux":  # Here `getrusage` would count the parent's too.
        with open("/proc/self/status") as status:
            return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def matched(error: Callable[[float], float], wanted: float) -> tuple[float, float]:
    """The loosest tolerance at which a peer is within `wanted`, and its error."""
    for tolerance in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8):
        if (found := error(tolerance)) <= wanted:
            break
    return tolerance, found


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Two digits of each number, since timings repeat no better."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (
            f"{float(f'{x:.2g}'):,.10g}" if isinstance(x, float) else str(x)
            for x in row
        )
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def diffrax_network(noise: float | None = None, **options: Any) -> Callable[[Any], Any]:
    """The full cubic network on [0, 5] under `jit(vmap(diffeqsolve))`."""
    import lineax

    matrix = pmz.examples.coupling_matrix(-0.1, 0.01)
    drift = diffrax.ODETerm(lambda t, x, args: -0.1 * x + matrix @ x**3)

    def solve(x0: Any, key: Any) -> Any:
        terms: Any = drift
        if noise is not None:
            operator = lineax.DiagonalLinearOperator(jax.numpy.full(10, noise))
            path = diffrax.UnsafeBrownianPath((10,), key)
            terms = diffrax.MultiTerm(
                drift, diffrax.ControlTerm(lambda *_: operator, path)
            )
        # Forward mode is the adjoint with the least overhead.
        return diffrax.diffeqsolve(
            terms, t0=0, t1=5, y0=x0, adjoint=diffrax.ForwardMode(), **options
        ).ys[0]

    return jax.jit(lambda x0: jax.vmap(solve)(x0, jr.split(KEY, len(x0))))
