"""Adjustments that some diffrax solvers need here."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, PyTree

from ..._compat.libraries import RoundOffChord, with_stage_loop


def with_tolerances(
    solver: diffrax.AbstractSolver, rtol: float, atol: float
) -> diffrax.AbstractSolver:
    """Give these tolerances to an implicit solver that has none of its own."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = with_tolerances(solver.solver, rtol, atol)
        unchanged = inner is solver.solver
        return solver if unchanged else eqx.tree_at(lambda s: s.solver, solver, inner)
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    if eqx.is_array_like(solver.root_finder.rtol):
        return solver
    if type(finder := solver.root_finder) is diffrax.VeryChord:
        finder = RoundOffChord(
            rtol, atol, optimistix.max_norm, finder.kappa, finder.linear_solver
        )
        return eqx.tree_at(lambda s: s.root_finder, solver, finder)
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, atol, optimistix.max_norm),
    )


class StepAware(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Hands the middle of each step to the terms, as their `args`.

    A stage of `Kvaerno5` lies beyond the end of its step, so its time alone does not
    say on which side of a jump it belongs. A step that follows a jump begins with the
    `dose`, if there is one.
    """

    solver: Any
    dose: Callable[[Array, Array], Array] | None

    @classmethod
    def of(
        cls,
        solver: diffrax.AbstractSolver,
        adjoint: diffrax.AbstractAdjoint,
        dose: Callable[[Array, Array], Array] | None,
    ) -> diffrax.AbstractSolver:
        return cls(with_stage_loop(solver, adjoint), dose)

    term_structure = property(lambda self: self.solver.term_structure)  # pyright: ignore
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)  # pyright: ignore
    root_finder = property(lambda self: self.solver.root_finder)
    scan_kind = property(lambda self: getattr(self.solver, "scan_kind", None))

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> float | None:
        return self.solver.error_order(terms)

    def init(
        self, terms: PyTree, t0: Array, t1: Array, y0: Array, args: None
    ) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, None)

    def strong_order(self, terms: PyTree) -> float | None:
        return self.solver.strong_order(terms)

    def step(
        self,
        terms: PyTree,
        t0: Array,
        t1: Array,
        y0: Array,
        args: None,
        state: PyTree,
        made_jump: Array,
    ) -> PyTree:
        if self.dose is not None:
            y0 = jnp.where(made_jump, self.dose(t0, y0), y0)
        middle = jax.lax.stop_gradient((t0 + t1) / 2)
        return self.solver.step(terms, t0, t1, y0, middle, state, made_jump)

    def func(self, terms: PyTree, t0: Array, y0: Array, args: None) -> PyTree:
        return self.solver.func(terms, t0, y0, None)
