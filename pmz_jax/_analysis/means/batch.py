"""A mean over the paths from given starts, one chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from ..._base.functions import call
from ..._base.inputs import Data, concrete
from ..._base.keyed import States
from ..._base.names import Variables
from ..._base.numerics.linalg import epsilon
from ..._base.results import (
    RESULTS,
    Codes,
    as_result,
    code,
    code_if,
    first_failure,
    raise_if_failed,
)
from ..._base.times import read_times
from ..._base.transforms import numpy_promotion
from ..._engine.tally import Tally, warn_if_heavy
from ..._flows.observe import read_function
from ..._paths.chunks import Chunk, fold_chunks, kept_shape
from ..._paths.devices import Placement, batch_placement, over_devices, read_sharding
from ..._paths.explain import Explanation, first_starts
from ..._paths.noise.kinds import NoiseSource
from ..._paths.planning.plan import SolverOptions
from ..._paths.problem import Problem
from ..._paths.read import check_starts, read_named_starts, read_problem
from ..._paths.run import Run, run_checked
from ..._paths.step_error import (
    step_errors,
)
from ..._paths.strays import RARE_SHARE
from ..._systems.base import AbstractSystem
from ..._systems.tabulated import Strays, tabulation
from .result import Estimate


class _Totals(NamedTuple):
    tally: Tally
    worst: Codes
    strays: Strays


def from_starts(
    system: AbstractSystem,
    f: Callable[..., States] | Variables,
    y0: States,
    ts: Data,
    dt: Data | None,
    source: NoiseSource,
    throw: bool,
    sharding: NamedSharding | None,
    options: SolverOptions,
) -> Estimate:
    system, starts, single, naming = read_named_starts(system, y0)
    clock = read_times(ts, starts.dtype, sde=system.stochastic)
    if not len(starts):
        raise ValueError("`y0` is empty, but a mean needs at least one start.")
    function, labels = read_function(f, naming, starts.shape[1], starts.dtype)
    placement = read_sharding(sharding) or batch_placement(starts)
    if placement is not None and len(starts) % placement.devices:
        raise ValueError(
            f"The {placement.devices} devices of `sharding` must divide the "
            f"{len(starts)} starts of `y0`."
        )

    problem = read_problem(system, clock, dt, throw, options, source)
    out, problem = run_checked(
        lambda problem: _estimate(problem, function, starts, single, placement),
        problem,
        starts,
        dt,
        options,
    )
    assert out.effective is not None
    if not (throw and np.any(concrete(code(out.result)))):
        warn_if_heavy(out.effective, out.count, "`value` and `stderr`")
    explain = Explanation(problem, lambda: first_starts(starts))
    out = dataclasses.replace(out, labels=labels)
    return raise_if_failed(out, out.result, throw, explain=explain)


def strayed_count(strays: Strays, paths: int) -> Array:
    outside = jnp.where(strays.outside > RARE_SHARE * paths, strays.outside, 0)
    return jnp.maximum(jnp.maximum(strays.ran_away, strays.from_a_point), outside)


@eqx.filter_jit
@numpy_promotion
def _estimate(
    problem: Problem,
    f: Callable[[Array], Data],
    y0: Array,
    single: bool,
    placement: Placement | None,
) -> Run[Estimate]:
    check_starts(problem, y0, single)
    tables, clock = tabulation(problem.system), problem.clock

    def keep(elapsed: Array, y: Array) -> tuple[Array, Array]:
        return call("f", f, y.dtype, y), y if tables.has_domain else y[:0]

    def add(total: _Totals, chunk: Chunk) -> _Totals:
        (tally, worst, strays), (values, ys) = total, chunk.kept
        finite = jnp.isfinite(values).reshape(len(values), -1).all(1)
        codes = first_failure(chunk.codes, code_if(~finite, RESULTS.diverged))
        used = chunk.fresh & (codes == 0)
        strayed = tables.strays(clock, ys[:, 0], ys[:, -1]).count(used)
        return _Totals(
            tally.merge(Tally.of(values, used)),
            jnp.maximum(worst, codes.max()),
            jax.tree.map(jnp.add, strays, strayed),
        )

    def local(y0: Array, first: Array | int) -> PyTree:
        zeros = jnp.zeros(kept_shape(problem, y0, keep)[0].shape, y0.dtype)
        empty = _Totals(
            Tally(jnp.int32(0), jnp.zeros((), y0.dtype), zeros, zeros, zeros),
            jnp.int32(0),
            Strays(*jnp.zeros(3, jnp.int32)),
        )
        tally, worst, strays = fold_chunks(problem, y0, keep, add, empty, first)
        if placement is not None and placement.axes:
            tallies = jax.lax.all_gather(tally, placement.axes)
            tally = jax.lax.scan(lambda a, b: (a.merge(b), None), empty[0], tallies)[0]
        out = (tally, worst, strays, step_errors(problem, y0))
        return jax.tree.map(lambda x: x[None], out)

    tallies, worst, strays, error = over_devices(local, y0, placement)
    # Every device holds the same tally.
    tally = jax.tree.map(lambda x: x.max(0), tallies)
    result = as_result(worst.max())
    value, stderr = tally.value(), tally.stderr()
    strays = jax.tree.map(jnp.sum, strays)
    out = Estimate(
        *(clock.ts, value, stderr, result, tally.number, error.max()),
        strayed_count(strays, len(y0)),
        solves=jnp.int32(len(y0)),
        effective=tally.effective(epsilon(y0)),
    )
    return Run(out, result, error.max(0), strays)
