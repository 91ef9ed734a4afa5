"""Means over a batch of paths, without storing the paths."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, Unpack

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._base.functions import call
from ..._base.inputs import Data
from ..._base.keyed import States, of_state
from ..._base.names import Labels, Variables, as_variables, names_of, select
from ..._base.numerics.linalg import safe_divide, safe_sqrt
from ..._base.printing import names_row, numbers, outcome, summary
from ..._base.results import (
    RESULTS,
    Codes,
    as_result,
    code_if,
    first_failure,
    raise_if_failed,
)
from ..._base.times import describe_times, read_times
from ..._base.transforms import numpy_promotion, where_rows
from ..._paths.chunks import Chunk, fold_chunks, kept_shape
from ..._paths.devices import Placement, batch_placement, over_devices
from ..._paths.explain import Explanation, first_starts
from ..._paths.labelled import dataset, pick
from ..._paths.noise.kinds import NoiseSource
from ..._paths.planning.plan import SolverOptions
from ..._paths.problem import Problem
from ..._paths.read import check_starts, read_named_starts, read_problem
from ..._paths.step_error import StepErrors, step_errors, warn_of_step_errors
from ..._paths.strays import RARE_SHARE, warn_of_strays
from ..._systems.base import AbstractSystem
from ..._systems.tabulated import Strays, tabulation

if TYPE_CHECKING:
    from xarray import Dataset


class Estimate(eqx.Module):
    """A mean over paths at each time.

    Attributes:
        ts: The reported times.
        value: The mean, over the paths that succeeded.
        stderr: Its standard error, which leaves out the error of the steps. It is
            infinite where there are fewer than two paths.
        result: A member of `RESULTS`, a failure if any path failed; one for each
            start of a conditional mean.
        count: How many paths the mean is over, shaped like `result`.
        error: As for `Paths`.
        strayed: How many of the paths `simulate` would mark in `strayed`.
    """

    ts: Float[Array, " times"]
    value: Float[Array, "..."]
    stderr: Float[Array, "..."]
    result: RESULTS
    count: Int[Array, "*batch"]
    error: Float[Array, ""]
    strayed: Int[Array, ""] = eqx.field(default_factory=lambda: jnp.int32(0))
    labels: Labels = eqx.field(static=True, default=None)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names along the last axis of `value`, if it has any."""
        return names_of(self.labels)

    def __getitem__(self, name: str | int) -> Float[Array, "..."]:
        """The `value` of one variable."""
        return pick(self._by_variable(self.value), name, self.labels)

    def to_xarray(self) -> "Dataset":
        """A `Dataset` with a variable for each name, and `stderr` as coordinates."""
        value, stderr = map(self._by_variable, (self.value, self.stderr))
        labels = self.labels or (("value",) if value.shape[-1] == 1 else None)
        return dataset(
            self.ts, ("start", "time")[1 - self.count.ndim :], labels, value, stderr
        )

    def _by_variable(self, x: Array) -> Array:
        return x.reshape(*x.shape[: self.count.ndim + 1], -1)

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            axis = self.count.ndim
            return f"Estimate {self.value.shape} at {describe_times(self.ts)}", {
                **names_row(self.labels),
                "final value": numbers(jnp.take(self.value, -1, axis).ravel()),
                "final stderr": numbers(jnp.take(self.stderr, -1, axis).ravel()),
                "paths": numbers(self.count),
                "result": outcome(self.result),
            }

        return summary(self, describe)


class Tally(NamedTuple):
    """A count, a mean and the sum of squared deviations from it."""

    number: Int[Array, ""]
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Float[Array, "batch ..."], used: Array) -> "Tally":
        count = used.sum(dtype=jnp.int32)
        mean = where_rows(used, values, 0).sum(0) / jnp.maximum(count, 1)
        return cls(count, mean, (where_rows(used, values - mean, 0) ** 2).sum(0))

    def merge(self, other: "Tally") -> "Tally":
        count = self.number + other.number
        share = safe_divide(other.number, count.astype(self.mean.dtype))
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (share * self.number)
        return Tally(count, self.mean + share * gap, squares)

    def value(self) -> Array:
        return jnp.where(self.number > 0, self.mean, jnp.nan)

    def stderr(self) -> Array:
        count = self.number.astype(self.mean.dtype)
        variance = safe_divide(self.squares, count * (count - 1))
        return jnp.where(count > 1, safe_sqrt(variance), jnp.inf)


class _Totals(NamedTuple):
    tally: Tally
    worst: Codes
    strays: Strays


def estimate(
    system: AbstractSystem,
    f: Callable[..., States] | Variables,
    y0: States,
    ts: Data,
    *,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    brownian: diffrax.AbstractPath | None = None,
    increments: Literal["gaussian", "two-point"] = "gaussian",
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """The mean of `f(y)` over a batch of paths at each time, with its standard error.

    The paths are those of `simulate`, whose arguments this shares, but only one chunk
    of them exists at a time. With `throw=False`, failed paths are left out of the
    mean, and `result` and `count` say so.

    Args:
        system: An `ODE`, an `SDE` or a `Surrogate`.
        f: A function of one state, which returns an array or a dict; or indices or
            names. `value` has shape `(T, *f(y).shape)`.
        y0: The starts, `(batch, m)`, or as for `simulate`.
        ts: Where to report.
        dt: As for `simulate`.
        key: As for `simulate`.
        brownian: As for `simulate`.
        increments: As for `simulate`.
        throw: Whether a failed path raises.
        **options: See `SolverOptions`.

    Returns:
        An `Estimate`.

    Example:
        ```python
        walk = pmz.SDE(lambda t, x, args: 0 * x, 1.0)
        starts = jnp.zeros((10_000, 1))
        square = pmz.estimate(walk, jnp.square, starts, [0, 1], key=jr.key(0))
        assert abs(square.value[-1, 0] - 1) < 4 * square.stderr[-1, 0]
        ```
    """
    system, starts, single, naming = read_named_starts(system, y0)
    clock = read_times(ts, starts.dtype, sde=system.stochastic)
    if not len(starts):
        raise ValueError("`y0` is empty, but a mean needs at least one start.")
    problem = read_problem(
        system, clock, dt, throw, options, NoiseSource(key, brownian, increments)
    )
    if callable(f):
        f, labels = of_state("f", f, naming, starts.shape[1], starts.dtype)
    else:
        indices = as_variables("f", f, starts.shape[1], naming.labels)
        f, labels = (
            jax.tree_util.Partial(_entries, np.array(indices)),
            select(naming.labels, indices),
        )
    out, strays, errors = _estimate(problem, f, starts, single, batch_placement(starts))
    warn_of_step_errors(errors, out.result, throw)
    warn_of_strays(strays, len(starts))
    explain = Explanation(problem, lambda: first_starts(starts))
    out = dataclasses.replace(out, labels=labels)
    return raise_if_failed(out, out.result, throw, explain=explain)


def _entries(indices: Array, y: Array) -> Array:
    return y[indices]


@eqx.filter_jit
@numpy_promotion
def _estimate(
    problem: Problem,
    f: Callable[[Array], Data],
    y0: Array,
    single: bool,
    placement: Placement | None,
) -> tuple[Estimate, Strays, StepErrors]:
    """The estimate, how many of its paths strayed, and the errors of its steps."""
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
            Tally(jnp.int32(0), zeros, zeros),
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
    outside = jnp.where(strays.outside > RARE_SHARE * len(y0), strays.outside, 0)
    strayed = jnp.maximum(jnp.maximum(strays.ran_away, strays.unspread), outside)
    out = Estimate(clock.ts, value, stderr, result, tally.number, error.max(), strayed)
    return out, strays, error.max(0)
