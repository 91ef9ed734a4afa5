"""The call that measures a sensitivity, and refines it to a tolerance."""

import functools
from collections.abc import Callable, Mapping
from typing import Unpack

import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray

from ..._base.functions import call
from ..._base.inputs import Data, check_tolerance, on_device
from ..._base.internals import is_eager
from ..._base.names import Variables
from ..._base.numerics.linalg import epsilon, ratio
from ..._base.results import as_result, warn
from ..._base.transforms import numpy_promotion
from ..._engine.engine import Engine
from ..._engine.steps import settle_steps, with_first_steps
from ..._engine.tally import SCRAMBLES, STUDENT, is_heavy, warn_if_heavy
from ..._flows.model import read_model, read_task
from ..._flows.observe import Resolved, read_function
from ..._laws.conversion.convert import Law
from ..._paths.planning.plan import SolverOptions
from ..._systems.base import AbstractSystem
from .indices import Experiment
from .inputs import read_inputs, resampler_for
from .result import Sensitivity

_FIRST_PAIRS = 128  # Each scrambling begins with so many pairs of paths.
# A tail that still looks heavy with so many pairs is taken to be heavy.
_HEAVY_TAIL_PAIRS = 2**12


@numpy_promotion
def sensitivity(
    system: AbstractSystem,
    law: Law,
    f: Resolved,
    ts: Data,
    *,
    groups: Mapping[str, Variables] | None = None,
    shapley: bool = False,
    tolerance: float = 0.01,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    sharding: NamedSharding | None = None,
    **options: Unpack[SolverOptions],
) -> Sensitivity:
    """Which inputs make `f` uncertain, at each time: its Sobol indices.

    The indices are of the law's own variables, also where those depend on each other.
    Paths are added until `error` is within the `tolerance`. Each round solves two paths
    and one for each input, or two if they are dependent. The budget is 2**34 steps of
    one variable, a few minutes on two cores. The call needs concrete input.

    Args:
        system: An `ODE`, an `SDE` or a `Surrogate`.
        law: The law of the start, or anything that `as_law` takes.
        f: A function of the state, or indices or names. One index or name of a scalar
            gives a scalar.
        ts: Where to report.
        groups: Maps a label to names or indices, which then count as one input.
        shapley: Whether to find Shapley effects too, for about twice the paths.
        tolerance: The largest `error` of an index to accept.
        dt: As for `simulate`. If it is left out, the steps of an SDE are refined too.
        key: Drives the noise of an SDE, and scrambles the points.
        throw: Whether a failed path raises, or is left in `result`.
        sharding: Spreads the paths over the devices of a mesh.
        **options: See `SolverOptions`.

    Returns:
        A `Sensitivity`.

    Example:
        ```python
        mixing = pmz.ODE(lambda t, x, args: {"x": x["inflow"]})
        law = {"x": pmz.Normal(0, 1), "inflow": pmz.Normal(0, 1)}
        found = pmz.sensitivity(mixing, law, "x", [0, 2])
        assert jnp.allclose(found.first[-1], jnp.array([0.2, 0.8]), atol=0.01)
        ```
    """
    check_tolerance(tolerance)
    if not is_eager():
        raise TypeError(
            "`sensitivity` refines its paths, so it needs concrete input. Call it "
            "outside `jit`, `vmap` and `grad`."
        )
    system, start, naming = model = read_model(system, law)
    function, labels = read_function(f, naming, start.dim, start.dtype)
    state = jax.ShapeDtypeStruct((start.dim,), start.dtype)
    shape = jax.eval_shape(lambda x: _observe(function, None, x), state).shape
    shape = () if shape == (1,) and not callable(f) and np.ndim(f) == 0 else shape
    inputs = read_inputs(start, naming.labels, groups)
    if shapley and sum(map(len, inputs.members)) > len(
        frozenset().union(*inputs.members)
    ):
        raise ValueError("For Shapley effects, no entry may be in two of the `groups`.")
    task = read_task(
        model, ts, dt=dt, key=key, throw=throw, sharding=sharding, options=options
    )
    engine = Engine.of(
        with_first_steps(task), jax.tree_util.Partial(_observe, function)
    )
    resampler = resampler_for(engine, start, inputs, naming.labels, shapley)
    begin = functools.partial(
        Experiment, resampler=resampler, inputs=inputs, scores=start.scores
    )
    with task.budget:
        gap = functools.partial(_step_gap, functools.partial(begin, shapley=False))
        engine, step_error = settle_steps(
            engine, start, gap, tolerance / 3, dt is not None
        )
        experiment = begin(engine, shapley=bool(shapley))
        error = _refine(experiment, max(tolerance - step_error, tolerance / 3))
    (variance, shares), total = experiment.indices()[0], experiment.tally
    assert total is not None
    times, dtype = len(task.clock.ts), start.dtype
    shares = np.moveaxis(np.clip(shares, 0, 1), 1, -1) * (
        np.nan if experiment.worst else 1
    )
    kinds = [on_device(x.reshape(times, *shape, x.shape[-1]), dtype) for x in shares]
    effective = total.effective(epsilon(task.clock.ts))
    found = Sensitivity(
        *(task.clock.ts, kinds[0], kinds[1], kinds[2] if shapley else None),
        on_device(variance.reshape(times, *shape), dtype),
        on_device(error + step_error, dtype),
        on_device(task.budget.solves, np.int32),
        on_device(effective, dtype),
        as_result(experiment.worst),
        inputs.names + ("noise",) * bool(engine.noises),
        labels if shape else None,
    )
    if not experiment.worst and not warn_if_heavy(
        effective, total.number, "the indices"
    ):
        _warn(error + step_error, step_error, tolerance)
    return found


def _observe(f: Callable[[Array], Data], elapsed: Array | None, x: Array) -> Array:
    return call("f", f, x.dtype, x)


def _step_gap(
    begin: Callable[[Engine], Experiment], coarse: Engine, fine: Engine
) -> float:
    """How much the indices differ between two engines, on the same draws."""
    first, second = begin(coarse), begin(fine)
    first.grow(_FIRST_PAIRS)
    second.grow(_FIRST_PAIRS)
    gaps = first.indices()[0].shares - second.indices()[0].shares
    return float(np.abs(gaps).max(initial=0))


def _refine(experiment: Experiment, tolerance: float) -> float:
    """Add paths until the indices meet the `tolerance`, and bound their error."""
    engine, size = experiment.engine, _FIRST_PAIRS
    while True:
        experiment.grow(size)
        if experiment.worst:
            return np.nan
        (variance, _), errors = experiment.indices()
        # What the solver adds to a variance counts as an effect of every input.
        blur = ratio(experiment.resolution() ** 2, variance).max(initial=0) / 4
        error = STUDENT * errors.max(initial=0)
        total = experiment.tally
        assert total is not None
        heavy = is_heavy(total.effective(epsilon(engine.task.clock.ts)), total.number)
        reached = error + min(blur, tolerance / 2) <= tolerance
        if size >= _HEAVY_TAIL_PAIRS and heavy or reached and not heavy:
            return error + blur
        more = size * (3 if error > 4 * tolerance else 1)
        if not engine.affords(SCRAMBLES * more * experiment.solves) or size >= 2**22:
            return error + blur
        size += more


def _warn(error: float, step_error: float, tolerance: float) -> None:
    if error > tolerance:
        remedy = "The paths limit it: raise `tolerance`, or join inputs in `groups`. "
        remedy += "If `f` hardly varies, turn on `jax_enable_x64`."
        if step_error > error / 2:
            remedy = "The steps limit it: pass a smaller `dt`."
        warn(
            f"The tolerance {tolerance:g} was not reached: `error` is {error:.2g}. "
            f"{remedy}"
        )
