"""A solve from given starts, with every check that follows it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from .._base.inputs import Data, on_host
from .._base.results import RESULTS, code
from .._systems.tabulated import Strays
from .explain import first_starts
from .planning.plan import SolverOptions
from .problem import Problem, Starts
from .step_error import (
    TRUSTED_STEPS,
    StepErrors,
    warn_of_long_steps,
    warn_of_step_errors,
)
from .stiffness import is_stiff, stabilised, stiffer, watching
from .strays import warn_of_strays

T = TypeVar("T")


class Run(NamedTuple, Generic[T]):
    """The `answer` of a solve, and what its checks go by. `strays` are counts."""

    answer: T
    result: RESULTS
    errors: StepErrors
    strays: Strays | None = None


def run_checked(
    solve: Callable[[Problem], Run[T]],
    problem: Problem,
    starts: Starts,
    dt: Data | None,
    options: SolverOptions,
) -> tuple[T, Problem]:
    """The answer of `solve`, and the problem that gave it. Doubts become warnings.

    A stiff model is solved again, by another solver or with shorter steps. `dt` and
    `options` are the user's, from which `problem` was read.
    """
    warn_of_long_steps(problem, dt)
    problem = watching(problem, options, starts.size)
    run = solve(problem)
    if not problem.traced:
        while is_stiff(code(run.result)):
            problem = stiffer(problem, starts.shape[1])
            run = solve(problem)
        doubtful = problem.plan.default_dt and (
            on_host(code(run.result)).any() or on_host(run.errors)[0] > TRUSTED_STEPS
        )
        if doubtful and (shorter := stabilised(problem, first_starts(starts)[0])):
            problem, run = shorter, solve(shorter)
    warn_of_step_errors(run.errors, run.result, problem.throw)
    if run.strays is not None:
        warn_of_strays(run.strays, len(starts))
    return run.answer, problem
