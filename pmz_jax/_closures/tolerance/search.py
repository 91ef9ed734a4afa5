"""Refining a surrogate until its law is within a tolerance of the full model's."""

import contextlib
import dataclasses
import math
import warnings
from typing import NamedTuple

import diffrax
import numpy as np

from ..._base.inputs import Data, check_tolerance, is_traced, on_device, power_of_two
from ..._base.internals import is_eager
from ..._base.results import AccuracyWarning, succeeded, warn
from ..._base.settings import Keywords
from ..._base.transforms import numpy_promotion
from ..._flows.ensemble import Ensemble
from ..._flows.galerkin.method import Galerkin
from ..._flows.method import AbstractMethod, Evolution
from ..._flows.observe import Observable
from ..._flows.resolved import AbstractResolvedFlow
from ..._paths.planning.plan import SolverOptions
from ..bases.basis import AbstractBasis
from ..bases.polynomials import Polynomials
from ..fit import fit_surrogate, read_basis, snapshot_errors
from ..surrogate import Surrogate
from .choices import (
    MAX_NODES_TRIED,
    MAX_SNAPSHOTS_TRIED,
    Choice,
    bases,
    first_ensemble,
    first_paths,
    graded_snapshots,
    is_linear,
    is_noisy,
    suits_galerkin,
)
from .truth import Truth

_ROUNDS = 8  # The most surrogates that are built.
# The search aims at this share of the tolerance, since the error may be larger between
# the times that are checked.
_MARGIN = 0.85


class _Round(NamedTuple):
    """A surrogate, and its `error` against the truth."""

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
) -> tuple[Surrogate, Keywords]:
    """The best surrogate found, with its `law_error` against the full model.

    The keywords are those that rebuild it.
    """
    _check(evolution, observable, tolerance)
    # Each round may be inaccurate, which is measured here and reported once.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        search = _Search(evolution, observable, stationary, given, float(tolerance))
        best = search.run()
    error = on_device(best.error, best.surrogate.dtype)
    if best.error > tolerance:
        warn(
            f"The tolerance {tolerance:g} was not reached within the budget: the "
            f"surrogate's `law_error` is {best.error:.2g}. {search.limit(best)}"
        )
    keywords = {**search.evolution.options, **best.choice._asdict()}
    curvature = best.surrogate.curvature
    if (
        best.choice.basis is not None
        and best.choice.basis.size(observable.size) <= observable.size + 1
    ):
        curvature = error  # A linear basis has no curvature, so its error stands in.
    return dataclasses.replace(
        best.surrogate, measured=error, curvature=curvature
    ), keywords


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
        self.observable, self.given = observable, given
        self.stationary, self.tolerance = stationary, tolerance
        system, law, clock = evolution[:3]
        self.linear = is_linear(evolution, observable) and suits_galerkin(evolution)
        noisy = system.stochastic and bool(is_noisy(system, law, observable, clock))
        self.bases = bases(
            observable.size, observable.size == 1 and not (noisy or stationary)
        )
        ranked = (given.basis or self.bases[0]).quantile_map() is not None
        self.evolution = evolution._replace(rates=not ranked)
        self.ensemble = first_ensemble(tolerance, system.stochastic, law)
        self.dt, self.step_error = given.dt, 0.0
        # An SDE's truth has the chosen steps. An ODE's is adaptive, whatever `dt` is.
        solver = evolution.options.get("solver") or diffrax.Tsit5()
        adapts = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        dt = None if adapts and not system.stochastic else given.dt
        self.truth = Truth(self.evolution._replace(dt=dt), observable)
        self.spent: set[str] = set()  # The parts whose last refinement did not help.
        self.regrown = False  # Whether the last measurement enlarged the truth.

    def run(self) -> _Round:
        self._first_truth()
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
        fitting = self._fitting(best)
        if self.step_error > best.error / 2:
            return "The steps of the SDE limit it: pass a smaller `dt`."
        if self.truth.noise > best.error / 2:
            return (
                "The paths of the check are too few to resolve less: raise `tolerance`."
            )
        if best.surrogate.snapshot_error > best.error / 2:
            return "The snapshots limit it: pass more `snapshots`, or shorten the span."
        if fitting > best.error / 2 and self.given.basis is None:
            return "The basis limits it: resolve fewer variables, or shorten the span."
        if fitting > best.error / 2:
            return "The basis limits it: leave `basis` out."
        if self.given.method is not None:
            return "The flow limits it: leave `method` out."
        return "The nodes limit it: pass a larger `method=Ensemble(size)`."

    def _fitting(self, best: _Round) -> float:
        """The part of the error that the closure makes, rather than the flow."""
        if (nodes := best.flow.nodes) is None:
            return float(best.surrogate.law_error)
        # The error of Sobol nodes falls as their number to a power of about 0.6.
        sampling = self.truth.noise * (0.5 + (self.truth.size / nodes) ** 0.6)
        return max(best.error - self.step_error - sampling, 0.0)

    def _first_truth(self) -> None:
        """Solve the first paths of the truth.

        That also settles the steps of an SDE, and the solver of a stiff ODE.
        """
        truth, noisy = self.truth, self.evolution.system.stochastic
        if noisy:
            given = self.given.dt is not None
            self.step_error = truth.settle_steps(self.tolerance / 3, given)
            self.dt = truth.engine.problem.plan.dt
        size = (3 / self.tolerance) ** 2 if noisy else 320 / self.tolerance
        most = min(2**17, first_paths(self.evolution.law.dim))
        truth.grow(min(max(power_of_two(size), 8192), most))
        options = truth.engine.settings
        options.pop("dt", None)
        self.evolution = self.evolution._replace(options=SolverOptions(**options))

    def _first_round(self) -> _Round:
        method, basis, snapshots, _ = self.given
        if self.linear and method is None:  # One expansion of degree one is exact.
            choice = Choice(
                Galerkin(1), basis or Polynomials(1), snapshots, self.given.dt
            )
            # A Galerkin flow fails for a singular start, and an ensemble then takes
            # over.
            with contextlib.suppress(ValueError, RuntimeError):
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
        surrogate = fit_surrogate(
            flow, choice.basis, self.stationary, evolution.throw, flow.nodes is None
        )
        error = self._measure(surrogate) if succeeded(surrogate.result) else math.nan
        return _Round(choice, flow, surrogate, error)

    def _measure(self, surrogate: Surrogate) -> float:
        """The error against the truth, with more paths if they are too few to tell."""
        truth, self.regrown = self.truth, False
        room = _MARGIN * self.tolerance - self.step_error
        while True:
            error = truth.distance(surrogate)
            certain = error <= room or truth.noise < max(room, error) / 2
            if certain or not truth.may_grow(4 * truth.size):
                return error + self.step_error
            truth.grow(4 * truth.size)
            self.regrown = True

    def _refine(self, best: _Round) -> tuple[str, Choice | None]:
        """The part that limits the best round most, and a choice that refines it."""
        own, choice = best.surrogate, best.choice
        fitting = self._fitting(best)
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

    def _may_grade(self) -> bool:
        """Whether the snapshots may be refined as times, and not only in number.

        Passing times turns off the search for jumps, so a rebuild would lack any that
        it found.
        """
        system, _, clock = self.evolution[:3]
        declared, found = system.jumps_since(clock.origin), self.evolution.breaks
        return not self.stationary and np.shape(declared) == np.shape(found)  # pyright: ignore

    def _next(
        self, part: str, best: _Round
    ) -> AbstractMethod | AbstractBasis | Data | None:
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
        if part == "snapshots" and times < MAX_SNAPSHOTS_TRIED and self._may_grade():
            errors = np.asarray(snapshot_errors(best.surrogate)[1], float)
            known = np.asarray(best.surrogate.snapshots, float)
            origin = np.asarray(best.surrogate.origin, float).sum()
            return origin + graded_snapshots(known, errors, self.tolerance)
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
