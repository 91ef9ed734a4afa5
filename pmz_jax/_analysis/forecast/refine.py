"""Filling the tables of a forecast, and refining them to a tolerance."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._base.derivatives import constant
from ..._base.inputs import Data, on_host, power_of_two, require
from ..._base.limits import MAX_TABLE, check_size
from ..._base.numerics.linalg import safe_divide, safe_sqrt
from ..._base.results import (
    as_result,
    code,
    first_failure,
    raise_if_failed,
    succeeded,
    warn_if_above,
)
from ..._base.times import Clock
from ..._base.transforms import compiled, compiled_plainly, numpy_promotion
from ..._flows.observe import Observable
from ..._laws.base import AbstractLaw, check_support, conditioned_or_nan, sobol_nodes
from ..._laws.statistics.histogram import yardstick
from ..._paths.explain import Explanation, first_starts
from ..._paths.halving import coarse_and_fine
from ..._paths.noise.kinds import Ids, NoiseSource
from ..._paths.planning.plan import SolverOptions
from ..._paths.problem import Starts
from ..._paths.read import read_problem
from ..._polynomials.families import Numbers
from ..._systems.base import AbstractSystem
from .design import AbstractDesign, Lattice, Scatter
from .region import Region
from .result import INTERVALS, Forecast
from .starts import Sampler, Statistics

_MAX_WORK = 2**35  # Paths times steps times variables: a few minutes on two cores.


_MAX_SIZE = 2**20


class Resolution(eqx.Module):
    """The starts of a forecast's tables, as its `settings` hand them back."""

    design: AbstractDesign
    skewed: bool = eqx.field(static=True)


def _first_resolution(marginal: AbstractLaw) -> Resolution:
    m = marginal.dim
    design = Lattice((8,) * m) if m <= 3 else Scatter(m, 4)
    return Resolution(design, bool((np.asarray(marginal.skewness()) > 1).any()))


class Builder(NamedTuple):
    """The arguments of `forecast`, checked."""

    system: AbstractSystem
    law: AbstractLaw
    given: tuple[int, ...]
    f: Observable
    clock: Clock
    key: PRNGKeyArray
    throw: bool
    options: SolverOptions

    @numpy_promotion
    def run(
        self,
        resolution: Resolution | None,
        size: int | None,
        dt: Data | None,
        reach: float,
        tolerance: float,
    ) -> tuple[Forecast, dict[str, PyTree]]:
        """The forecast, and the keywords that rebuild it."""
        m, noisy, refine = len(self.given), self.system.stochastic, resolution is None
        marginal = self.law.marginal(self.given)
        resolution = resolution or _first_resolution(marginal)
        region = _region(marginal, reach, resolution.skewed)
        message = "A variable is fixed, or tied to the others: leave it out of `given`."
        require(lambda: on_host(region.lower).diagonal() > 0, region.lower, message)
        paths = size or (2048 if noisy else max(2048 >> m, 256))
        dt, step_error = (
            self._steps(region, dt, tolerance) if noisy and refine else (dt, 0.0)
        )
        room = max(tolerance - step_error, tolerance / 4)
        design, known = resolution.design, None
        while True:  # Each round multiplies the work, so the budget ends this.
            table, fresh = (self._sampler(dt, paths, which) for which in (0, 1))
            known = self._tabulate(table, region, design, known)
            found, scale = _fit(
                known[1], region, design, marginal, self.clock.ts, self.given, paths
            )
            finer, gap = design, 0.0
            if refine and succeeded(found.result):
                means = np.asarray(_in_units(known[1].mean, scale))
                finer, gap = design.refined(means.reshape(len(means), -1), room / 2)
            if finer != design and self._affordable(table, finer, paths):
                design = finer
                continue
            u = _check_points(design, _in_units(known[1].std, scale))
            error = jnp.asarray(step_error, scale.dtype)
            found = _checked(found, u, self._solve(fresh, region, u), scale, error)
            if not refine or size or gap > room or not float(found.error) > tolerance:
                break
            factors = (16, 4) if float(found.error) > 4 * room else (4,)
            more = [
                k * paths for k in factors if self._affordable(table, design, k * paths)
            ]
            if not more:
                break
            paths, known = more[0], None
        limit = "steps" if step_error > tolerance / 2 else "paths"
        _warn(found, tolerance, "starts" if gap > room else limit)
        resolution = Resolution(design, resolution.skewed)
        return found, {"resolution": resolution, "size": paths, "dt": dt}

    def _sampler(self, dt: Data | None, size: int, which: int) -> Sampler:
        node_key, noise_key = jr.split(jr.fold_in(self.key, which))
        source = NoiseSource(noise_key)
        problem = read_problem(
            self.system, self.clock, dt, self.throw, self.options, source
        )
        return Sampler(problem, self.law, self.f, node_key, self.given, size)

    def _solve(self, sampler: Sampler, region: Region, u: Numbers) -> Statistics:
        y0 = _starts(region, jnp.asarray(u, self.law.dtype))
        found = sampler(y0)

        def failing() -> tuple[Starts, Ids]:
            start = y0[jnp.argmax(found.codes)]
            check_support(
                "reach",
                start[None],
                conditioned_or_nan(self.law, self.given, start)[1][None],
            )
            return first_starts(sampler.nodes(start)[0])

        explain = Explanation(
            sampler.problem, failing, "If only far starts fail, lower `reach`."
        )
        return raise_if_failed(
            found, as_result(found.codes), self.throw, unit="starts", explain=explain
        )

    def _tabulate(
        self,
        sampler: Sampler,
        region: Region,
        design: AbstractDesign,
        known: tuple[np.ndarray, Statistics] | None,
    ) -> tuple[np.ndarray, Statistics]:
        """The design's points and their statistics, reusing those that are `known`."""
        check_size(
            "numbers in the tables",
            self._entries(design),
            MAX_TABLE,
            "Forecast at fewer `ts`, or fewer entries of `f`.",
        )
        points = design.points()
        if known is None:
            return points, self._solve(sampler, region, points)
        rows = {tuple(point): row for row, point in enumerate(known[0])}
        new = np.array([tuple(point) not in rows for point in points])
        if not new.any():
            return known
        rows |= {tuple(point): len(known[0]) + k for k, point in enumerate(points[new])}
        order = [rows[tuple(point)] for point in points]
        added = self._solve(sampler, region, points[new])
        return points, jax.tree.map(
            lambda *x: jnp.asarray(np.concatenate(x)[order]), known[1], added
        )

    def _entries(self, design: AbstractDesign) -> int:
        return design.size * len(self.clock.ts) * self.f.size * (INTERVALS + 3)

    def _affordable(self, sampler: Sampler, design: AbstractDesign, size: int) -> bool:
        schedule = sampler.problem.plan.schedule
        # An adaptive solve costs about as much as 300 fixed steps.
        steps = 300 if schedule is None else schedule.total
        work = (design.size + 16) * size * steps * self.law.dim
        return (
            work <= _MAX_WORK
            and size <= _MAX_SIZE
            and self._entries(design) <= MAX_TABLE // 4
            and design.size <= 2**15
        )

    def _steps(
        self, region: Region, dt: Data | None, tolerance: float
    ) -> tuple[Data | None, float]:
        """Steps of an SDE that take at most half the tolerance, and their error."""
        sampler = self._sampler(dt, 2048, 2)
        plan = sampler.problem.plan
        if plan.schedule is None or plan.dt is None:
            return dt, 0.0
        # The middle and the two ends of the diagonal, and one point between.
        u = np.array([[0], [-1], [1], [0.3]]) * np.ones(len(self.given))
        coarse, fine = (
            self._solve(dataclasses.replace(sampler, problem=problem), region, u)
            for problem in coarse_and_fine(sampler.problem, sampler.key)
        )
        mean, std = np.asarray(fine.mean), np.asarray(fine.std)
        # A rough spread under the whole law: 0.3 of the reach is about two of its
        # units.
        scale = yardstick(mean[0], np.hypot(std[0], (mean[3] - mean[0]) / 2))
        error = float(
            2 * safe_divide(jnp.abs(coarse.mean - fine.mean).max(0), scale).max()
        )
        if dt is not None or not error > 0:
            return dt, error if error > 0 else 0.0
        factor = min(power_of_two(2 * error / tolerance), 16)
        return float(plan.dt) / factor, error / factor


_region = compiled_plainly(Region.of)
_starts = compiled_plainly(Region.from_cube)
_in_units = compiled_plainly(safe_divide)


@compiled
def _fit(
    found: Statistics,
    region: Region,
    design: AbstractDesign,
    marginal: AbstractLaw,
    ts: Array,
    given: tuple[int, ...],
    size: int,
) -> tuple[Forecast, Float[Array, "times k"]]:
    """The forecast, and the spread of `f` under the whole law that its tables imply."""
    means, stds, quantiles = map(design.fit, found[:3])
    y, weights = sobol_nodes(constant(marginal), 1024)
    u = jnp.clip(region.to_cube(y), -1, 1)
    mean, std = (design.evaluate(constant(table), u) for table in (means, stds))
    middle = jnp.tensordot(weights, mean, 1)
    spread = safe_sqrt(jnp.tensordot(weights, (mean - middle) ** 2 + std**2, 1))
    error, result = jnp.full((), jnp.nan, ts.dtype), as_result(found.codes.max())
    out = Forecast(
        ts, region, design, means, stds, quantiles, error, result, given, size
    )
    return out, yardstick(middle, spread)


@compiled
def _check_points(
    design: AbstractDesign, stds: Float[Array, "points times k"]
) -> Array:
    """The design's own, and some beside the starts whose paths spread the most."""
    points = jnp.asarray(design.points(), stds.dtype)
    _, widest = jax.lax.top_k(constant(stds).max((1, 2)), 4)
    # A thousandth of the way to the middle, so that the table has not used them.
    return jnp.vstack([design.checks().astype(stds.dtype), 0.999 * points[widest]])


@compiled
def _checked(
    found: Forecast, u: Array, fresh: Statistics, scale: Array, step_error: Array
) -> Forecast:
    mean = found.design.evaluate(found.means, u)
    error = constant(safe_divide(jnp.abs(mean - fresh.mean), scale).max() + step_error)
    result = as_result(first_failure(code(found.result), fresh.codes.max()))
    return dataclasses.replace(found, error=error, result=result)


_LIMITS = {
    "starts": "The starts limit it: lower `reach`, or shorten the span.",
    "steps": "The steps limit it: pass a smaller `dt`.",
    "paths": "The paths limit it: raise `tolerance`, or pass a larger `size`.",
}


def _warn(found: Forecast, tolerance: float, limit: str) -> None:
    message = f"The tolerance {tolerance:g} was not reached: `error` is {{error}}. "
    warn_if_above(found.error, tolerance, found.result, message + _LIMITS[limit])
