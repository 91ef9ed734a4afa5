"""Paths that a system can give without steps."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._base.results import RESULTS, Codes, code_if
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
