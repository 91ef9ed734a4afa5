"""The ensemble flow: quasi-random nodes, carried by the full system."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._base.inputs import (
    Data,
    as_array,
    as_count,
    concrete,
    namespace,
    on_device,
    power_of_two,
)
from .._base.internals import is_eager
from .._base.limits import MAX_NODES, MAX_OUTPUT, check_size
from .._base.numerics.linalg import ratio
from .._base.results import as_result, raise_if_failed
from .._base.transforms import compiled
from .._engine.draws import Drawn
from .._engine.engine import Engine
from .._engine.steps import checked_steps
from .._laws.base import AbstractLaw, Nodes, sobol_nodes
from .._laws.nodes import NodeRequest, Observe, tail_nodes
from .._paths.devices import (
    Placement,
    batch_placement,
    placement_of,
    read_sharding,
)
from .._paths.explain import Explanation, first_starts
from .._paths.problem import Keep, whole_state
from .._paths.step_error import warn_of_step_errors
from .._polynomials.families import Numbers
from .._systems.base import State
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
        directions: Orthonormal rows in the normal scores of the start. The nodes then
            vary only along these, as for the principal components of a field.
    """

    size: int = eqx.field(static=True)
    tails: float | None = eqx.field(static=True)
    sharding: NamedSharding | None = eqx.field(static=True)
    directions: Float[Array, "directions scores"] | None

    def __init__(
        self,
        size: int,
        *,
        tails: float | None = None,
        sharding: NamedSharding | None = None,
        directions: Data | None = None,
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
        self.directions = (
            None if directions is None else as_array("directions", directions)
        )

    @property
    def nodes(self) -> int:
        return self.size

    def evolve(self, evolution: Evolution) -> NodalFlow:
        system = evolution.system
        run = self._carry(evolution, evolution.law.dim, whole_state)
        return NodalFlow(
            system,
            run.record,
            states=jnp.asarray(run.kept),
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
        # A node keeps its variables, their drift and a triangle of their variance rate.
        width = 2 * m + m * (m + 1) // 2
        evolution = evolution.at_ends()
        keep = rates_keeper(evolution, observable)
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
        """Solve from each node, keeping `width` numbers of it at each time.

        Nodes that are sharded stay on their devices.
        """
        law, timeline = evolution.law, evolution.timeline()
        task = evolution.task(timeline.clock.with_elapsed(timeline.grid))
        engine = Engine.of(task, keep, block=power_of_two(self.size))
        if in_place := (placement := self._placement(law)) is not None:
            engine.placement = placement
        nodes = self.size // (placement.devices if placement else 1)
        check_size(
            "numbers in the ensemble",
            nodes * max(width * len(timeline.grid), law.dim),
            MAX_OUTPUT,
            "Use fewer nodes, `ts` or `snapshots`, or `reduce`, which keeps no states.",
        )
        x0, weights, drawn = self._nodes(engine, law, evolution.key, observe)
        solved, steps = checked_steps(engine, x0, *drawn[:2], in_place)
        finish = _finish_on_devices if in_place or not is_eager() else _finish
        run = finish(solved.kept, solved.codes, weights, steps, timeline)
        warn_of_step_errors(steps, run.record.result, evolution.throw)
        count = concrete(run.diverged)
        context = f"{count} of {self.size} nodes failed. " if count else ""
        explain = Explanation(
            engine.problem, lambda: first_starts(jnp.asarray(x0), run.weights == 0)
        )
        result = run.record.result
        return raise_if_failed(run, result, evolution.throw, context, explain=explain)

    def _nodes(
        self,
        engine: Engine,
        law: AbstractLaw,
        key: PRNGKeyArray | None,
        observe: Observe | None,
    ) -> tuple[Numbers, Numbers, Drawn]:
        """The starts, their weights, and the draws for their noise."""
        draws = engine.task.draws
        if (rows := self.directions) is not None:
            if rows.shape[1:] != (law.scores,) or self.tails is not None:
                raise ValueError(
                    f"`directions` must have shape `(k, {law.scores})` for this law, "
                    f"and cannot go with `tails`, but has shape {rows.shape}."
                )
            count, xp = len(rows), namespace(rows, draws.seed)
            drawn = draws.take(0, self.size, count + engine.noise_scores, law.dtype)
            scores = drawn.scores[:, :count] @ xp.asarray(rows, law.dtype)
            noise = drawn._replace(scores=drawn.scores[:, count:])
            return *engine.starts(law, scores), noise
        if law.finite_support() is None and (self.tails is None or not law.scores):
            drawn = engine.draw(law, draws, 0, self.size)
            x0, weights = engine.starts(law, drawn.scores[:, : law.scores])
            return x0, weights, drawn._replace(scores=drawn.scores[:, law.scores :])
        drawn = draws.take(0, self.size, engine.noise_scores, law.dtype)
        return *_placed_nodes(self, law, key, observe), drawn

    def _placement(self, law: AbstractLaw) -> Placement | None:
        if self.sharding:
            return read_sharding(self.sharding)
        placement = (
            batch_placement(atoms[0]) if (atoms := law.finite_support()) else None
        )
        return placement if placement and self.size % placement.devices == 0 else None


def rates_keeper(evolution: Evolution, observable: Observable) -> Keep:
    """A function that reports a path's `Rates`, or as much as the closure needs."""
    if not evolution.rates:
        return jax.tree_util.Partial(_values_at, observable)
    evolution = evolution.at_ends()
    observer = Observer(observable, evolution.system, evolution.clock)
    return jax.tree_util.Partial(_rates_at, observer, evolution.timeline())


def _values_at(observable: Observable, elapsed: Array, x: State) -> Rates:
    y = observable(x)
    return Rates(y, y[:0], None)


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
        rates = jax.tree.map(lambda x: jnp.asarray(x)[row], self.rates)
        return Observations(rates, self.weights)

    def values(self) -> tuple[np.ndarray, np.ndarray] | None:
        if not isinstance(self.rates.y, np.ndarray):
            return None
        rows = np.asarray(self.record.timeline.snapshot_rows)
        ys = np.moveaxis(np.asarray(self.rates.y), 0, 1)
        return ys if len(rows) == ys.shape[1] else ys[:, rows], np.asarray(self.weights)

    def constant_noise(self) -> bool:
        return self.observer.constant_noise(self.dim)


class _Run(NamedTuple):
    """What was kept of an ensemble. Each leaf of `kept` starts `(grid, nodes)`."""

    record: Record
    kept: PyTree
    weights: Float[Array, " nodes"]
    diverged: Int[Array, ""]


def _finish(
    kept: PyTree, codes: Numbers, weights: Numbers, steps: Numbers, timeline: Timeline
) -> _Run:
    xp, ok, dtype = namespace(kept, codes), codes == 0, timeline.grid.dtype

    def turned(x: Numbers) -> Numbers:
        # A failed node becomes a weightless copy of a good one, so sums stay finite.
        if xp is jnp or not ok.all():
            x = xp.where(ok.reshape(-1, *[1] * (x.ndim - 1)), x, x[xp.argmax(ok)])
        return xp.moveaxis(x, 1, 0)

    kept, weights = jax.tree.map(turned, kept), xp.where(ok, weights, 0)
    weights = ratio(weights, weights.sum())
    error = on_device(xp.maximum(sampling_error(weights), steps.max()), dtype)
    ends = jax.tree.map(lambda x: (x[0], x[-1]), kept)
    fingerprint = fingerprint_of((ends, timeline.grid))
    record = Record(timeline, error, as_result(codes.max()), fingerprint)
    return _Run(
        record, kept, on_device(weights, dtype), on_device((~ok).sum(), "int32")
    )


_finish_on_devices = compiled(_finish)


@compiled
def _placed_nodes(
    method: Ensemble,
    law: AbstractLaw,
    key: PRNGKeyArray | None,
    observe: Observe | None,
) -> Nodes:
    """Every atom of a discrete law, or nodes that reach into the `tails`."""
    if method.tails is None or not law.scores or law.finite_support():
        return sobol_nodes(law, method.size, key)
    return tail_nodes(law, method.size, method.tails, key, observe or (lambda x: x))
