"""The reduced model."""

import dataclasses
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._base.inputs import (
    Data,
    array_module,
    as_count,
    as_key,
    concrete,
    is_traced,
    namespace,
    on_device,
    on_host,
)
from .._base.names import Labels, names_of
from .._base.numerics.linalg import clip
from .._base.periods import Period, with_periods
from .._base.printing import numbers, outcome, summary
from .._base.results import RESULTS, Codes, code, number_of
from .._base.settings import Keywords, Settings
from .._base.times import (
    Clock,
    Origin,
    absolute,
    check_within,
    offset,
    read_times,
    within,
)
from .._base.transforms import cast, compiled, numpy_promotion
from .._paths.simulate import Paths, simulate_at
from .._polynomials.families import Numbers
from .._systems.tabulated import Strays
from .bases.basis import AbstractBasis
from .bases.table import Table, table_at
from .closure import AbstractClosure, Row, make_row
from .domain import covered_box, find_strays
from .doses import Doses
from .memory import Estimation, Memory
from .start import Start


class Surrogate(AbstractClosure):
    """A small ODE or SDE for the resolved variables. `project` makes one.

    Started from the law of those variables, it has their marginal law at every time.
    It is a system, so `simulate` runs it, from any time in its span. It holds tables
    only: neither the flow nor the model.

    Attributes:
        resolved: The indices of its variables in the full state, or `None` if they
            are an observable.
        basis: The basis of its closure.
        snapshots: The times of its tables, counted from the first.
        stationary: Whether it is autonomous, and so valid at any time.
        error: The `error` of the flow that it came from.
        snapshot_error: The estimated error from having too few snapshots or too
            coarse a recording, in standard deviations.
        fingerprint: The `fingerprint` of that flow.
        result: A member of `RESULTS`.
        memory: If it keeps its past, the `timescales` of that. Otherwise `None`.
    """

    basis: AbstractBasis
    origin: Origin
    snapshots: Float[Array, " snapshots"]
    tables: Table
    error: Float[Array, ""]
    snapshot_error: Float[Array, ""]
    fingerprint: UInt32[Array, ""]
    result: RESULTS
    resolved: tuple[int, ...] | None = eqx.field(static=True)
    stationary: bool = eqx.field(static=True)
    points: int = eqx.field(static=True)
    breaks: Float[Array, " breaks"] | None = None
    measured: Float[Array, ""] | None = None
    curvature: Float[Array, ""] | None = None
    start: Start | None = None
    recipe: Settings | None = None
    memory: Memory | None = None
    estimation: Estimation | None = None
    labels: Labels = eqx.field(static=True, default=None)
    doses: Doses | None = None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of its variables, if they have any."""
        return names_of(self.labels)

    @property
    def periods(self) -> tuple[Period, ...]:
        """For each variable, `(low, high)` if it lies on a circle, or else `None`."""
        return self.circles or (None,) * self.dim

    @property
    def lag(self) -> Float[Array, ""] | None:
        """The time over which a recording's transitions were matched."""
        return None if self.estimation is None else self.estimation.lag

    @property
    def correlation_error(self) -> Float[Array, ""] | None:
        """The gap to its recording's autocorrelation, beyond sampling error."""
        return None if self.estimation is None else self.estimation.correlation_error

    @property
    def longest_step(self) -> Float[Array, ""] | None:
        return (
            None
            if self.estimation is None or not self.stochastic
            else self.estimation.step
        )

    @property
    def hidden(self) -> int:
        return 0 if self.memory is None else len(self.memory.factor)

    def with_hidden(self, y0: Float[Array, " m"], z: Float[Array, " hidden"]) -> Array:
        if self.memory is None:
            return y0
        level, coeffs = self.memory.mean
        assert coeffs is not None
        row = make_row(self.basis, self.table(self.snapshots[0]))
        mean = self._evaluate(
            row, self.basis.prepare_series(level, coeffs, self.dim), y0
        )
        spread = jnp.matmul(self.memory.factor.astype(z.dtype), z, precision="highest")
        return jnp.concatenate([y0, mean + spread])

    @property
    def dim(self) -> int:
        return self.tables.frame.centre.shape[-1]

    @property
    def law_error(self) -> Float[Array, ""]:
        """An estimate of the largest distance from its law to the true one.

        That is the Wasserstein-1 distance in standard deviations, over all times and
        variables. The truth is the full model under `tolerance`, and else the flow.
        It is infinite if the surrogate has failed, and NaN if it is from a file of
        version 1.
        """
        return self.error * np.nan if self.measured is None else self.measured

    @property
    def knots(self) -> Float[Array, " snapshots"]:
        """Another name for `snapshots`."""
        return self.snapshots

    @property
    def stochastic(self) -> bool:
        return self.tables.variance is not None

    @property
    def span(self) -> Float[Array, " 2"]:
        """The first and last times at which it holds; infinite if `stationary`."""
        if self.stationary:
            return jnp.array([-jnp.inf, jnp.inf], self.snapshots.dtype)
        return absolute(self.origin, jnp.stack([self.snapshots[0], self.snapshots[-1]]))

    @property
    def jump_ts(self) -> Float[Array, " jumps"] | None:
        """The times at which it may jump: its model's, declared or found."""
        if self.breaks is None:
            return None
        known = concrete(jnp.abs(self.breaks) < jnp.abs(self.snapshots[-1]))
        return absolute(
            self.origin, self.breaks if known is None else self.breaks[known]
        )

    def jumps_since(self, origin: Origin) -> Float[Array, " jumps"] | None:
        if self.breaks is None:
            return None
        with jax.ensure_compile_time_eval():
            return jnp.sort(self.breaks - offset(origin, self.origin)).astype(
                origin.dtype
            )

    def doses_since(self, origin: Origin) -> Float[Array, " doses"] | None:
        if self.doses is None:
            return None
        with jax.ensure_compile_time_eval():
            return (self.doses.times - offset(origin, self.origin)).astype(origin.dtype)

    @numpy_promotion
    def after_dose(self, number: Int[Array, ""], x: Array) -> Array:
        return x if self.doses is None else self.doses.after(number, x)

    def resumed(self) -> "Surrogate":
        """The surrogate without a jump at its first time, for starts that had it."""
        if self.doses is None:
            return self
        xp, times = namespace(self.doses, self.snapshots), self.doses.times
        later = xp.where(xp.asarray(times) == 0, -xp.asarray(self.snapshots)[-1], times)
        doses = self.doses._replace(times=on_device(later, times.dtype))
        return dataclasses.replace(self, doses=doses)

    def needs_compensated_sums(self) -> bool:
        frame = self.tables.frame
        if is_traced(frame):
            return True
        # For a state within a hundred spreads of zero, round-off loses under 1 % of a
        # spread in a thousand steps.
        centre, lower = np.abs(frame.centre), np.abs(frame.lower).sum(2)
        return bool((centre.max(0) > 100 * lower.max(0)).any())

    @numpy_promotion
    def tabulate(self, origin: Origin, elapsed: Float[Array, ""]) -> Row:
        t = offset(origin, self.origin) + elapsed.astype(self.snapshots.dtype)
        if self.estimation is not None:
            table, memory = self.table(t), self.memory
            if memory is not None:
                table = table._replace(drift=memory.beside(table.drift))
            row = make_row(self.basis, table)
            return row._replace(
                filters=memory and memory.filters, slope=self.estimation.slope
            )
        if (ranks := self.basis.quantile_map()) is None:
            return make_row(self.basis, self.table(t))
        table, change = jax.jvp(self.table, (t,), (jnp.ones_like(t),))
        return make_row(self.basis, ranks.with_drift(table, change))

    def table(self, t: Float[Array, "*times"]) -> Table:
        """The closure at times that are counted from the surrogate's origin."""
        xp = array_module(self.snapshots, t)
        if len(self.snapshots) == 1:
            return jax.tree.map(
                lambda x: xp.broadcast_to(x[0], t.shape + x.shape[1:]), self.tables
            )
        first, last = self.snapshots[0], self.snapshots[-1]
        t = clip(t, xp.minimum(first, last), xp.maximum(first, last))
        return table_at(self.snapshots, self.tables, t, self.points, self.breaks)

    def _tables(self, origin: Origin, elapsed: Float[Array, " times"]) -> Table:
        since = offset(origin, self.origin)
        return self.table(since + elapsed.astype(since.dtype))

    @property
    def has_exact_paths(self) -> bool:
        return self.basis.quantile_map() is not None

    def exact_paths(
        self, clock: Clock, y0: Float[Array, "batch m"]
    ) -> Float[Array, "batch times m"]:
        ranks = self.basis.quantile_map()
        tables = cast(self._tables(clock.origin, clock.elapsed), y0.dtype)
        assert ranks is not None
        ys = ranks.transport(y0[:, 0], jax.tree.map(lambda x: x[0], tables), tables)
        return array_module(ys).where(clock.elapsed == 0, y0, ys)[..., None]

    @property
    def has_snapshots(self) -> bool:
        return len(self.snapshots) > 1

    @numpy_promotion
    def snapshots_since(self, origin: Origin) -> Float[Array, " snapshots"]:
        snapshots = jnp.where(
            self.snapshots[-1] < self.snapshots[0], self.snapshots[::-1], self.snapshots
        )
        return snapshots - offset(origin, self.origin)

    @property
    def has_domain(self) -> bool:
        return True

    def extent(self) -> Float[Array, "m 2"]:
        return with_periods(covered_box(self.tables.frame), self.circles)

    def strays(self, clock: Clock, first: Array, last: Array) -> Strays:
        frames, fixed = self.tables.frame, on_host(self.starts_fixed)
        ends = self._tables(clock.origin, clock.elapsed[np.array([0, -1])]).frame
        ends = cast(ends, first.dtype)
        found = find_strays(frames, ends, first, last, self.curvature, fixed)
        if self.doses is None:
            return found
        # A batch that the first jump has left at one point cannot have its law.
        point = self.doses.spreads & (jnp.ptp(first, axis=0) == 0).any()
        return found._replace(from_a_point=found.from_a_point | point)

    @property
    def starts_fixed(self) -> Bool[Array, ""]:
        """Whether its variables start at a point that only `sample` can spread."""
        if self.start is None:
            return on_device(False, bool)
        spreads = self.doses is not None and on_host(self.doses.spreads)
        return on_device((on_host(self.start.time) != 0) | spreads, bool)

    @property
    def settings(self) -> Keywords | None:
        """The keywords that rebuild it, also under `jit`, `vmap` and `grad`.

        Pass them as in `reduce(system, law, resolved, ts, key=key, **settings)`. They
        are `None` after `load`, and after `project`, which does not know the flow's.
        """
        return None if self.recipe is None else self.recipe.keywords()

    def sample(
        self, key: PRNGKeyArray, n: int, ts: Data, *, throw: bool = True
    ) -> Paths:
        """Paths from the law that the surrogate was built for.

        They have the right law at every time, even if the variables start fixed.

        Args:
            key: Draws the starts and any noise.
            n: The number of paths.
            ts: Where to report, anywhere in the `span`.
            throw: As for `simulate`.

        Returns:
            `Paths`, whose `ys` are `(n, T, m)`.

        Example:
            ```python
            system, law = pmz.examples.random_decay()
            surrogate = pmz.reduce(system, law, 0, [0, 1], tolerance=0.02)
            ends = surrogate.sample(jr.key(0), 10_000, [1]).ys
            assert abs(ends.mean() - (1 - 1 / jnp.e)) < 0.01
            ```
        """
        if self.start is None:
            raise ValueError(
                "This surrogate is from a file of version 1, which does not hold its "
                "start. Pass starts to `simulate`, or build it again."
            )
        clock = read_times(ts, self.dtype, sde=self.stochastic)
        self.check_times(clock)
        start_key, noise_key = jr.split(as_key(key, "`sample`"))
        u, y0 = self._draw(start_key, as_count("n", n))
        xp: ModuleType = (
            jnp if is_traced((self.start.time, self.snapshots, clock)) else np
        )
        with jax.ensure_compile_time_eval():
            since = xp.asarray(offset(clock.origin, self.origin) + clock.elapsed)
        sign = xp.where(xp.asarray(self.snapshots)[-1] < 0, -1, 1).astype(since.dtype)
        first = xp.asarray(self.start.time)
        # A stationary surrogate may be asked for times before its own first.
        if self.stationary:
            first = xp.minimum(first, since.min())
        order, early = xp.argsort(sign * since), sign * since < sign * first
        times = xp.concatenate([first[None], xp.where(early, first, since)[order]])
        with jax.ensure_compile_time_eval():
            own = Clock.since(self.origin, jnp.asarray(times, self.dtype))
        paths = simulate_at(self.resumed(), y0, own, noise_key, throw)
        ys = self._join(clock, u, paths.ys, xp.argsort(order) + 1, early)
        return dataclasses.replace(paths, ts=clock.ts, ys=ys, labels=self.labels)

    @compiled
    def _draw(self, key: PRNGKeyArray, n: int) -> tuple[Array, Array]:
        assert self.start is not None
        u, frame = self.start.sample(key, n), self.table(self.start.time).frame
        return u, frame.centre + u @ frame.lower.T

    @compiled
    def _join(
        self, clock: Clock, u: Array, ys: Array, rows: Numbers, early: Numbers
    ) -> Array:
        """The paths at all reported times, including those before the `start`.

        At such `early` times, a path keeps its place `u` in the moving frame.
        """
        frames = self._tables(clock.origin, clock.elapsed).frame
        carried = frames.centre + jnp.einsum("tij,nj->nti", frames.lower, u)
        return jnp.where(early[:, None], carried, ys[:, rows])

    @property
    def dtype(self) -> DTypeLike:
        return self.snapshots.dtype

    def check_times(self, clock: Clock, name: str = "ts") -> None:
        if not self.stationary:
            check_within(name, clock, self.origin, self.snapshots, "surrogate")

    def status(self, clock: Clock) -> Codes:
        codes = code(self.result)
        inside = self.stationary or within(clock, self.origin, self.snapshots)
        late = np.int32(number_of(RESULTS.out_of_span))
        return array_module(codes, inside).where((codes != 0) | inside, codes, late)

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            kind = "SDE" if self.stochastic else "ODE"
            names = (
                "an observable"
                if self.resolved is None
                else f"variables {list(self.resolved)}"
            )
            names = ", ".join(self.names) if self.names else names
            span = f"{numbers(self.span)}, {len(self.snapshots)} snapshots"
            return f"Surrogate {kind} for {names}", {
                "basis": repr(self.basis),
                "span": "any time (stationary)" if self.stationary else span,
                "law error": numbers(self.law_error),
                **self._origin_rows(),
                "result": outcome(self.result),
            }

        return summary(self, describe)

    def _origin_rows(self) -> dict[str, str]:
        if self.estimation is None:
            return {"flow error": numbers(self.error)}
        return {
            "correlation error": numbers(self.correlation_error),
            "lag": numbers(self.lag),
            "memory": "none"
            if self.memory is None
            else numbers(self.memory.timescales),
        }
