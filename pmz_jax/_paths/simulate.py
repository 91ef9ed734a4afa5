"""Paths of a system."""

from collections.abc import Callable
from typing import Literal, Unpack

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.inputs import Data, on_host
from .._base.internals import is_outermost, jit_with_wide_vectors
from .._base.limits import MAX_OUTPUT, check_size
from .._base.printing import numbers, outcome, summary
from .._base.results import RESULTS, as_result, code, raise_if_failed
from .._base.times import describe_times
from .._base.transforms import numpy_promotion
from .._systems.base import AbstractSystem
from .._systems.tabulated import tabulation
from .chunks import solve_paths
from .devices import Placement, batch_placement, over_devices
from .noise import NoiseSource
from .plan import SolverOptions
from .problem import Problem
from .read import check_starts, read_paths, read_problem
from .step_error import step_error, warn_of_long_steps, warn_of_strays


class Paths(eqx.Module):
    """What `simulate` returns.

    Attributes:
        ts: The reported times.
        ys: The states: `(T, m)` for one start, `(batch, T, m)` for many. A path that
            blew up is NaN or infinite from there on.
        result: A member of `RESULTS` for each path.
        error: For an SDE without `dt`, the relative error of the default steps on
            the drift. Otherwise zero.
        strayed: Whether each path of a surrogate ran far away from the flow's nodes,
            where its closure is only a guess. Any such path gives a warning.
    """

    ts: Float[Array, " times"]
    ys: Float[Array, "*batch times state"]
    result: RESULTS
    error: Float[Array, ""]
    strayed: Bool[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether each path succeeded."""
        return code(self.result) == 0

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            ok = self.ok.reshape(-1)
            last = self.ys[..., -1, :].reshape(-1, self.ys.shape[-1])
            return f"Paths: {int(ok.sum()):,} of {ok.size:,} ok", {
                "ys": f"{self.ys.dtype} {self.ys.shape}, at {describe_times(self.ts)}",
                "final mean": numbers(jnp.mean(last, 0, where=ok[:, None])),
                "result": outcome(self.result),
            }

        return summary(self, describe)


def simulate(
    system: AbstractSystem,
    y0: Data,
    ts: Data,
    *,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    brownian: diffrax.AbstractPath | None = None,
    increments: Literal["gaussian", "two-point"] = "gaussian",
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Paths:
    """Solve a surrogate or a full system from one start or a batch.

    Large batches run in chunks, and a sharded `y0` runs on the devices that hold it.
    Neither changes the result.

    Args:
        system: An `ODE`, an `SDE` or a `Surrogate`.
        y0: The state at `ts[0]`: `(m,)` for one start, `(batch, m)` for many.
        ts: Where to report. Decreasing times solve an ODE backward.
        dt: The longest fixed step; steps land on every `ts`. With a controller, the
            first step. Without it, an ODE is adaptive and an SDE takes steps of a
            thousandth of the span, with a warning if those are too long.
        key: Gives each path of an SDE its own noise.
        brownian: In place of `key`, one diffrax path of shape `(q,)` for all paths.
        increments: `"two-point"` draws ±√dt. That is several times faster and right
            in law only, to first order in `dt`.
        throw: Whether a failed path raises. If not, it is marked in `result` and
            `ok`, and touches neither the other paths nor their gradients.
        **options: See `SolverOptions`.

    Example:
        ```python
        paths = pmz.simulate(pmz.ODE(lambda t, x, args: -x), [[1], [2]], [0, 1])
        assert jnp.allclose(paths.ys[:, -1, 0], jnp.array([1, 2]) / jnp.e, rtol=1e-4)
        ```
    """
    starts, single, clock = read_paths(system, y0, ts)
    placement = batch_placement(starts)
    check_size(
        "numbers in `ys`",
        starts.size * len(clock.ts) // (placement.devices if placement else 1),
        MAX_OUTPUT,
        "Report at fewer `ts`, split `y0`, or use `estimate`, which stores no paths.",
    )
    problem = read_problem(
        system,
        clock,
        dt,
        throw,
        options,
        NoiseSource(key, brownian, increments),
        starts,
    )
    paths = _compiled_for(problem)(problem, starts, single, placement)
    warn_of_long_steps(paths.error, paths.result)
    warn_of_strays(on_host(paths.strayed).sum(), len(starts))
    return raise_if_failed(paths, paths.result, throw)


@numpy_promotion
def _simulate(
    problem: Problem, y0: Array, single: bool, placement: Placement | None
) -> Paths:
    check_starts(problem, y0, single)
    ys, codes = solve_paths(problem, y0, placement=placement)

    def audit(ys: Array, _: Array | int) -> tuple[Array, Array]:
        strayed = tabulation(problem.system).strayed(problem.clock, ys[:, 0], ys[:, -1])
        return step_error(problem, ys[:, 0])[None], strayed

    error, strayed = over_devices(audit, jax.lax.stop_gradient(ys), placement)
    if single:
        ys, codes, strayed = ys[0], codes[0], strayed[0]
    return Paths(problem.clock.ts, ys, as_result(codes), error.max(), strayed)


_plain = eqx.filter_jit(_simulate)
_wide = jit_with_wide_vectors(_simulate)


def _compiled_for(problem: Problem) -> Callable[..., Paths]:
    """A closure gains from a CPU's widest vectors, but drawing normals loses."""
    wide = tabulation(problem.system).hints.wide_vectors and (
        problem.noise is None or problem.noise.wide_vectors
    )
    return _wide if wide and not problem.traced and is_outermost() else _plain
