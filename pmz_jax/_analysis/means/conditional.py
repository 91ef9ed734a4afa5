"""The mean of the resolved variables given their start, from the full model."""

from collections.abc import Callable
from typing import NamedTuple, Unpack

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._base.inputs import (
    Data,
    as_count,
    concrete,
    namespace,
    on_device,
    power_of_two,
)
from ..._base.internals import is_eager
from ..._base.keyed import States, in_order
from ..._base.limits import MAX_NODES, MAX_OUTPUT, check_size
from ..._base.names import Variables, as_variables, select
from ..._base.numerics.linalg import epsilon
from ..._base.results import (
    Codes,
    as_result,
    raise_if_failed,
)
from ..._base.times import Clock, read_times
from ..._base.transforms import compiled, numpy_promotion
from ..._engine.budget import Budget
from ..._engine.draws import Draws, joined
from ..._engine.engine import Engine, Solved, Task
from ..._engine.steps import checked_steps
from ..._engine.tally import Tally, across_scrambles, warn_if_heavy
from ..._flows.model import read_model
from ..._flows.observe import Observable, Resolved, observed, read_observable
from ..._laws.base import (
    AbstractLaw,
    check_support,
    conditioned_or_nan,
)
from ..._laws.conversion.convert import Law
from ..._paths.explain import Explanation
from ..._paths.noise.kinds import NoiseSource
from ..._paths.planning.plan import SolverOptions, as_meter
from ..._paths.problem import Problem
from ..._paths.read import describe_starts, read_problem, read_starts
from ..._paths.step_error import StepErrors, warn_of_step_errors
from ..._systems.base import AbstractSystem, check_fits
from ..._systems.noise import noise_size
from .result import Estimate

# Half of Student's 97.7 % quantile for each number of scramblings, and a tenth more for
# the skew of their errors.
_WIDENING = {8: 1.34, 16: 1.2, 32: 1.15}
_SIZE = 4096


class Means(NamedTuple):
    """The outcome for each start."""

    value: Float[Array, "starts times m"]
    stderr: Float[Array, "starts times m"]
    codes: Codes
    number: Int[Array, " starts"]
    effective: Float[Array, " starts"]


class Conditioning(NamedTuple):
    """Which variables are given, and their values at the start."""

    law: AbstractLaw
    observable: Observable
    f: Observable
    y0: Float[Array, "starts m"]
    single: bool

    def keep(self, elapsed: Array, x: Array) -> Array:
        return self.f(x)

    def answer(self, problem: Problem, errors: StepErrors, means: Means) -> Estimate:
        value, stderr, codes, count, _ = (x[0] if self.single else x for x in means)
        dtype = self.y0.dtype
        return Estimate(
            problem.clock.ts,
            on_device(value, dtype),
            on_device(stderr, dtype),
            as_result(codes),
            on_device(count, np.int32),
            on_device(errors.max(), dtype),
            labels=self.f.labels,
            solves=on_device(means.number.sum(), np.int32),
            effective=on_device(means.effective.min(initial=np.inf), dtype),
        )


def read_conditioning(
    system: AbstractSystem,
    law: Law,
    resolved: Variables,
    y0: States,
    ts: Data,
    f: Resolved | None = None,
) -> tuple[AbstractSystem, Conditioning, Clock]:
    system, law, naming = read_model(system, law)
    indices = as_variables("resolved", resolved, law.dim, naming.labels)
    y0 = in_order("y0", y0, select(naming.labels, indices), law.dtype)
    starts, single = read_starts(y0, law.dtype)
    if starts.shape[1] != len(indices):
        raise ValueError(
            f"`resolved` lists {len(indices)} variables, but "
            f"{describe_starts(starts.shape[1], single)}"
        )
    wanted = read_observable(
        indices if f is None else f, law.dim, law.dtype, "f", naming
    )
    clock = read_times(ts, law.dtype, sde=system.stochastic)
    check_size(
        "numbers", len(starts) * wanted.size * len(clock.ts), MAX_OUTPUT, "Split `y0`."
    )
    check_fits(system, clock, law.dim, f"`law` has {law.dim} variables.")
    return (
        system,
        Conditioning(
            law, Observable(indices, None, len(indices)), wanted, starts, single
        ),
        clock,
    )


def conditional_mean(
    system: AbstractSystem,
    law: Law,
    resolved: Variables,
    y0: States,
    ts: Data,
    *,
    f: Resolved | None = None,
    size: int | None = None,
    dt: Data | None = None,
    key: PRNGKeyArray | None = None,
    brownian: diffrax.AbstractPath | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> Estimate:
    """`E[f at t | resolved = y0 at the start]`, free of a surrogate's bias.

    The full model runs from quasi-random nodes of `law.condition(resolved, y0)`, so
    a rare start costs no more than a common one. The nodes come in antithetic pairs and
    in 8 to 32 independent scramblings. Their spread gives `stderr`, which is widened so
    that two of them cover about 95 %. For many starts, use `forecast`.

    Args:
        system: The full `ODE` or `SDE`.
        law: The law of the full start. It must allow `condition`.
        resolved: An index or a name, or several.
        y0: Their values at the start: `(m,)`, or `(batch, m)`.
        ts: Where to report. `value` is shaped like the `ys` of `simulate`.
        f: A function of the state, an index or indices. By default, `resolved`.
        size: Paths for each start, 4,096 by default; rounded up to a multiple of 16.
        dt: As for `simulate`.
        key: Scrambles the nodes, and drives the noise that `brownian` leaves free.
        brownian: A diffrax path that fixes the first components of the noise.
        throw: Whether a failed path raises.
        **options: See `SolverOptions`.

    Returns:
        An `Estimate`, whose `value` and `stderr` are shaped like the `ys` of
        `simulate`.

    Example:
        ```python
        system, law = pmz.examples.linear()
        mean = pmz.conditional_mean(system, law, 0, [2], [0, 1], size=16)
        assert abs(mean.value[-1, 0] - 1.43577) < 1e-4
        ```
    """
    system, asked, clock = read_conditioning(system, law, resolved, y0, ts, f)
    size = _SIZE if size is None else as_count("size", size)
    check_size("nodes", size, MAX_NODES, "Use a smaller `size`.")
    check_support("y0", asked.y0, _log_densities(asked))
    free = system.stochastic and brownian is None
    draws = Draws.of(key, "An SDE" if free else None)._replace(antithetic=True)
    budget = Budget(as_meter(options.get("progress_meter")))
    task = Task(system, clock, asked.law.dim, dt, bool(throw), options, draws, budget)
    # Without a key, `brownian` must fix all of the noise.
    if key is None and brownian is not None:
        _check_fixes_all(task, brownian)
    keep = jax.tree_util.Partial(observed, asked.f)
    engine = Engine.of(task, keep, brownian=brownian, block=power_of_two(size))
    # More scramblings make `stderr` surer, and fewer make the mean more accurate.
    units = -(-size // 16)
    factor = next(k for k in (4, 2, 1) if units % k == 0 and units >= k**3)
    with budget:
        means, errors, failing = _conditional_means(
            engine, asked, 8 * factor, 2 * units // factor
        )
    out = asked.answer(engine.problem, errors, means)
    warn_of_step_errors(errors, out.result, throw)
    if not (throw and np.any(concrete(means.codes))) and len(asked.y0):
        warn_if_heavy(means.effective.min(), size, "`value` and `stderr`")
    explain = (
        Explanation(engine.problem) if failing is None else engine.explanation(failing)
    )
    return raise_if_failed(out, out.result, throw, explain=explain, unit="starts")


@numpy_promotion
def _check_fixes_all(task: Task, brownian: diffrax.AbstractPath) -> None:
    system, clock, dim, dt, throw, options = task[:6]
    problem = read_problem(
        system, clock, dt, throw, options, NoiseSource(None, brownian)
    )
    count = noise_size(system, clock, jnp.zeros(dim, clock.ts.dtype))
    assert problem.noise is not None
    problem.noise.of_size(count, clock, problem.plan)


def _given(asked: Conditioning, y0: Array) -> tuple[AbstractLaw, Array]:
    assert asked.observable.indices is not None
    return conditioned_or_nan(asked.law, asked.observable.indices, y0)


@compiled
def _log_densities(asked: Conditioning) -> Float[Array, " starts"]:
    return jax.vmap(lambda y0: _given(asked, y0)[1])(asked.y0)


@compiled
def _nodes(given: tuple[Conditioning, Array], z: Array) -> tuple[Array, Array]:
    law, _ = _given(*given)
    return law.transform(z), law.score_weights(z)


@numpy_promotion
def _conditional_means(
    engine: Engine, asked: Conditioning, scrambles: int, size: int
) -> tuple[Means, StepErrors, Solved | None]:
    """The means, the errors of the steps, and the paths of a start that failed.

    Each start gets `size` paths in each of so many `scrambles`. The last result is
    `None` if no start failed, or under a transformation.
    """
    start = jax.ShapeDtypeStruct(asked.y0.shape[1:], asked.y0.dtype)
    scores = eqx.filter_eval_shape(_given, asked, start)[0].scores
    draws, total = engine.task.draws, scores + engine.noise_scores
    drawn = joined(
        [draws.scramble(k).take(0, size, total, start.dtype) for k in range(scrambles)]
    )
    shared, failing = asked._replace(y0=asked.y0[:0]), []

    def one(y0: Array) -> tuple[Means, StepErrors]:
        x0, tilts = engine.in_blocks(_nodes, (shared, y0), drawn.scores[:, :scores])
        solved, errors = checked_steps(
            engine, x0, drawn.scores[:, scores:], drawn.streams
        )
        solved, xp = engine.checked(solved, throw=False), namespace(solved)
        if xp is np and solved.codes.any():
            failing.append(solved)
        weights = xp.where(solved.codes == 0, tilts, 0)
        parts = (xp.split(x, scrambles) for x in (solved.kept, weights))
        tally, stderr = across_scrambles(list(map(Tally.of, *parts)))
        effective = tally.effective(epsilon(x0))
        stderr = _WIDENING[scrambles] * stderr
        return Means(
            tally.value(), stderr, solved.codes.max(), tally.number, effective
        ), errors

    if is_eager() and len(asked.y0):
        found = jax.tree.map(lambda *x: np.stack(x), *map(one, np.asarray(asked.y0)))
    else:
        found = _traced(one, asked.y0, engine)
    return found[0], found[1].max(0, initial=0), failing[0] if failing else None


def _traced(one: Callable[[Array], PyTree], y0: Array, engine: Engine) -> PyTree:
    """Call `one` at each start in a compiled loop, with one progress bar for all."""
    meter, engine.problem = engine.problem.plan.meter, engine.problem.silent()

    def advance(shown: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        return meter.step(shown, inputs[1]), one(inputs[0])

    progress = jnp.arange(1, len(y0) + 1) / max(len(y0), 1)
    shown, found = jax.lax.scan(advance, meter.init(), (y0, progress))
    meter.close(shown)
    return found
