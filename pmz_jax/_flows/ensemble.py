"""The ensemble flow: quasi-random nodes, carried by the full system."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._base.inputs import as_count, as_key, concrete
from .._base.limits import MAX_NODES, MAX_OUTPUT, check_size
from .._base.numerics.linalg import safe_divide
from .._base.results import RESULTS, as_result, raise_if_failed
from .._base.transforms import compiled, where_rows
from .._laws.base import AbstractLaw, Nodes, sobol_nodes
from .._laws.nodes import NodeRequest, Observe, tail_nodes
from .._paths.chunks import solve_paths
from .._paths.devices import Placement, auto_mesh, batch_placement, placement_of
from .._paths.explain import Explanation, first_starts
from .._paths.noise.kinds import NoiseSource
from .._paths.problem import Keep, Problem, whole_state
from .._paths.read import read_problem
from .._paths.step_error import StepErrors, step_errors, warn_of_step_errors
from .._systems.base import State, check_fits
from .base import fingerprint_of
from .method import AbstractMethod, Evolution
from .nodal import NodalFlow, sampling_error, stencil_size
from .observe import Observable, Observations, Observer, Rates
from .resolved import AbstractResolvedFlow, Record
from .timeline import Timeline


class Ensemble(AbstractMethod):
    """Carry scrambled Sobol nodes of the start with the full ODE or SDE.

    This takes any start and any noise. The flow's `error` is one over the root of the
    effective number of nodes, or the error of an SDE's default steps if larger. Nodes
    that diverge are counted in `flow.diverged` and reported in `flow.result`.

    Args:
        size: The number of nodes, best a power of two.
        tails: Spread weighted nodes out to this many standard deviations, for rare
            starts. `evolve` spreads them along up to 16 variables, and `reduce` along
            the resolved ones alone.
        sharding: A `jax.sharding.NamedSharding` whose first axis splits the nodes
            over devices. By default, that of an `Empirical` start's samples.
    """

    size: int = eqx.field(static=True)
    tails: float | None = eqx.field(static=True)
    sharding: NamedSharding | None = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        *,
        tails: float | None = None,
        sharding: NamedSharding | None = None,
    ):
        self.size = as_count("size", size)
        check_size("nodes", self.size, MAX_NODES, "Use a smaller `size`.")
        if tails is not None and not 1 <= tails <= 11:
            raise ValueError(
                f"`tails` must be between 1 and 11 standard deviations, but is {tails}."
            )
        self.tails = None if tails is None else float(tails)
        placement = placement_of(sharding)
        if sharding is not None and (
            placement is None or self.size % placement.devices
        ):
            raise ValueError(
                "`sharding` must be a `NamedSharding` that splits its first axis over "
                f"a number of devices that divides `size`, {size}; got {sharding}."
            )
        self.sharding = sharding

    @property
    def nodes(self) -> int:
        return self.size

    def evolve(self, evolution: Evolution) -> NodalFlow:
        system = evolution.system
        run = self._carry(evolution, evolution.law.dim, whole_state)
        return NodalFlow(
            system,
            run.record,
            states=run.kept,
            weights=run.weights,
            diverged=run.diverged,
            modelled=True,
            rough=system.stochastic,
        )

    def resolve(
        self, evolution: Evolution, observable: Observable
    ) -> AbstractResolvedFlow:
        """Keep only the resolved variables and their rates, and only at snapshots."""
        system, m = evolution.system, observable.size
        observer = Observer(observable, system, evolution.clock)
        # The variables, their drift and a triangle of their variance rate.
        width = 2 * m + m * (m + 1) // 2
        evolution = evolution.at_ends()
        keep = jax.tree_util.Partial(_rates_at, observer, evolution.timeline())
        run = self._carry(evolution, width, keep, observable)
        return _KeptRates(
            run.record,
            observable,
            stencil=stencil_size(system.stochastic),
            nodes=self.size,
            rates=run.kept,
            weights=run.weights,
            observer=observer,
            dim=evolution.law.dim,
        )

    def _carry(
        self,
        evolution: Evolution,
        width: int,
        keep: Keep,
        observe: Observe | None = None,
    ) -> "_Run":
        """Solve from each node, keeping `width` numbers of it at each time."""
        law, timeline = evolution.law, evolution.timeline()
        node_key = noise_key = None
        if evolution.key is not None:
            node_key, noise_key = jr.split(as_key(evolution.key, "An ensemble"))
        problem = read_problem(
            evolution.system,
            timeline.clock.with_elapsed(timeline.grid),
            evolution.dt,
            evolution.throw,
            evolution.options,
            NoiseSource(noise_key),
            evolution.breaks,
        )
        placement = self._placement(law)
        nodes = self.size // (placement.devices if placement else 1)
        check_size(
            "numbers in the ensemble",
            nodes * max(width * len(timeline.grid), law.dim),
            MAX_OUTPUT,
            "Use fewer nodes, `ts` or `snapshots`, or `reduce`, which keeps no states.",
        )
        run = _run(self, problem, law, timeline, node_key, placement, keep, observe)
        warn_of_step_errors(run.step_errors, run.record.result, evolution.throw)
        count = concrete(run.diverged)
        context = f"{count} of {self.size} nodes failed. " if count else ""
        explain = Explanation(
            problem,
            lambda: first_starts(
                _starts(self, law, node_key, observe)[0], run.weights == 0
            ),
        )
        result = run.record.result
        return raise_if_failed(run, result, evolution.throw, context, explain=explain)

    def _placement(self, law: AbstractLaw) -> Placement | None:
        if self.sharding and (placement := placement_of(self.sharding)):
            return placement._replace(mesh=auto_mesh(self.sharding.mesh))
        placement = (
            batch_placement(atoms[0]) if (atoms := law.finite_support()) else None
        )
        return placement if placement and self.size % placement.devices == 0 else None


def _rates_at(
    observer: Observer, timeline: Timeline, elapsed: Array, x: State
) -> Rates:
    return observer(timeline.rate_time(elapsed), x)


class _KeptRates(AbstractResolvedFlow):
    """The rates at each node, as an ensemble found them on its way."""

    rates: Rates
    weights: Float[Array, " nodes"]
    observer: Observer
    dim: int = eqx.field(static=True)

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        return Observations(jax.tree.map(lambda x: x[row], self.rates), self.weights)

    def constant_noise(self) -> bool:
        return self.observer.constant_noise(self.dim)


class _Run(NamedTuple):
    """What was kept of an ensemble. Each leaf of `kept` starts `(grid, nodes)`."""

    record: Record
    kept: PyTree
    weights: Float[Array, " nodes"]
    diverged: Int[Array, ""]
    step_errors: StepErrors


@compiled
def _run(
    method: Ensemble,
    problem: Problem,
    law: AbstractLaw,
    timeline: Timeline,
    key: PRNGKeyArray | None,
    placement: Placement | None,
    keep: Keep,
    observe: Observe | None,
) -> _Run:
    """Solve from each node. Tails spread along `observe`, or the whole state."""
    check_fits(
        problem.system, problem.clock, law.dim, f"`law` has {law.dim} variables."
    )
    x0, weights = _starts(method, law, key, observe)
    kept, codes = solve_paths(problem, x0, keep, placement)
    ok = codes == 0
    # A failed node becomes a weightless copy of a good one, so that sums stay finite.
    kept = jax.tree.map(lambda x: where_rows(ok, x, x[jnp.argmax(ok)]), kept)
    kept = jax.tree.map(lambda x: jnp.moveaxis(x, 1, 0), kept)
    weights = jnp.where(ok, weights, 0)
    weights = safe_divide(weights, weights.sum())
    steps = step_errors(problem, x0)
    error = jnp.maximum(sampling_error(weights), steps.max())
    ends = jax.tree.map(lambda x: (x[0], x[-1]), kept)
    result: RESULTS = as_result(codes.max())
    record = Record(timeline, error, result, fingerprint_of((ends, timeline.grid)))
    return _Run(record, kept, weights, jnp.sum(~ok, dtype=jnp.int32), steps)


@compiled
def _starts(
    method: Ensemble,
    law: AbstractLaw,
    key: PRNGKeyArray | None,
    observe: Observe | None,
) -> Nodes:
    if method.tails is None or not law.scores or law.finite_support():
        return sobol_nodes(law, method.size, key)
    return tail_nodes(law, method.size, method.tails, key, observe or (lambda x: x))
