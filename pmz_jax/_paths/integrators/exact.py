"""Paths that a system can give without steps."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..._base.results import RESULTS, Codes, code_if
from ..._base.times import Clock
from ..._polynomials.families import Numbers
from ..._systems.base import AbstractSystem
from ..._systems.tabulated import tabulation
from ..noise.kinds import Ids
from ..problem import AbstractIntegrator, Keep, Problem, Starts


class ExactPaths(AbstractIntegrator):
    looks_up: ClassVar[bool] = True

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        ys = tabulation(problem.system).exact_paths(problem.clock, y0)
        kept = jax.vmap(jax.vmap(keep), (None, 0))(problem.clock.elapsed, ys)
        return kept, code_if(~jnp.isfinite(ys).all((1, 2)), RESULTS.diverged)


def looked_up(
    system: AbstractSystem, clock: Clock, y0: Numbers
) -> Float[np.ndarray, "batch times state"] | None:
    """A system's exact paths for concrete input, in NumPy, which compiles nothing.

    `None` if there are none, or if they need what only `Problem.solve` does: a jump of
    the state, or the account of a failure.
    """
    tables = tabulation(system)
    if not tables.has_exact_paths or system.doses_since(clock.origin) is not None:
        return None
    tables, clock, y0 = jax.device_get((tables, clock, y0))
    with np.errstate(all="ignore"):
        ys = np.asarray(tables.exact_paths(clock, y0))  # pyright: ignore[reportArgumentType]
    return ys if np.isfinite(ys).all() and not tables.status(clock) else None
