"""Refining a surrogate until its law is within a tolerance of the full model's."""

import contextlib
import dataclasses
import math
import warnings
from typing import NamedTuple

import diffrax
import jax.numpy as jnp

from ..._base.inputs import check_tolerance, is_traced, power_of_two
from ..._base.internals import is_eager
from ..._base.results import AccuracyWarning, succeeded, warn
from ..._base.transforms import numpy_promotion
from ..._flows.ensemble import Ensemble
from ..._flows.galerkin.method import Galerkin
from ..._flows.method import AbstractMethod, Evolution
from ..._flows.observe import Observable
from ..._flows.resolved import AbstractResolvedFlow
from ..bases.basis import AbstractBasis
from ..bases.polynomials import Polynomials
from ..project import fit_surrogate, read_basis
from ..surrogate import Surrogate
from .choices import (
    MAX_NODES_TRIED,
    MAX_SNAPSHOTS_TRIED,
    Choice,
    bases,
    first_ensemble,
    suits_galerkin,
    traits,
)
from .truth import Truth, euler_error, solve_truth, surrogate_paths

_ROUNDS = 8
_MARGIN = 0.85  # Of the tolerance, since the times between those checked may be worse.


class _Round(NamedTuple):
    """A surrogate with its error against its flow, and its `error` against truth."""

    choice: Choice
    flow: AbstractResolvedFlow
    surrogate: Surrogate
    error: float


@numpy_promotion
def meet_tolerance(
    evolution: Evolution,
    observable: Observable,
    stationary: bool,
    given: Choice,
    tolerance: float,
) -> tuple[Surrogate, Choice]:
    """The best surrogate found, with its `law_error` against the full model."""
    _check(evolution, observable, tolerance)
    # Each round may be inaccurate, which is measured here and reported once.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        search = _Search(evolution, observable, stationary, given, float(tolerance))
        best = search.run()
    error = jnp.asarray(best.error, best.surrogate.law_error.dtype)
    if best.error > tolerance:
        warn(
            f"The tolerance {tolerance:g} was not reached within the budget: the "
            f"surrogate's `law_error` is {best.error:.2g}. {search.limit(best)}"
        )
    return dataclasses.replace(best.surrogate, measured=error), best.choice


def _check(evolution: Evolution, observable: Observable, tolerance: float) -> None:
    if not is_eager() or is_traced((evolution, observable, tolerance)):
        raise TypeError(
            "`tolerance` needs concrete input, since it sets shapes. Call `reduce` "
            "with it once outside `jit`, `vmap` and `grad`; inside, pass "
            "`**surrogate.settings` in its place."
        )
    check_tolerance(tolerance)


class _Search:
    """The rounds so far, and the paths of the full model that they share."""

    def __init__(
        self,
        evolution: Evolution,
        observable: Observable,
        stationary: bool,
        given: Choice,
        tolerance: float,
    ):
        self.evolution, self.observable, self.given = evolution, observable, given
        self.stationary, self.tolerance = stationary, tolerance
        found = traits(evolution.system, evolution.law, observable, evolution.clock)
        self.linear = bool(found.linear) and suits_galerkin(evolution)
        ranked = observable.size == 1 and not found.noisy and not stationary
        self.bases = bases(observable.size, ranked)
        self.ensemble = first_ensemble(tolerance, evolution.system.stochastic)
        self.dt, self.step_error = given.dt, 0.0
        self.truth: Truth | None = None
        self.spent: set[str] = set()  # The parts whose last refinement did not help.
        self.regrown = False  # Whether the last measurement enlarged the truth.

    def run(self) -> _Round:
        if self.evolution.system.stochastic:
            self._choose_steps()
        best = self._first_round()
        for _ in range(_ROUNDS - 1):
            if not best.error > _MARGIN * self.tolerance:
                break
            part, choice = self._refine(best)
            if choice is None:
                break
            last = self._round(choice, best)
            best = (
                best._replace(error=self._measure(best.surrogate))
                if self.regrown
                else best
            )
            if not last.error < 0.9 * best.error:
                self.spent.add(part)
            if last.error < 1.05 * best.error:
                best = last
        return best

    def limit(self, best: _Round) -> str:
        """What stands in the way, in words."""
        own, truth = best.surrogate, self.truth
        if self.step_error > best.error / 2:
            return "The steps of the SDE limit it: pass a smaller `dt`."
        if truth is not None and truth.noise > best.error / 2:
            return (
                "The paths of the check are too few to resolve less: raise `tolerance`."
            )
        if own.snapshot_error > best.error / 2:
            return "The snapshots limit it: pass more `snapshots`, or shorten the span."
        if own.law_error > best.error / 2 and self.given.basis is None:
            return "The basis limits it: resolve fewer variables, or shorten the span."
        if own.law_error > best.error / 2:
            return "The basis limits it: leave `basis` out."
        if self.given.method is not None:
            return "The flow limits it: leave `method` out."
        return "The nodes limit it: pass a larger `method=Ensemble(size)`."

    def _choose_steps(self) -> None:
        """Halve an SDE's steps until they take at most a third of the tolerance."""
        dt, self.step_error = euler_error(self.evolution, self.observable)
        if self.given.dt is None and self.step_error > 0:
            factor = min(power_of_two(3 * self.step_error / self.tolerance), 16)
            self.dt, self.step_error = dt / factor, self.step_error / factor

    def _first_round(self) -> _Round:
        method, basis, snapshots, _ = self.given
        if self.linear and method is None:  # One expansion of degree one is exact.
            choice = Choice(
                Galerkin(1), basis or Polynomials(1), snapshots, self.given.dt
            )
            with contextlib.suppress(
                ValueError, RuntimeError
            ):  # As for a singular start.
                found = self._round(choice, None)
                if (
                    found.error <= self.tolerance
                    or found.surrogate.snapshot_error > found.error / 20
                ):
                    return found
        return self._round(
            Choice(method or self.ensemble, basis or self.bases[0], snapshots, self.dt),
            None,
        )

    def _round(self, choice: Choice, before: _Round | None) -> _Round:
        assert choice.method is not None and choice.basis is not None
        evolution = self.evolution._replace(snapshots=choice.snapshots, dt=choice.dt)
        times = len(evolution.timeline().snapshot_rows)
        read_basis(
            choice.basis,
            None,
            self.observable.size,
            choice.method.nodes,
            times,
            self.stationary,
        )
        if (
            before is not None
            and choice.method is before.choice.method
            and choice.snapshots is before.choice.snapshots
        ):
            flow = before.flow
        else:
            flow = choice.method.resolve(evolution, self.observable)
        surrogate = fit_surrogate(flow, choice.basis, self.stationary, evolution.throw)
        error = self._measure(surrogate) if succeeded(surrogate.result) else math.nan
        return _Round(choice, flow, surrogate, error)

    def _measure(self, surrogate: Surrogate) -> float:
        """The error against the truth, which grows while chance may be to blame."""
        noisy, self.regrown = self.evolution.system.stochastic, False
        # An SDE's truth has the chosen steps. An ODE's is adaptive, whatever `dt` is.
        adapts = isinstance(
            self.evolution.options.get("solver") or diffrax.Tsit5(),
            diffrax.AbstractAdaptiveSolver,
        )
        dt = self.dt if noisy or not adapts else None
        if self.truth is None:
            size = (3 / self.tolerance) ** 2 if noisy else 640 / self.tolerance
            size = min(
                power_of_two(size), 2**17, 2**25 // power_of_two(self.evolution.law.dim)
            )
            self.truth = solve_truth(
                self.evolution, self.observable, dt, max(size, 4096)
            )
        while True:
            truth, size = self.truth, len(self.truth.starts)
            error = truth.distance(surrogate_paths(surrogate, truth))
            room = _MARGIN * self.tolerance - self.step_error
            if (
                error <= room
                or truth.noise < max(room, error) / 2
                or 4 * size > truth.most_paths
            ):
                return error + self.step_error
            self.truth = solve_truth(self.evolution, self.observable, dt, 4 * size)
            self.regrown = True

    def _refine(self, best: _Round) -> tuple[str, Choice | None]:
        """The part that limits the best round most, and a choice that refines it."""
        own, choice = best.surrogate, best.choice
        fitting = float(own.law_error)
        blame = {
            "snapshots": 3 * float(own.snapshot_error),
            "basis": min(fitting, best.error),
            "method": max(best.error - fitting, best.error / 2),
        }
        for part in sorted(blame, key=lambda part: (part in self.spent, -blame[part])):
            if (
                getattr(self.given, part) is None
                and (new := self._next(part, best)) is not None
            ):
                return part, choice._replace(**{part: new})
        return "", None

    def _next(
        self, part: str, best: _Round
    ) -> AbstractMethod | AbstractBasis | int | None:
        nodes, times = best.flow.nodes, len(best.surrogate.snapshots)
        times = (
            times
            if not self.stationary
            else len(best.flow.record.timeline.snapshot_rows)
        )
        width = self.observable.size * (self.observable.size + 5) // 2
        affordable = 4 * (nodes or 1) * times * width <= 2**29
        if part == "basis":
            self.bases = [basis for basis in self.bases if basis != best.choice.basis]
            return self.bases.pop(0) if self.bases and nodes else None
        if part in self.spent or not affordable:
            return None
        if part == "snapshots":
            factor = 4 if best.surrogate.snapshot_error > self.tolerance else 2
            return (
                min(factor * times, MAX_SNAPSHOTS_TRIED)
                if times < MAX_SNAPSHOTS_TRIED
                else None
            )
        return (
            Ensemble(min(4 * nodes, MAX_NODES_TRIED))
            if nodes and nodes < MAX_NODES_TRIED
            else None
        )
