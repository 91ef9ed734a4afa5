"""How likely an extreme event is."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Unpack

import equinox as eqx
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._base.inputs import Data, as_array, as_key, check_tolerance, on_device
from ..._base.internals import is_eager
from ..._base.printing import numbers, outcome, summary
from ..._base.results import RESULTS, as_result, raise_if_failed, succeeded, warn
from ..._base.transforms import compiled_plainly, numpy_promotion
from ..._engine.budget import MAX_WORK, path_cost
from ..._engine.engine import Engine, Task
from ..._flows.model import read_model, read_task
from ..._flows.observe import Observable, read_observable
from ..._laws.base import AbstractLaw
from ..._laws.conversion.convert import Law
from ..._paths.explain import Explanation
from ..._paths.planning.plan import SolverOptions, is_explicit
from ..._paths.problem import Problem, whole_state
from ..._paths.simulate import Paths
from ..._systems.base import AbstractSystem
from ..._systems.tabulated import tabulation
from .event import Event
from .importance import Estimated
from .strategy import DEGENERATE, Answer, Strategy, enumerate_atoms, step_shift

_MAX_SOLVES = 4_000_000
_SHOWN = 16


class Probability(eqx.Module):
    """What `probability` returns.

    Attributes:
        threshold: The thresholds.
        value: The probability of exceeding each.
        stderr: Its standard error, which leaves out the error of the steps. Where no
            path reached the event, `value` is zero and twice this is an upper bound.
        solves: The paths of the full model that were used, tuning included. A gradient
            in over 15 normals counts as four.
        paths: A small sample of how the event happens, for the highest threshold that
            was reached.
        step_error: For the default steps of an SDE, the share by which very short ones
            would change `value`, as far as that shows above sampling error. Otherwise
            zero.
        largest_weight: The share of `value` that its heaviest path carries. Above 0.05
            the weights have degenerated, and it warns.
        diverged: How many paths failed. They count as part of the event.
        result: A member of `RESULTS`. It is a failure if the paths that failed make up
            over a thousandth of a `value`.
    """

    threshold: Float[Array, "*thresholds"]
    value: Float[Array, "*thresholds"]
    stderr: Float[Array, "*thresholds"]
    solves: Int[Array, ""]
    paths: Paths
    step_error: Float[Array, ""]
    largest_weight: Float[Array, "*thresholds"]
    diverged: Int[Array, ""]
    result: RESULTS

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            return f"Probability of exceeding {numbers(self.threshold)}", {
                "value": numbers(self.value),
                "stderr": numbers(self.stderr),
                "solves": f"{int(self.solves):,} ({int(self.diverged):,} failed)",
                "result": outcome(self.result),
            }

        return summary(self, describe)


def probability(
    system: AbstractSystem,
    law: Law,
    f: int | str | Callable[..., Data],
    threshold: Data,
    ts: Data,
    *,
    key: PRNGKeyArray,
    ever: bool = False,
    rtol: float = 0.05,
    dt: Data | None = None,
    max_solves: int | None = None,
    throw: bool = True,
    sharding: NamedSharding | None = None,
    **options: Unpack[SolverOptions],
) -> Probability:
    """`P(f(X) > threshold)` in the full model, however rare.

    A common event is sampled plainly. For a rare one, gradients find the most likely
    ways for it to happen, and fresh paths are drawn around those and weighted. If that
    fails, as without a useful gradient, subset simulation takes over. Each estimate is
    unbiased for the steps that were taken. The call needs concrete input.

    Args:
        system: The full `ODE` or `SDE`. An SDE takes fixed steps of `diffrax.Euler()`.
        law: The law of the start, or anything that `as_law` takes.
        f: A scalar function of the state, or an index or a name.
        threshold: One threshold, or several for a tail curve.
        ts: The event is at the last. `paths` are reported at all of them.
        key: Draws the paths.
        ever: Whether the event may be at the start or after any step. Within adaptive
            steps it is found on their interpolant. A `solver` or a controller of
            diffrax's own is watched at some 750 times, closest near the start.
        rtol: It stops when `stderr` is this share of `value`.
        dt: As for `simulate`. It warns if the default steps of an SDE would move the
            answer by more than `rtol`.
        max_solves: The budget, at which it stops with a warning. By default four
            million, and less for a large model, so as to end within minutes.
        throw: Whether failed paths raise, or are left in `result`.
        sharding: Spreads the paths over the devices of a mesh.
        **options: See `SolverOptions`.

    Returns:
        A `Probability`.

    Example:
        ```python
        decay, law = pmz.ODE(lambda t, x, args: -x), pmz.Normal(0, 1)
        found = pmz.probability(decay, law, 0, 6 / jnp.e, [0, 1], key=jr.key(0))
        assert abs(found.value - 9.866e-10) < 3 * found.stderr
        ```
    """
    system, law, naming = model = read_model(system, law)
    check_tolerance(rtol, "rtol")
    if not is_eager():
        raise TypeError(
            "`probability` chooses its paths as it goes, so it needs concrete input. "
            "Call it outside `jit`, `vmap` and `grad`."
        )
    observable = read_observable(f, law.dim, law.dtype, "f", naming)
    if observable.size != 1:
        raise ValueError(
            f"`f` must be a scalar, but has {observable.size} entries. For an event in "
            "any of them, use their maximum."
        )
    levels = as_array("threshold", threshold, law.dtype)
    if not levels.size:
        raise ValueError("`threshold` is empty, but must hold at least one level.")
    task = read_task(
        model,
        ts,
        dt=dt,
        key=as_key(key, "`probability`"),
        throw=throw,
        sharding=sharding,
        options=options,
        max_solves=_MAX_SOLVES if max_solves is None else max_solves,
    )
    problem = Engine.of(task, whole_state).problem
    plan, budget = problem.plan, task.budget
    if system.stochastic and not (
        plan.schedule and is_explicit(plan.solver, stochastic=True)
    ):
        raise ValueError(
            "`probability` weights the Euler steps of an SDE. Leave out `solver` and "
            "`stepsize_controller`, and set their length by `dt`."
        )
    if tabulation(system).has_domain or not plan.default_max_steps:
        raise_if_failed(None, as_result(_status(problem)), True)
    if max_solves is None:
        budget.most = min(
            _MAX_SOLVES, max(MAX_WORK // path_cost(plan, law.dim), 50_000)
        )
    with budget:
        found, notes = _solve(task, law, observable, levels, bool(ever), rtol)
    found = dataclasses.replace(
        found, paths=dataclasses.replace(found.paths, labels=naming.labels)
    )
    if not throw or succeeded(found.result):
        _warn(found, notes, rtol, exhausted=budget.solves > budget.most / 2)
    context = f"{int(found.diverged)} paths failed, and may be part of the event. "
    return raise_if_failed(
        found, found.result, throw, context, explain=Explanation(problem)
    )


_status = compiled_plainly(Problem.status)


@numpy_promotion
def _solve(
    task: Task,
    law: AbstractLaw,
    f: Observable,
    levels: Array,
    ever: bool,
    rtol: float,
) -> tuple[Probability, list[str]]:
    """The probability for each of `levels`, and notes on those that were not reached.

    Each component of a mixture is treated apart, since no search leads from one to
    another.
    """
    thresholds, places = np.unique(np.asarray(levels, float), return_inverse=True)
    shares, parts = law.mixture_parts()
    shares = np.asarray(shares, float)
    order = [k for k in np.argsort(-shares) if shares[k] > 0]
    events = {
        k: Event(task._replace(draws=task.draws.scramble(k)), parts[k], f, ever)
        for k in order
    }
    strategies = {k: Strategy(events[k], rtol) for k in order}
    totals, notes, shown = [], [], None
    for level in thresholds[::-1]:
        answers: dict[int, Answer] = {}
        for k in order:
            so_far = sum(shares[j] * a.found.value for j, a in answers.items())
            slack = 0.3 * rtol * so_far / (shares[k] * len(order) ** 0.5)
            exact = parts[k].finite_support() and not task.system.stochastic
            answers[k] = (
                enumerate_atoms(events[k], level)
                if exact
                else strategies[k].answer(level, slack)
            )
        totals.append(
            total := _combined([(shares[k], a.found) for k, a in answers.items()])
        )
        if total.value == 0:
            notes.append(_unreached(level, total, answers.values(), parts))
        elif shown is None:
            k = max(answers, key=lambda k: shares[k] * answers[k].found.value)
            shown = (events[k], answers[k], level)
    event, step_error, hits = events[order[0]], 0.0, np.zeros((0, 0))
    if shown is not None:
        event, hits = shown[0], shown[1].hits
        if event.default_dt and event.allows(2 * event.chunk):
            step_error = step_shift(*shown)
    value, stderr, largest, lost, failures, codes = np.array(totals[::-1]).T
    failed = np.any(lost > 1e-3 * value)

    def shaped(column: ArrayLike) -> Array:
        return on_device(np.asarray(column)[places].reshape(levels.shape), levels.dtype)

    room = max(int(task.budget.most) - task.budget.solves, 0)
    paths = event.paths(hits[: min(_SHOWN, room)])
    return Probability(
        threshold=levels,
        value=shaped(value),
        stderr=shaped(stderr),
        solves=on_device(task.budget.solves, np.int32),
        paths=paths,
        step_error=on_device(step_error, levels.dtype),
        largest_weight=shaped(largest),
        diverged=on_device(failures.max(), np.int32),
        result=as_result(int(codes.max() * failed)),
    ), notes


def _combined(parts: list[tuple[float, Estimated]]) -> Estimated:
    value = sum(share * part.value for share, part in parts)
    heaviest = max(share * part.value * part.largest for share, part in parts)
    return Estimated(
        value,
        math.hypot(*(share * part.stderr for share, part in parts)),
        heaviest / value if value else 0.0,
        sum(share * part.failed for share, part in parts),
        sum(part.failures for _, part in parts),
        max(part.code for _, part in parts),
    )


def _unreached(
    level: float,
    total: Estimated,
    answers: Iterable[Answer],
    parts: Sequence[AbstractLaw],
) -> str:
    highest = max(
        (a.unreached for a in answers if a.unreached is not None), default=-math.inf
    )
    seen = f"No path exceeded {level:g}: the highest value seen was {highest:.4g}."
    if any(part.finite_support() for part in parts):
        raise ValueError(
            f"{seen} The tail of an `Empirical` start ends at its samples, so it "
            "cannot be reached. Describe the start by a law with a tail, such as a "
            "`Normal`."
        )
    return (
        f"{seen} The event is impossible, or its probability is below about "
        f"{2 * total.stderr:.1g}. If `f` is flat, give one that rises towards the "
        "event."
    )


def _warn(found: Probability, notes: list[str], rtol: float, exhausted: bool) -> None:
    value, stderr = np.ravel(found.value), np.ravel(found.stderr)
    if notes and exhausted:
        notes.append("The budget ran out, so that bound is loose: raise `max_solves`.")
    worst = np.max(stderr[value > 0] / value[value > 0], initial=0)
    if np.max(np.asarray(found.largest_weight)) > DEGENERATE:
        notes.append(
            "The weights have degenerated: one path carries much of the probability, "
            "so `stderr` may be far too small. Raise `max_solves`."
        )
    elif worst > 1.01 * rtol:
        notes.append(
            f"The relative error is {worst:.2g} after {int(found.solves):,} solves, "
            "above `rtol`. Raise `max_solves`; or, for an `Empirical` start, give "
            "more samples."
        )
    if float(found.step_error) > rtol:
        notes.append(
            f"The default steps move this probability by about {found.step_error:.0%}, "
            "which `stderr` leaves out. Pass a smaller `dt`."
        )
    if notes:
        warn(" ".join(notes))
