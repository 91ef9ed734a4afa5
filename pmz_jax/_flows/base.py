"""What every flow can do."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, UInt32

from .._compat.tracing import is_traced
from .._core.inputs import (
    Data,
    check_type,
    float_dtype,
    namespace,
    on_device,
    shape_of_data,
)
from .._core.keyed import Naming, of_state
from .._core.limits import MAX_OUTPUT, WORKSPACE, check_size
from .._core.names import Labels, names_of
from .._core.numerics.blocks import map_blocks
from .._core.numerics.linalg import safe_divide
from .._core.periods import Period, select_periods
from .._core.printing import names_row, numbers, outcome, summary
from .._core.results import RESULTS, warn_if_above
from .._core.times import (
    Clock,
    check_within,
    describe_times,
    offset,
    read_times,
    within,
)
from .._core.transforms import compiled
from .._laws.base import AbstractLaw, Nodes, representative_nodes
from .._laws.chaos import freeze_germs
from .._laws.nodes import NodeRequest
from .._models.base import AbstractSystem
from .._solve.observe import Observable, Observations, Observer
from .resolved import SAMPLE, AbstractResolvedFlow, Record
from .timeline import Timeline


class Run(NamedTuple):
    """Frames that follow each other with nothing missing."""

    ts: Float[np.ndarray, " frames"]
    xs: Float[np.ndarray, "frames state"]


class AbstractFlow(eqx.Module):
    """A law at every time of a span.

    A subclass defines `ts`, `system` and an `evaluate` that works on a traced time.
    Closures are then fitted at each of `ts`.

    Attributes:
        ts: The reported times.
        system: The full model, or `None` for data that came without one.
    """

    system: eqx.AbstractVar[AbstractSystem | None]
    if TYPE_CHECKING:  # A type checker would take this for a constructor argument.

        @property
        def ts(self) -> Float[Array, " times"]: ...

    else:
        ts: eqx.AbstractVar[Float[Array, " times"]]

    @abc.abstractmethod
    def evaluate(self, t: Data) -> AbstractLaw:
        """The law at any time `t` in the span.

        It is a `Chaos` for a Galerkin flow, a `Mixture` of them for a mixture start,
        `Gridded` for a grid, and otherwise an `Empirical`.
        """

    def interpolation_error(self, t: Data) -> Float[Array, ""]:
        """How far `evaluate(t)` may be off between snapshots. It warns above 0.02."""
        return jnp.zeros((), self.ts.dtype)

    @property
    def error(self) -> Float[Array, ""]:
        """How wrong the flow may be, in standard deviations: see each method."""
        return jnp.zeros((), self.ts.dtype)

    @property
    def result(self) -> RESULTS:
        """A member of `RESULTS`."""
        return RESULTS.successful

    @property
    def fingerprint(self) -> UInt32[Array, ""]:
        """A hash of the flow's numbers, which its surrogates carry too."""
        return fingerprint_of(self)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return eqx.filter_eval_shape(lambda flow: flow.law_at_row(0), self).dim

    @property
    def labels(self) -> Labels:
        """The name of each entry of the state, such as `x[0]` for part of a vector."""
        return None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the variables, if they have any."""
        return names_of(self.labels)

    @property
    def periods(self) -> tuple[Period, ...]:
        """For each variable, `(low, high)` if it lies on a circle, or else `None`."""
        return (None,) * self.dim

    @property
    def runs(self) -> list[Run] | None:
        """Each `(ts, xs)` of a recording, after splitting at gaps and restarts."""
        return None

    @property
    def unit(self) -> str | None:
        """The unit of a recording's times, such as `"day"`, if that is known."""
        return None

    @property
    def shares_times(self) -> bool:
        """Whether every path has the flow's times."""
        return True

    @compiled
    def mean(self) -> Float[Array, "times state"]:
        """The mean at each of `ts`, `(T, N)`."""
        return self._at_reported(lambda law: law.mean())

    @compiled
    def std(self) -> Float[Array, "times state"]:
        """The standard deviations at each of `ts`, `(T, N)`."""
        return self._at_reported(lambda law: law.std())

    @compiled
    def cov(self) -> Float[Array, "times state state"]:
        """The covariance at each of `ts`, `(T, N, N)`."""
        remedy = "Use `std()`, or `evaluate(t).marginal(indices).cov()`."
        check_size("covariances", len(self.ts) * self.dim**2, MAX_OUTPUT, remedy)
        return self._at_reported(lambda law: law.cov())

    def expect(self, f: Callable[[Array], Data]) -> Float[Array, "times ..."]:
        """The mean of `f(x)` at each of `ts`."""
        return self._expect(
            of_state("f", f, Naming(self.labels), self.dim, self.ts.dtype)[0]
        )

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            if (runs := self.runs) is not None and len(runs) < 32:
                xs = np.concatenate([run.xs for run in runs])
                heading = f"Recording of {self.dim} variables in {len(runs)} runs"
                return heading, {
                    **names_row(self.labels),
                    "frames": f"{len(xs):,}"
                    + (f", in {self.unit}s" if self.unit else ""),
                    "mean": numbers(xs.mean(0)),
                    "std": numbers(xs.std(0)),
                }
            last = self.evaluate(self.ts[-1])
            return f"Flow of {self.dim} variables at {describe_times(self.ts)}", {
                **names_row(self.labels),
                "held as": repr(last).splitlines()[0],
                "final mean": numbers(last.mean()),
                "final std": numbers(last.std()),
                "error": numbers(self.error),
                "result": outcome(self.result),
            }

        return summary(self, describe)

    @compiled
    def _expect(self, f: Callable[[Array], Data]) -> Array:
        return self._at_reported(lambda law: law.expect(f))

    def _at_reported(self, fn: Callable[[AbstractLaw], Array]) -> Array:
        rows = self.full_timeline().reported
        return map_blocks(lambda k: fn(self.law_at_row(k)), rows, WORKSPACE)

    def full_timeline(self) -> Timeline:
        """The times at which it holds its law, and fits closures."""
        return Timeline.at(read_times(self.ts, float_dtype(self.ts)))

    def law_at_row(self, row: ArrayLike) -> AbstractLaw:
        """The law at one row of the timeline's grid."""
        return self.evaluate(jnp.asarray(self.ts)[row])

    def resolve(self, observable: Observable) -> AbstractResolvedFlow:
        """The nodes and the rates that a closure of `observable` is fitted to."""
        if self.system is None:
            raise ValueError(
                "This flow has no `system` to take the drift from. A file does not "
                "hold the model: open it with `load(path, system=system)`."
            )
        periods = select_periods(self.periods, range(self.dim))
        facts = self.error, self.result, self.fingerprint, self.labels, periods
        record = Record(self.full_timeline(), *facts)
        return _ModelRates(record, observable, self._stencil, self._nodes, self)

    @property
    def _nodes(self) -> int | None:
        """How many nodes it has, if it cannot supply more."""
        return None

    @property
    def _stencil(self) -> int:
        """How many snapshots an interpolation in time goes through."""
        return 6


class _ModelRates(AbstractResolvedFlow):
    """The rates that the flow's system gives, at nodes of the flow's law."""

    flow: AbstractFlow

    def _observer(self) -> Observer:
        assert self.flow.system is not None
        return Observer(self.observable, self.flow.system, self.record.timeline.clock)

    def observe(self, row: ArrayLike, request: NodeRequest) -> Observations:
        line, law = self.record.timeline, self.flow.law_at_row(row)
        return self._observer().at_law(line.rate_time(line.grid[row]), law, request)

    def sample(self, row: ArrayLike) -> Nodes:
        law, indices = self.flow.law_at_row(row), self.observable.indices
        if indices is not None:  # Then the rest of a large state need not be drawn.
            return representative_nodes(law.marginal(indices), SAMPLE)
        x, weights = representative_nodes(law, SAMPLE)
        return jax.vmap(self.observable)(x), weights

    def origin(self) -> tuple[AbstractSystem, AbstractLaw] | None:
        if self.nodes is not None or self.flow.system is None:
            return None
        return self.flow.system, self.flow.law_at_row(0)

    def model(self) -> tuple[Observer, int]:
        return self._observer(), self.flow.dim


class AbstractStoredFlow(AbstractFlow):
    """A flow that keeps its law on a grid, and interpolates between snapshots."""

    system: AbstractSystem | None
    record: Record

    @abc.abstractmethod
    def _between(self, elapsed: Float[Array, ""], points: int) -> AbstractLaw:
        """The law at the time `elapsed`, interpolated through `points` snapshots."""

    @property
    def ts(self) -> Float[Array, " times"]:
        return self.record.timeline.clock.ts

    @property
    def error(self) -> Float[Array, ""]:
        return self.record.error

    @property
    def result(self) -> RESULTS:
        return self.record.result

    @property
    def fingerprint(self) -> UInt32[Array, ""]:
        return self.record.fingerprint

    @property
    def labels(self) -> Labels:
        return self.record.labels

    @property
    def periods(self) -> tuple[Period, ...]:
        return self.record.periods or (None,) * self.dim

    @property
    def unit(self) -> str | None:
        return self.record.unit

    def in_unit(self, unit: str | None) -> Self:
        """The same flow, whose times are known to count this unit."""
        return dataclasses.replace(
            self, record=dataclasses.replace(self.record, unit=unit)
        )

    def full_timeline(self) -> Timeline:
        return self.record.timeline

    def labelled(self, labels: Labels) -> Self:
        """The same flow, with these labels."""
        return dataclasses.replace(
            self, record=dataclasses.replace(self.record, labels=labels)
        )

    def with_system(self, system: AbstractSystem) -> Self:
        """The same flow, with its rates taken from `system`."""
        return dataclasses.replace(self, system=system)

    def evaluate(self, t: Data) -> AbstractLaw:
        law, doubt = self._evaluate(self._read_time(t))
        if not is_traced(doubt):
            warn_if_above(
                doubt,
                0.02,
                self.result,
                "The flow has too few snapshots for this time: interpolating may be "
                "off by {error} standard deviations. Raise `snapshots`, or put the "
                "time in `ts`.",
            )
        return freeze_germs(law).labelled(self.labels)

    def interpolation_error(self, t: Data) -> Float[Array, ""]:
        return self._evaluate(self._read_time(t))[1]

    def _read_time(self, t: Data) -> Clock:
        if shape := shape_of_data(t):
            raise ValueError(
                f"`t` must be one time, but has shape {shape}. Use `jax.vmap`."
            )
        line = self.full_timeline()
        clock = read_times([t], self.ts.dtype, name="t")
        check_within("t", clock, line.clock.origin, line.grid, "flow")
        return clock

    @compiled
    def _evaluate(self, clock: Clock) -> tuple[AbstractLaw, Array]:
        """The law, NaN outside the span, and how far a lower order is from it."""
        line = self.full_timeline()
        elapsed = offset(clock.origin, line.clock.origin)
        points = min(self._stencil, len(line.snapshot_rows))
        law, rough = (self._between(elapsed, n) for n in (points, max(points - 1, 1)))
        gap = jnp.abs(law.mean() - rough.mean()) + jnp.abs(law.std() - rough.std())
        doubt = jnp.max(safe_divide(gap, law.std() + 0.01 * jnp.abs(law.mean())))

        row = jnp.argmin(jnp.abs(line.grid - elapsed))
        stored = jnp.abs(line.grid[row] - elapsed) <= 2e-7 * jnp.abs(elapsed)
        covered = within(clock, line.clock.origin, line.grid)

        def choose(exact: Array, blend: Array) -> Array:
            return jnp.where(covered, jnp.where(stored, exact, blend), jnp.nan)

        # At a stored time the value is exact, and the interpolant gives its slope.
        frozen = self._between(jax.lax.stop_gradient(elapsed), points)
        exact = jax.tree.map(
            lambda a, b, c: a + (b - c), self.law_at_row(row), law, frozen
        )
        law = jax.tree.map(choose, exact, law)
        return law, jax.lax.stop_gradient(jnp.where(stored, 0, doubt))


def fingerprint_of(tree: PyTree) -> UInt32[Array, ""]:
    """A hash of every floating leaf. Integer sums do not depend on their order."""
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    xp, total = namespace(leaves), np.zeros(1, np.uint32)
    for leaf in leaves:
        values = np.asarray(leaf) if xp is np else jax.lax.stop_gradient(leaf)
        with np.errstate(over="ignore"):
            words = values.astype(np.float32).ravel().view(np.uint32)
        places = xp.arange(len(words), dtype=np.uint32)
        mixed = (words ^ (words >> 15)) * (2 * places + 1)
        # This is Knuth's multiplier, a prime near 2³² over the golden ratio.
        total = total * np.uint32(2654435761) + mixed.sum(dtype=np.uint32)
    return on_device(total[0], np.uint32)


def check_flow(flow: object) -> None:
    check_type(
        "flow", flow, AbstractFlow, "a flow from `evolve`, `from_paths` or `from_file`"
    )
