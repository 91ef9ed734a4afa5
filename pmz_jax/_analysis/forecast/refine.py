"""Filling the tables of a forecast, and refining them to a tolerance."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._base.derivatives import constant
from ..._base.inputs import namespace, on_device, on_host, require
from ..._base.limits import MAX_TABLE, check_size
from ..._base.numerics.linalg import ratio
from ..._base.results import as_result, raise_if_failed, succeeded, warn_if_above
from ..._base.settings import Keywords
from ..._base.transforms import compiled_plainly, numpy_promotion
from ..._engine.engine import Engine
from ..._engine.steps import settle_steps
from ..._engine.tally import Tally, is_heavy, warn_if_heavy
from ..._laws.base import check_support, conditioned_or_nan
from ..._laws.statistics.distances import error_scale
from ..._paths.explain import Explanation
from ..._polynomials.families import Numbers
from .design import AbstractDesign, Lattice, Scatter
from .region import Region, ends_within
from .result import INTERVALS, Forecast
from .starts import Conditional, Sampler, Statistics

_MAX_SIZE = 2**20


class Resolution(eqx.Module):
    """The starts of a forecast's tables, as its `settings` hand them back.

    If `wide`, paths are drawn from a wider law and weighted, for a heavy tail.
    """

    design: AbstractDesign
    skewed: bool = eqx.field(static=True)
    wide: bool = eqx.field(static=True, default=False)


class _Tables(NamedTuple):
    """The statistics at the points of a design, from `size` paths each."""

    design: AbstractDesign
    size: int
    found: Statistics


class Builder:
    """The tables of one forecast, and the paths behind them."""

    def __init__(
        self, engine: Engine, law: Conditional, reach: float, given: Resolution | None
    ):
        self.engine, self.law, self.refines = engine, law, given is None
        m = len(law.given)
        skewed, bounded = (
            (given.skewed, True) if given else map(bool, _shape(law, reach))
        )
        self.region = _region(law, reach, skewed, bounded)
        self.resolution = given or Resolution(
            Lattice((8,) * m) if m <= 3 else Scatter(m, 4), skewed
        )
        message = "A variable is fixed, or tied to the others: leave it out of `given`."
        lower = self.region.lower
        require(lambda: on_host(lower).diagonal() > 0, lower, message)
        self.wide, self.step_error = self.resolution.wide, 0.0

    @numpy_promotion
    def run(
        self, size: int | None, fixed_steps: bool, tolerance: float
    ) -> tuple[Forecast, Keywords]:
        """The forecast, and the keywords that rebuild it."""
        noisy, design = self.engine.noises > 0, self.resolution.design
        if noisy and self.refines:
            self.engine, self.step_error = settle_steps(
                self.engine, self.law.law, self._step_gap, tolerance / 2, fixed_steps
            )
        room = max(tolerance - self.step_error, tolerance / 4)
        paths = size or (512 if noisy else max(1024 >> len(self.law.given), 256))
        tables, gap = self._tabulate(design, paths, None), 0.0
        scale, widened = self._scale(self.engine), False
        while True:  # Each round multiplies the work, so the budget ends this.
            sound = self.refines and not tables.found.codes.any()
            if sound and not widened and self._is_heavy(tables):
                tables, widened = self._widened(tables, size), True
            if sound:
                finer, gap = _refined(tables, scale, room / 2)
                if finer != tables.design and self._affords(finer, tables.size):
                    tables = self._tabulate(finer, tables.size, tables)
                    continue
            found = self._checked(tables, scale)
            heavy = sound and self._is_heavy(tables) and tables.size >= 2**14
            done = (
                not sound
                or size
                or heavy
                or gap > room
                or not float(found.error) > tolerance
            )
            factor = 4 if done or float(found.error) > 1.6 * room else 2
            if done or not self._affords(tables.design, factor * tables.size):
                break
            tables = self._tabulate(tables.design, factor * tables.size, None)
        limit = "steps" if self.step_error > tolerance / 2 else "paths"
        _warn(found, tolerance, "starts" if gap > room else limit)
        resolution = Resolution(tables.design, self.resolution.skewed, self.wide)
        return found, {
            **self.engine.settings,
            "resolution": resolution,
            "size": tables.size,
        }

    def _solve(
        self, engine: Engine, size: int, which: int, u: Numbers, throw: bool = True
    ) -> Statistics:
        draws = engine.task.draws.scramble(which)
        if self.wide:
            draws = draws._replace(wide=self.law.scores() + engine.noises)
        sampler = Sampler(engine, self.law, draws, size)
        found = sampler(self.region.from_cube(u.astype(self.law.law.dtype)))
        explain = Explanation(engine.problem, also=_FAR_STARTS)
        throw = throw and engine.task.throw
        if throw and sampler.failed is not None:
            start, solved = sampler.failed
            _, log_density = conditioned_or_nan(self.law.law, self.law.given, start)
            check_support("reach", start[None], log_density[None])
            explain = engine.explanation(solved, _FAR_STARTS)
        result = as_result(found.codes)
        return raise_if_failed(found, result, throw, unit="starts", explain=explain)

    def _tabulate(
        self, design: AbstractDesign, size: int, known: _Tables | None
    ) -> _Tables:
        """Solve `size` paths at each point of `design` that is not `known`."""
        remedy = "Forecast at fewer `ts`, or fewer entries of `f`."
        check_size("numbers in the tables", self._entries(design), MAX_TABLE, remedy)
        points = design.points()
        if known is None:
            return _Tables(design, size, self._solve(self.engine, size, 0, points))
        rows = {tuple(point): row for row, point in enumerate(known.design.points())}
        new = np.array([tuple(point) not in rows for point in points])
        if not new.any():
            return known._replace(design=design)
        rows |= {tuple(point): len(rows) + k for k, point in enumerate(points[new])}
        order = [rows[tuple(point)] for point in points]
        both = known.found, self._solve(self.engine, size, 0, points[new])
        return _Tables(
            design, size, jax.tree.map(lambda *x: np.concatenate(x)[order], *both)
        )

    def _entries(self, design: AbstractDesign) -> int:
        return design.size * self.engine.outputs * (INTERVALS + 3)

    def _affords(self, design: AbstractDesign, size: int) -> bool:
        small = self._entries(design) <= MAX_TABLE // 4 and design.size <= 2**15
        fits = size <= _MAX_SIZE and size * self.engine.outputs <= MAX_TABLE
        return small and fits and self.engine.affords((design.size + 16) * size)

    def _is_heavy(self, tables: _Tables) -> bool:
        return is_heavy(_typical(tables.found.effective), max(tables.size, 1024))

    def _widened(self, tables: _Tables, size: int | None) -> _Tables:
        """The tables again, from weighted draws of a wider law, for a heavy tail.

        They are left as they are if the model fails on such far draws.
        """
        self.wide, size = True, size or max(tables.size, 1024)
        found = self._solve(self.engine, size, 0, tables.design.points(), throw=False)
        self.wide = not found.codes.any() and bool(np.isfinite(found.std).all())
        return _Tables(tables.design, size, found) if self.wide else tables

    def _scale(self, engine: Engine) -> Float[Array, "times k"]:
        """The spread of `f` under the whole law."""
        law = constant(self.law.law)
        solved, weights = engine.sample(
            law, engine.draw(law, engine.task.draws, 0, 1024)
        )
        solved = constant(engine.checked(solved, throw=False))
        tally = Tally.of(solved.kept, weights * (solved.codes == 0))
        return error_scale(*(x.astype(law.dtype) for x in (tally.mean, tally.std())))

    def _step_gap(self, coarse: Engine, fine: Engine) -> float:
        # The steps are compared at the middle of the cube, at the two ends of its
        # diagonal, and at one point between.
        u = np.array([[0], [-1], [1], [0.3]]) * np.ones(len(self.law.given))
        first, second = (self._solve(own, 1024, 2, u).mean for own in (coarse, fine))
        return float(ratio(np.abs(first - second).max(0), self._scale(fine)).max())

    def _checked(self, tables: _Tables, scale: Numbers) -> Forecast:
        """The forecast, with its error on starts and paths that it has not used."""
        (design, size, found), dtype = tables, self.law.law.dtype
        xp = namespace(found)
        means, stds, quantiles = map(design.fit, found[:3])
        fixed = constant(found)
        # Beside the design's own checks come the four starts whose paths spread the
        # most, each moved a thousandth of the way to the middle of the cube.
        widest = xp.argsort(-ratio(fixed.std, scale).max((1, 2)))[:4]
        u = xp.vstack(
            [design.checks(), 0.999 * xp.asarray(design.points())[widest]]
        ).astype(dtype)
        fresh = self._solve(self.engine, size, 1, u)
        gaps = ratio(
            xp.abs(xp.tensordot(design.functions(u), means, 1) - fresh.mean), scale
        )
        # At the first time nothing has smoothed a jump of `f`, which no table can
        # follow within the cell that holds it. So the median start judges that time.
        error = xp.maximum(gaps[:, 1:].max(initial=0), xp.median(gaps[:, 0], 0).max())
        error = constant(error)
        means, stds, quantiles, error = (
            on_device(x, dtype)
            for x in (means, stds, quantiles, error + self.step_error)
        )
        return Forecast(
            self.engine.task.clock.ts,
            self.region,
            design,
            means,
            stds,
            quantiles,
            error,
            as_result(xp.maximum(found.codes.max(), fresh.codes.max())),
            self.law.given,
            size,
            effective=on_device(_typical(fixed.effective), dtype),
        )


def _typical(effective: Numbers) -> Numbers:
    """The upper quartile, over the starts, of the effective number of paths.

    The least would take a payoff that is seldom paid from some starts for a heavy tail.
    """
    return namespace(effective).sort(effective)[3 * len(effective) // 4]


def _refined(
    tables: _Tables, scale: Numbers, tolerance: float
) -> tuple[AbstractDesign, float]:
    """A finer design if one is needed, and the error of this one after the first time.

    For one given variable, the cells are also refined to locate a jump at that time.
    """
    design, means = tables.design, np.asarray(ratio(tables.found.mean, scale))
    later = means[:, min(1, means.shape[1] - 1) :].reshape(len(means), -1)
    finer, gap = design.refined(later, tolerance)
    if finer == design and design.size < 512 and len(design.points()[0]) == 1:
        finer, _ = design.refined(means[:, 0], tolerance)
    return finer, gap


@compiled_plainly
def _region(law: Conditional, reach: float, skewed: bool, bounded: bool) -> Region:
    return Region.of(law.law.marginal(law.given), reach, skewed, bounded)


@compiled_plainly
def _shape(law: Conditional, reach: float) -> tuple[Array, Array]:
    """Whether any given variable is skewed, and whether any is bounded within reach."""
    marginal = law.law.marginal(law.given)
    return (marginal.skewness() > 1).any(), ends_within(marginal, reach).any()


_FAR_STARTS = "If only far starts fail, lower `reach`."
_LIMITS = {
    "starts": "The starts limit it: lower `reach`, or shorten the span.",
    "steps": "The steps limit it: pass a smaller `dt`.",
    "paths": "The paths limit it: raise `tolerance`, or pass a larger `size`.",
}


def _warn(found: Forecast, tolerance: float, limit: str) -> None:
    assert found.effective is not None
    if namespace(found) is np and succeeded(found.result):
        if warn_if_heavy(
            found.effective, found.size, "the `mean` and `std` of this forecast"
        ):
            return
    message = f"The tolerance {tolerance:g} was not reached: `error` is {{error}}. "
    warn_if_above(found.error, tolerance, found.result, message + _LIMITS[limit])
