"""Means over paths, from a law or from given starts, without storing the paths."""

from collections.abc import Callable
from typing import Literal, Unpack, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._base.functions import call
from ..._base.inputs import (
    Data,
    check_tolerance,
    check_type,
    is_traced,
    namespace,
    on_device,
)
from ..._base.internals import is_eager
from ..._base.keyed import States
from ..._base.names import Variables
from ..._base.numerics.linalg import epsilon, ratio
from ..._base.results import (
    as_result,
    warn,
)
from ..._base.settings import Settings
from ..._base.times import Clock
from ..._base.transforms import compiled, numpy_promotion
from ..._engine.engine import Engine, Task
from ..._engine.steps import with_first_steps
from ..._engine.tally import warn_if_heavy
from ..._flows.model import Model, read_model, read_task
from ..._flows.observe import read_function
from ..._laws.conversion.convert import Law, holds_law
from ..._paths.noise.kinds import NoiseSource
from ..._paths.planning.plan import SolverOptions
from ..._paths.read import read_named_starts
from ..._paths.strays import warn_of_strays
from ..._systems.base import AbstractSystem
from ..._systems.forcing import reads_time
from ..._systems.tabulated import Strays, tabulation
from .batch import from_starts, strayed_count
from .levels import Level, Levels, Summary, Target, refine, repeat, summarise
from .result import Estimate


def estimate(
    system: AbstractSystem,
    f: Callable[..., States] | Variables,
    y0: States | Law,
    ts: Data,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    brownian: diffrax.AbstractPath | None = None,
    increments: Literal["gaussian", "two-point"] = "gaussian",
    throw: bool = True,
    sharding: NamedSharding | None = None,
    resolution: Levels | None = None,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """The mean of `f(y)` at each time, with its error.

    From a law, it chooses its own paths and steps, and refines both until `bound` is
    within `atol + rtol * abs(value)`; with neither, within 0.005 standard deviations
    of `f`. Its budget is 2**34 steps of one variable, a few minutes on two cores. If
    that runs out, it warns with the figure reached.

    From a batch of starts, the paths are those of `simulate`, and `stderr` leaves out
    the error of the steps. With `throw=False`, failed paths are left out of the mean,
    and `result` and `count` say so.

    Args:
        system: An `ODE`, an `SDE` or a `Surrogate`.
        f: A function of one state, which returns an array or a dict; or indices or
            names. `value` has shape `(T, *f(y).shape)`.
        y0: A law, or starts as for `simulate`. With a tolerance, one start stands
            for its `Dirac`.
        ts: Where to report.
        rtol: The error to accept, as a share of `value`.
        atol: The error to accept, in the units of `f`.
        dt: As for `simulate`. From a law, the longest of the steps that it takes.
        key: As for `simulate`.
        brownian: As for `simulate`.
        increments: As for `simulate`.
        throw: Whether a failed path raises.
        sharding: Spreads the paths over the devices of a mesh.
        resolution: From the `settings` of an estimate. With it nothing is refined, so
            the call works under `jit`, `vmap` and `grad`.
        **options: See `SolverOptions`.

    Returns:
        An `Estimate`.

    Example:
        ```python
        walk, start = pmz.SDE(lambda t, x, args: 0 * x, 1.0), pmz.Normal(0, 1)
        square = pmz.estimate(walk, jnp.square, start, [0, 1], rtol=0.01, key=jr.key(0))
        assert abs(square.value[-1, 0] - 2) <= square.bound[-1, 0] <= 0.021
        ```
    """
    for name, value in {"rtol": rtol, "atol": atol}.items():
        if value is not None and (is_traced(value) or value != 0 or not (rtol or atol)):
            check_tolerance(value, name)
    check_type("resolution", resolution, Levels | None, "from an estimate's `settings`")
    if not holds_law(y0) and rtol is atol is resolution is None:
        source = NoiseSource(key, brownian, increments)
        return from_starts(
            system, f, cast(States, y0), ts, dt, source, throw, sharding, options
        )
    if brownian is not None or increments != "gaussian":
        raise ValueError(
            "From a law, `estimate` chooses the noise itself. Leave out `brownian` and "
            "`increments`, or pass a batch of starts."
        )
    if resolution is None and not is_eager():
        raise TypeError(
            "From a law, `estimate` refines its paths, which needs concrete input. "
            "Call it once outside `jit`, `vmap` and `grad`; inside, pass "
            "`**estimate.settings`."
        )
    model = read_model(
        system, y0 if holds_law(y0) else _one_start(system, cast(States, y0))
    )
    task = read_task(
        model, ts, dt=dt, key=key, throw=throw, sharding=sharding, options=options
    )
    with task.budget:
        return _from_law(model, task, f, Target(rtol, atol), resolution)


def _one_start(system: AbstractSystem, y0: States) -> Law:
    _, starts, single, _ = read_named_starts(system, y0)
    if not single:
        raise ValueError(
            f"A tolerance needs a law or one start, but `y0` is a batch of "
            f"{len(starts)}. To draw from those starts, pass `Empirical(y0)`."
        )
    return y0


def _observe(f: Callable[[Array], Data], probes: Array, t: Array, y: Array) -> PyTree:
    return call("f", f, y.dtype, y), y[probes]


@numpy_promotion
def _from_law(
    model: Model,
    task: Task,
    f: Callable[..., States] | Variables,
    target: Target,
    resolution: Levels | None,
) -> Estimate:
    system, law, naming = model
    function, labels = read_function(f, naming, law.dim, law.dtype)
    tables = tabulation(system)
    probes = np.linspace(
        0, law.dim - 1, law.dim if tables.has_domain else min(law.dim, 4)
    )
    keep = jax.tree_util.Partial(_observe, function, probes.round().astype(np.int32))
    # A prime number of steps keeps a periodic forcing from vanishing at all of them.
    x = jnp.zeros(law.dim + tables.hidden, law.dtype)
    forced = resolution is None and reads_time(system, task.clock.origin, x)
    engine = Engine.of(with_first_steps(task, 251 if forced else 32), keep)
    levels, limit = (
        refine(engine, law, target)
        if resolution is None
        else (repeat(engine, law, resolution), "")
    )
    found, xp = summarise(levels), namespace(levels[0].tallies)
    worst = xp.max(xp.stack([level.worst for level in levels]))
    effective = found.first.effective(epsilon(task.clock.ts))
    settings = levels[0].engines[0].settings
    recipe = {**settings, "resolution": Levels(tuple(own.size for own in levels))}
    out = Estimate(
        task.clock.ts,
        on_device(found.value, law.dtype),
        on_device(found.stderr, law.dtype),
        as_result(worst),
        on_device(found.first.number, np.int32),
        on_device(ratio(found.bias, found.first.std() + found.bound).max(), law.dtype),
        _strayed(levels[0], task),
        labels,
        on_device(found.bound, law.dtype),
        on_device(min(task.budget.solves, 2**31 - 1), np.int32),
        on_device(effective, law.dtype),
        Settings(recipe),
    )
    if xp is np and not worst:
        _warn(found, target, limit, effective, callable(f) and levels[0].size > 1)
    return out


def _strayed(level: Level, task: Task) -> Array:
    """How many of the last paths left the region in which a surrogate holds."""
    tables, ys = tabulation(task.system), level.last[0].kept[1][:4096]
    if not tables.has_domain:
        return on_device(0, np.int32)
    strays = _count_strays(task.system, task.clock, ys[:, 0], ys[:, -1])
    warn_of_strays(strays, len(ys))
    return strayed_count(strays, len(ys))


@compiled
def _count_strays(
    system: AbstractSystem, clock: Clock, first: Array, last: Array
) -> Strays:
    return tabulation(system).strays(clock, first, last).count()


_LIMITS = {
    "paths": "The sampling error limits it: raise `rtol` or `atol`. A mean near zero "
    "needs an `atol`.",
    "steps": "The error of the steps limits it: raise `rtol` or `atol`, or shorten the "
    "span.",
    "solver": "The solver's own tolerance or round-off limits it: turn on "
    "`jax_enable_x64`, or raise `rtol` or `atol`. A mean near zero needs an `atol`.",
}


def _warn(
    found: Summary, target: Target, limit: str, effective: Array, may_be_rare: bool
) -> None:
    total = found.first
    if warn_if_heavy(effective, total.number, "`value` and `bound`"):
        return
    if may_be_rare and not total.squares.any() and not total.mean.any():
        warn(
            f"`f` was zero on all {int(total.number):,} paths, so `bound` cannot see "
            "what is rarer than that. For the chance of a rare event, use "
            "`probability`."
        )
    elif limit:
        wanted = target.of(found.value, total.std(), found.floor)
        at = np.unravel_index(np.argmax(found.bound - wanted), found.bound.shape)
        warn(
            f"The tolerance was not reached: `bound` is {found.bound[at]:.2g} for a "
            f"`value` of {found.value[at]:.6g}, where {wanted[at]:.2g} was asked for. "
            + _LIMITS[limit]
        )
