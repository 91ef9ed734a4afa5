"""The ensemble flow: quasi-random nodes, carried by the full system."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._base.inputs import as_count
from .._base.limits import MAX_NODES, check_size
from .._base.linalg import safe_divide
from .._base.results import RESULTS, as_result
from .._base.transforms import compiled, where_rows
from .._laws.base import AbstractLaw
from .._laws.discrete import Empirical
from .._laws.nodes import Observe, tail_nodes
from .._paths.batch import Problem
from .._paths.devices import Placement, auto_mesh, batch_placement, placement_of
from .._paths.march import Keep
from .._paths.pilot import pilot_error
from .._systems import check_fits
from .base import Record, fingerprint_of
from .nodal import sampling_error
from .timeline import Timeline


class Ensemble(eqx.Module):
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
    sharding: Any = eqx.field(static=True)

    def __init__(self, size: int, *, tails: float | None = None, sharding: Any = None):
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

    def _placement(self, law: AbstractLaw) -> Placement | None:
        if (placement := placement_of(self.sharding)) is not None:
            return placement._replace(mesh=auto_mesh(placement.mesh))
        placement = batch_placement(law.samples) if isinstance(law, Empirical) else None
        return placement if placement and self.size % placement.devices == 0 else None


class Carried(NamedTuple):
    """What was kept of an ensemble. Each leaf of `kept` starts `(grid, nodes)`."""

    record: Record
    kept: PyTree
    weights: Float[Array, " nodes"]
    diverged: Int[Array, ""]
    step_error: Float[Array, ""]


@compiled
def carry(
    method: Ensemble,
    problem: Problem,
    law: AbstractLaw,
    timeline: Timeline,
    key: PRNGKeyArray | None,
    placement: Placement | None,
    keep: Keep | None = None,
    observe: Observe | None = None,
) -> Carried:
    """Solve from each node. Tails spread along `observe`, or the whole state."""
    check_fits(
        problem.system, problem.clock, law.dim, f"`law` has {law.dim} variables."
    )
    if method.tails is None or not law.scores or isinstance(law, Empirical):
        x0, weights = law._nodes(method.size, key)
    else:
        x0, weights = tail_nodes(
            law, method.size, method.tails, key, observe or (lambda x: x)
        )
    kept, codes = problem.paths(x0, keep, placement)
    ok = codes == 0
    # A failed node becomes a weightless copy of a good one, so that sums stay finite.
    kept = jax.tree.map(lambda x: where_rows(ok, x, x[jnp.argmax(ok)]), kept)
    kept = jax.tree.map(lambda x: jnp.moveaxis(x, 1, 0), kept)
    weights = jnp.where(ok, weights, 0)
    weights = safe_divide(weights, weights.sum())
    steps = pilot_error(problem, x0)
    error = jnp.maximum(sampling_error(weights), steps)
    ends = jax.tree.map(lambda x: (x[0], x[-1]), kept)
    result: RESULTS = as_result(codes.max())
    record = Record(timeline, error, result, fingerprint_of((ends, timeline.grid)))
    return Carried(record, kept, weights, jnp.sum(~ok, dtype=jnp.int32), steps)
