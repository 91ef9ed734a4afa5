"""The baseline for a conditional mean: Monte Carlo, binned on the start."""

from typing import Unpack

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._base.inputs import (
    Data,
    as_array,
    as_count,
    as_key,
    require,
)
from ..._base.keyed import States
from ..._base.names import Variables
from ..._base.numerics.linalg import epsilon
from ..._base.results import (
    RESULTS,
    Codes,
    code_if,
    first_failure,
    raise_if_failed,
)
from ..._base.transforms import compiled
from ..._engine.tally import Tally
from ..._laws.conversion.convert import Law
from ..._paths.chunks import Chunk, fold_chunks
from ..._paths.explain import Explanation, first_starts
from ..._paths.noise.kinds import NoiseSource
from ..._paths.planning.plan import SolverOptions
from ..._paths.problem import Problem
from ..._paths.read import read_problem
from ..._paths.run import Run, run_checked
from ..._paths.step_error import step_errors
from ..._systems.base import AbstractSystem
from .conditional import Conditioning, Means, read_conditioning
from .result import Estimate


def binned_mean(
    system: AbstractSystem,
    law: Law,
    resolved: Variables,
    y0: States,
    ts: Data,
    *,
    key: PRNGKeyArray,
    size: int = 100_000,
    width: Data = 0.1,
    dt: Data | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """The paper's baseline for `conditional_mean`: Monte Carlo, binned on the start.

    It serves any law that can be sampled, but rare starts leave their bins empty.
    `count` is the number of paths in each bin, and `stderr` leaves out the bias of
    the bin's width.

    Args:
        system: The full `ODE` or `SDE`.
        law: The law of the full start.
        resolved: An index or a name, or several.
        y0: The centres of the bins: `(m,)`, or `(batch, m)`.
        ts: Where to report.
        key: Draws the starts and the noise.
        size: The number of paths, which all bins share.
        width: The full width of a bin, in standard deviations of each variable.
        dt: As for `simulate`.
        throw: Whether an empty bin or a failed path raises. If not, an empty bin has
            a NaN `value`, and its `result` says so.
        **options: See `SolverOptions`.

    Returns:
        An `Estimate`, whose `value` and `stderr` are shaped like the `ys` of
        `simulate`.

    Example:
        ```python
        decay, law = pmz.ODE(lambda t, x, args: -x), pmz.Normal(0, 1)
        mean = pmz.binned_mean(decay, law, 0, [1], [0, 1], key=jr.key(0), dt=0.1)
        assert jnp.allclose(mean.value[-1], 1 / jnp.e, atol=0.01)
        ```
    """
    system, asked, clock = read_conditioning(system, law, resolved, y0, ts)
    widths = as_array("width", width, asked.law.dtype)
    if widths.shape not in ((), asked.y0.shape[1:]):
        raise ValueError(
            f"`width` must be a scalar or `(m,)`, but has shape {widths.shape}."
        )
    widths = require(
        lambda: widths > 0, widths, "`width` must be positive, but is {value}."
    )
    start_key, noise_key = jr.split(as_key(key, "`binned_mean`"))
    problem = read_problem(system, clock, dt, throw, options, NoiseSource(noise_key))
    x0 = asked.law.sample(start_key, as_count("size", size))
    out, problem = run_checked(
        lambda problem: _binned_mean(problem, asked, x0, widths),
        problem,
        x0,
        dt,
        options,
    )
    explain = Explanation(problem, lambda: first_starts(x0))
    return raise_if_failed(out, out.result, throw, explain=explain, unit="starts")


@compiled
def _binned_mean(
    problem: Problem, asked: Conditioning, x0: Array, width: Array
) -> Run[Estimate]:
    reach = width / 2 * asked.observable(asked.law.std())
    starts = jax.vmap(asked.observable)(x0)

    def add(total: PyTree, chunk: Chunk) -> PyTree:
        start, fresh, ys, codes = chunk
        own = jax.lax.dynamic_slice_in_dim(starts, start, len(ys))

        def one(inputs: PyTree) -> tuple[Tally, Codes]:
            y0, (tally, worst) = inputs
            inside = fresh & jnp.all(jnp.abs(own - y0) <= reach, axis=1)
            worst = jnp.maximum(worst, jnp.where(inside, codes, 0).max())
            return tally.merge(Tally.of(ys, inside & (codes == 0))), worst

        return jax.lax.map(one, (asked.y0, total))

    bins, m = asked.y0.shape
    zeros = jnp.zeros((bins, len(problem.clock.ts), m), x0.dtype)
    none = jnp.zeros(bins, jnp.int32)
    tally, worst = fold_chunks(
        problem,
        x0,
        asked.keep,
        add,
        (Tally(none, jnp.zeros(bins, x0.dtype), zeros, zeros, zeros), none),
    )
    codes = first_failure(worst, code_if(tally.number == 0, RESULTS.empty_bin))
    value, stderr, effective = jax.vmap(
        lambda t: (t.value(), t.stderr(), t.effective(epsilon(x0)))
    )(tally)
    means = Means(value, stderr, codes, tally.number, effective)
    errors = step_errors(problem, x0)
    out = asked.answer(problem, errors, means)
    return Run(out, out.result, errors)
