"""Choosing the fixed steps of a question, by halving them along the same noise."""

import math
from collections.abc import Callable

import numpy as np

from .._base.inputs import is_traced, on_host, power_of_two
from .._base.internals import is_eager
from .._base.times import Clock
from .._base.transforms import compiled
from .._laws.base import AbstractLaw
from .._paths.step_error import TRUSTED_STEPS, step_errors
from .._polynomials.families import Numbers
from .._systems.tabulated import tabulation
from .engine import Engine, Solved, Task

MOST_STEPS = 2**16
"""Beyond this many, a question stops shortening steps that it chose itself."""

_FIRST_STEPS = 250


def with_first_steps(task: Task, count: int = _FIRST_STEPS) -> Task:
    """The task with `count` steps across its span, if it is an SDE without `dt`."""
    chosen = task.dt is not None or task.options.get("stepsize_controller") is not None
    if chosen or not task.system.stochastic or is_traced(task.clock):
        return task
    step, own = span_of(task.clock) / count, tabulation(task.system).longest_step
    if own is not None and not is_traced(own) and float(own) > 0:
        step = min(step, float(own))
    return task._replace(dt=step or 1.0)


def span_of(clock: Clock) -> float:
    return abs(float(np.asarray(clock.elapsed)[-1]))


def with_finite_paths(engine: Engine, law: AbstractLaw) -> Engine:
    """The engine with steps so short that a block of paths stays finite, if any are."""
    drawn = engine.draw(law, engine.task.draws, 0, min(engine.block, 1024))
    tried = engine
    while (schedule := tried.problem.plan.schedule) is not None:
        solved = tried.checked(tried.sample(law, drawn)[0], throw=False)
        if not solved.codes.any():
            return tried
        if schedule.total > MOST_STEPS // 4:
            break
        tried = tried.divided(4)
    return engine


def settle_steps(
    engine: Engine,
    law: AbstractLaw,
    gap: Callable[[Engine, Engine], float],
    room: float,
    given: bool,
) -> tuple[Engine, float]:
    """Steps whose error is within `room` if that can be afforded, and that error.

    `gap` measures how the answer differs between two engines. Euler's error is of first
    order, so it is twice the change from halving the steps. Steps that were `given`
    are only measured.
    """
    if engine.problem.plan.schedule is None:
        return engine, 0.0
    engine = engine if given else with_finite_paths(engine, law)
    while True:
        error, schedule = 2 * gap(engine, engine.halved()), engine.problem.plan.schedule
        assert schedule is not None
        most = MOST_STEPS // power_of_two(max(schedule.total, 1))
        if given or not room < error < math.inf or most < 2:
            return engine, error if error < math.inf else 0.0
        parts = min(power_of_two(error / room), most, 8)
        # A large error may not be of first order yet, so it is measured again.
        if not engine.divided(parts).affords(2**18):
            return engine, error
        engine = engine.divided(parts)
        if error < 0.2 and error / parts <= room:
            return engine, error / parts


def checked_steps(
    engine: Engine,
    starts: Numbers,
    scores: Numbers,
    streams: Numbers,
    in_place: bool = False,
) -> tuple[Solved, Numbers]:
    """Solve with no tolerance, and check the steps as `simulate` does.

    Default steps that prove unstable are shortened, for this engine's later paths too.
    """
    solve = engine.solve_in_place if in_place else engine.solve
    solved, plan = solve(starts, scores, streams), engine.problem.plan
    if engine.problem.noise is None:
        return solved, np.zeros(3, starts.dtype)
    few = starts[np.linspace(0, len(starts) - 1, 32).astype(int)]
    errors = on_host(_step_errors(engine.problem.silent(), few))
    if plan.default_dt and is_eager():
        doubtful = errors[0] > TRUSTED_STEPS or on_host(solved.codes).any()
        if doubtful and engine.stabilise(few):
            return checked_steps(engine, starts, scores, streams, in_place)
    return solved, errors


_step_errors = compiled(step_errors)
