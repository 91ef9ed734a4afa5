"""Evolving the law of the full state."""

from typing import Any, NamedTuple, TypeVar, Unpack

import jax
import jax.random as jr
from jaxtyping import PRNGKeyArray

from .._base.clock import read_times
from .._base.inputs import Data, as_key, check_type, concrete
from .._base.limits import MAX_OUTPUT, check_size
from .._base.results import RESULTS, raise_if_failed, warn_if_above
from .._laws.base import AbstractLaw, check_law
from .._laws.chaos import freeze_germs
from .._laws.discrete import Mixture
from .._laws.nodes import Observe
from .._paths.batch import Problem
from .._paths.march import Keep
from .._paths.options import SolverOptions, read_options, read_problem
from .._paths.pilot import warn_of_long_steps
from .._paths.plan import make_plan
from .._systems import AbstractSystem, check_system
from . import galerkin
from .base import AbstractStoredFlow
from .ensemble import Carried, Ensemble, carry
from .galerkin import Galerkin, GalerkinFlow, check_galerkin, evolve_galerkin
from .nodal import NodalFlow
from .timeline import Timeline, read_timeline

T = TypeVar("T")
DEFAULT_METHOD = Galerkin(3)


def evolve(
    system: AbstractSystem,
    law: AbstractLaw,
    ts: Data,
    *,
    method: Galerkin | Ensemble = DEFAULT_METHOD,
    snapshots: Data = None,
    dt: Data = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    **options: Unpack[SolverOptions],
) -> AbstractStoredFlow:
    """Evolve the law of the full state: the offline step, done once.

    Args:
        system: The full `ODE` or `SDE`.
        law: The law of the state at `ts[0]`.
        ts: Where `mean`, `cov` and `expect` report. Only its ends affect accuracy.
        method: A `Galerkin` or an `Ensemble`.
        snapshots: Where closures are fitted: a count of even times, or the times. By
            default 108: a hundred even intervals, refined at the start.
        dt: As for `simulate`. Steps land on the snapshots too.
        key: Scrambles the nodes of an ensemble, and drives them under an SDE. A
            Galerkin flow needs none.
        throw: Whether a failure raises, or is left in the flow's `result`.
        **options: See `SolverOptions`.

    Returns:
        A flow: see `AbstractFlow`.

    Example:
        ```python
        flow = pmz.evolve(pmz.ODE(lambda t, x, args: -x), pmz.Normal(1, 4), [0, 1])
        assert jnp.allclose(flow.std()[-1], 2 / jnp.e, rtol=1e-4)
        ```
    """
    task = read_task(system, law, ts, method, snapshots, dt, key, throw, options)
    if isinstance(method, Galerkin):
        return _galerkin(method, task)
    carried = task.run(method, law.dim)
    record, states, weights, diverged, _ = carried
    flow = NodalFlow(
        system, record, states, weights, diverged, "system", system.stochastic
    )
    return announce(flow, carried, throw)


class Task(NamedTuple):
    """The arguments of `evolve`, checked. The problem's clock is the whole grid."""

    problem: Problem
    law: AbstractLaw
    timeline: Timeline
    key: PRNGKeyArray | None

    def run(
        self,
        method: Ensemble,
        width: int,
        keep: Keep | None = None,
        observe: Observe | None = None,
    ) -> Carried:
        """Carry an ensemble, keeping `width` numbers of each node at each time."""
        placement = method._placement(self.law)
        nodes = method.size // (placement.devices if placement else 1)
        check_size(
            "numbers in the ensemble",
            nodes * max(width * len(self.timeline.grid), self.law.dim),
            MAX_OUTPUT,
            "Use fewer nodes, `ts` or `snapshots`, or `reduce`, which keeps no states.",
        )
        return carry(method, *self, placement, keep, observe)


def read_task(
    system: AbstractSystem,
    law: AbstractLaw,
    ts: Data,
    method: Any,
    snapshots: Data,
    dt: Data,
    key: Any,
    throw: bool,
    options: SolverOptions,
    report: bool = True,
) -> Task:
    """Without `report`, only the ends of `ts` are kept."""
    check_system(system)
    check_law("law", law)
    example = "`Galerkin(degree)` or `Ensemble(size)`"
    check_type("method", method, Galerkin | Ensemble, example)
    clock = read_times(ts, law.dtype, sde=system.stochastic)
    if not report:
        with jax.ensure_compile_time_eval():
            clock = clock.with_elapsed(clock.elapsed[:: max(len(clock.ts) - 1, 1)])
    timeline = read_timeline(clock, snapshots)
    grid = clock.with_elapsed(timeline.grid)
    if isinstance(method, Ensemble):
        node_key = noise_key = None
        if key is not None:
            node_key, noise_key = jr.split(as_key(key, "An ensemble"))
        problem = read_problem(system, grid, dt, throw, options, noise_key)
        return Task(problem, law, timeline, node_key)
    system._check_times(grid)
    plan = make_plan(
        grid,
        stochastic=False,
        dt=dt,
        adaptive_max_steps=galerkin.MAX_STEPS,
        **read_options(options),
    )
    return Task(Problem(system, grid, plan, None, bool(throw)), law, timeline, None)


def announce(out: T, carried: Carried, throw: bool) -> T:
    """Return `out`, after any warning or error about the ensemble behind it."""
    result = carried.record.result
    warn_of_long_steps(carried.step_error, result)
    count = concrete(carried.diverged)
    context = f"{count} of {len(carried.weights)} nodes failed. " if count else ""
    return raise_if_failed(out, result, throw, context)


def _galerkin(method: Galerkin, task: Task) -> GalerkinFlow:
    problem, law, timeline, _ = task
    check_galerkin(method, problem.system, law, timeline)
    (weights, parts, record), bounded = evolve_galerkin(method, problem, law, timeline)
    mixture = len(parts) > 1 or isinstance(law, Mixture)
    flow = GalerkinFlow(problem.system, record, weights, freeze_germs(parts), mixture)
    result: RESULTS = record.result
    cause = (
        "The Galerkin flow is probably inaccurate: its `error`, the part of the start "
        "and the drift that the expansion misses, is {error} standard deviations. "
        "Raise the degree, or use `method=Ensemble(size)`."
    )
    if (known := concrete(bounded)) is not None and known > galerkin.TRUSTED:
        cause = (
            "The Galerkin flow is probably inaccurate in its tails (`error` is "
            "{error}): noise spreads the law without bound, but an expansion in a "
            "bounded germ keeps a bounded support. Use `method=Ensemble(size)`."
        )
    warn_if_above(record.error, galerkin.TRUSTED, result, cause)
    return raise_if_failed(flow, result, problem.throw)
