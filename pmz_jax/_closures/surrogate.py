"""The reduced model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, UInt32

from .._base.interpolation import interpolate
from .._base.linalg import clip, safe_divide
from .._base.printing import numbers, outcome, summary
from .._base.results import RESULTS, Codes, code, code_if, first_failure
from .._base.times import Clock, Origin, absolute, check_within, offset, within
from .._base.transforms import numpy_promotion
from .basis import AbstractBasis
from .closure import AbstractClosure, Row, make_row
from .regress import Table


class Surrogate(AbstractClosure):
    """A memoryless ODE or SDE for the resolved variables. `project` makes one.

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

    @property
    def dim(self) -> int:
        return self.tables.frame.centre.shape[-1]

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

    @numpy_promotion
    def tabulate(self, origin: Origin, elapsed: Float[Array, ""]) -> Row:
        if len(self.snapshots) == 1:
            return make_row(self.basis, jax.tree.map(lambda x: x[0], self.tables))
        t = offset(origin, self.origin) + elapsed.astype(self.snapshots.dtype)
        first, last = self.snapshots[0], self.snapshots[-1]
        t = clip(t, jnp.minimum(first, last), jnp.maximum(first, last))
        return make_row(
            self.basis, table_at(self.snapshots, self.tables, t, self.points)
        )

    @property
    def has_snapshots(self) -> bool:
        return len(self.snapshots) > 1

    @numpy_promotion
    def snapshots_since(self, origin: Origin) -> Float[Array, " snapshots"]:
        snapshots = jnp.where(
            self.snapshots[-1] < self.snapshots[0], self.snapshots[::-1], self.snapshots
        )
        return snapshots - offset(origin, self.origin)

    def strayed(self, clock: Clock, first: Array, last: Array) -> Bool[Array, " batch"]:
        if not self.has_snapshots:
            return super().strayed(clock, first, last)
        before, after = (self.tabulate(clock.origin, clock.elapsed[k]) for k in (0, -1))

        def reach(row: Row, y: Array) -> Array:
            u = ((y - row.centre)[:, None] * row.whiten).sum(2)
            return safe_divide(jnp.abs(u), row.high - row.low).max(1)

        # A law may be narrower than the solver's error, so the gap must be large too.
        frame = self.tables.frame
        size = jnp.ptp(frame.centre, axis=0) + jnp.abs(frame.lower).max((0, 2))
        large = (jnp.abs(last - after.centre) > size).any(1)
        return large & (reach(after, last) > 4 * jnp.maximum(reach(before, first), 0.5))

    @property
    def dtype(self) -> DTypeLike:
        return self.snapshots.dtype

    def check_times(self, clock: Clock, name: str = "ts") -> None:
        if not self.stationary:
            check_within(name, clock, self.origin, self.snapshots, "surrogate")

    def status(self, clock: Clock) -> Codes:
        outside = (
            False if self.stationary else ~within(clock, self.origin, self.snapshots)
        )
        return first_failure(code(self.result), code_if(outside, RESULTS.out_of_span))

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            kind = "SDE" if self.stochastic else "ODE"
            names = (
                "an observable"
                if self.resolved is None
                else f"variables {list(self.resolved)}"
            )
            span = f"{numbers(self.span)}, {len(self.snapshots)} snapshots"
            return f"Surrogate {kind} for {names}", {
                "basis": repr(self.basis),
                "span": "any time (stationary)" if self.stationary else span,
                "flow error": numbers(self.error),
                "result": outcome(self.result),
            }

        return summary(self, describe)


@eqx.filter_jit  # One solve tabulates in many places, and this is then traced once.
def table_at(
    snapshots: Array, tables: Table, t: Float[Array, ""], points: int
) -> Table:
    """Interpolate the frame and the coefficients alike.

    A drift that is linear and constant in time is then exact at every time, because
    its coefficients are a fixed linear function of the frame.
    """
    table = interpolate(snapshots, tables, t, points)
    if points == 1:
        return table
    lower = table.frame.lower
    # A high order can overshoot below zero where a spread collapses or first appears.
    safe = interpolate(snapshots, jnp.diagonal(tables.frame.lower, 0, 1, 2), t, 2)
    pivots = jnp.where(safe > 0, jnp.maximum(jnp.diagonal(lower), safe / 4), 0)
    lower = jnp.where(jnp.eye(len(lower), dtype=bool), pivots, lower)
    return table._replace(frame=table.frame._replace(lower=lower))
