"""The paths of a surrogate whose variable keeps its rank, which need no steps."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.inputs import Numbers, array_module
from .._core.results import RESULTS, Codes, code_if
from .._core.times import Clock
from .._core.transforms import cast
from .._solve.noise.kinds import Ids
from .._solve.planning.plan import Plan
from .._solve.problem import AbstractIntegrator, Keep, Problem, Solved, Starts
from .fitted import Closure


class QuantileLookUp(AbstractIntegrator):
    """Reads each path off the tables of quantiles of its system's `closure`."""

    looks_up: ClassVar[bool] = True
    repays_optimising: ClassVar[bool] = False

    def serves(self, plan: Plan) -> bool:
        return plan.controller is None and plan.schedule is None

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        ys = _paths(problem.system, problem.clock, y0)
        kept = jax.vmap(jax.vmap(keep), (None, 0))(problem.clock.elapsed, ys)
        return kept, code_if(~jnp.isfinite(ys).all((1, 2)), RESULTS.diverged)

    def solve_on_host(self, problem: Problem, y0: Numbers) -> Solved | None:
        # Doses, and the account of a failure, are left to `Problem.solve`.
        if y0.shape[1] != 1 or problem.plan.stops.doses is not None:
            return None
        system, clock, starts = jax.device_get((problem.system, problem.clock, y0))
        with np.errstate(all="ignore"):
            ys = _paths(system, clock, starts)
            strays = system.find_strays(clock, starts, ys[:, 0], ys[:, -1])
        if not np.isfinite(ys).all() or system.state_scope().status(clock):
            return None
        return Solved(ys, np.zeros(len(ys), np.int32), strays)


def _paths(system: PyTree, clock: Clock, y0: Starts) -> Float[Array, "batch times 1"]:
    closure: Closure = system.closure
    ranks = closure.basis.quantile_map()
    tables = cast(closure.tables_at(clock.origin, clock.elapsed), y0.dtype)
    assert ranks is not None
    ys = ranks.transport(y0[:, 0], jax.tree.map(lambda x: x[0], tables), tables)
    return array_module(ys).where(clock.elapsed == 0, y0, ys)[..., None]
