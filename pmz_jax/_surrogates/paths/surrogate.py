"""The surrogate that stands in for an ODE, path by path."""

import dataclasses
import itertools
from operator import attrgetter
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._core.derivatives import constant
from ..._core.inputs import Data, Numbers, as_count, as_key, namespace
from ..._core.names import Labels, names_of
from ..._core.numerics.linalg import ratio
from ..._core.printing import numbers, outcome, solves_row, summary
from ..._core.results import RESULTS, Codes, code_if
from ..._core.settings import Keywords, Settings
from ..._core.times import Clock, Origin, absolute, offset, read_times
from ..._core.transforms import cast, compiled_plainly, numpy_promotion
from ..._laws.base import AbstractLaw
from ..._models.base import AbstractSystem, State
from ..._models.scope import Scope, Shown, StepHints, Strays
from ..._solve.noise.kinds import Ids, NoiseSource
from ..._solve.problem import AbstractIntegrator, Keep, Problem, Starts, cache_chunk
from ..._solve.simulate import Paths, paths_from
from ..._solve.task import Task
from .cover import Cover
from .encoder import Encoder
from .map import PathMap

_BEYOND = (
    "lie beyond the starts that the surrogate has learned from, where its paths are "
    "only a guess; `simulate` marks them in `outside`. Rebuild it by `reduce` with a "
    "larger `reach`, such as 7, or from a law that holds these starts."
)


class Accuracy(eqx.Module):
    """What fresh paths of the model showed of a map.

    Attributes:
        errors: The root mean square error at each snapshot, in the variables' units.
        scale: The standard deviations that `path_error` divides those by.
        growth: Distances in the cover, and the factor on `errors` for starts there.
        tail: The further factor within which the error at one start is, 99 times in
            100.
        starts: A few fresh starts, the last of which has the largest error.
        paths: The model's paths from them.
    """

    path_error: Float[Array, ""]
    law_error: Float[Array, ""]
    horizon: Float[Array, ""]
    errors: Float[Array, "snapshots m"]
    scale: Float[Array, "snapshots m"]
    growth: Float[Array, "2 knots"]
    tail: Float[Array, ""]
    starts: Float[Array, "few state"]
    paths: Float[Array, "few snapshots m"]
    result: RESULTS
    converged: Bool[Array, ""] | None = None
    solves: Int[Array, ""] | None = None
    recipe: Settings | None = None


class PathSurrogate(AbstractSystem):
    """A map from the full model's start to the path of the resolved variables.

    `reduce(..., keep="paths")` makes one. It goes into `simulate` and the questions in
    place of the model. They take the model's starts, at the first time of the `span`,
    and their paths and functions see the resolved variables alone.

    Attributes:
        law: The law of the starts that it was built for.
        resolved: The indices of its variables in the full state, or `None` if they
            are an observable.
        reach: How far out it has learned the starts, in standard deviations.
        snapshots: The times of its tables, counted from the first.
        path_error: The root mean square distance from the model's path, over fresh
            starts, in standard deviations. It is the largest over times and variables.
        law_error: As for a `Surrogate`.
        converged: Whether `path_error` is within the tolerance.
        solves: The paths of the full model that were used to build it.
        result: A member of `RESULTS`.
    """

    map: PathMap
    cover: Cover
    law: AbstractLaw
    origin: Origin
    report: Accuracy
    resolved: tuple[int, ...] | None = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    shift: Float[Array, " m"] | None = None

    snapshots = property(attrgetter("map.snapshots.times"))
    dtype = property(attrgetter("map.levels.dtype"))
    path_error = property(attrgetter("report.path_error"))
    law_error = property(attrgetter("report.law_error"))
    converged = property(attrgetter("report.converged"))
    solves = property(attrgetter("report.solves"))
    result = property(attrgetter("report.result"))

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the resolved variables, if they have any."""
        return names_of(self.labels)

    @property
    def size(self) -> int:
        """The number of resolved variables."""
        return self.map.levels.shape[-1]

    dim = size

    @property
    def span(self) -> Float[Array, " 2"]:
        """The time of its starts, and the last at which it holds."""
        return absolute(self.origin, jnp.stack([self.snapshots[0], self.snapshots[-1]]))

    @property
    def horizon(self) -> Float[Array, ""]:
        """The time up to which its error is within the tolerance."""
        return absolute(self.origin, self.report.horizon)

    @property
    def settings(self) -> Keywords | None:
        """The keywords with which `reduce` builds it again, or `None` after `load`."""
        return self.report.recipe and self.report.recipe.keywords()

    def drift(self, t: Data, x: Data) -> State:
        raise TypeError(
            "`system` maps a start to a path, and has no drift. It goes into "
            "`simulate` and the questions. Pass the full model here."
        )

    def state_scope(self) -> Scope:
        return Scope(
            self.law.labels,
            self.dtype,
            span=(self.origin, self.snapshots),
            result=self.result,
            box=lambda: self.law.quantile([0, 1]).T,
            beyond=_BEYOND,
            shown=Shown(
                self.law.dim, self.size, self.labels, self.resolved, self.reach
            ),
        )

    def step_hints(self) -> StepHints:
        return StepHints(wide_vectors=True, smooth=True, integrator=MapLookUp())

    def find_strays(self, clock: Clock, y0: Array, first: Array, last: Array) -> Strays:
        outside = self.cover.outside(self.map.encoder, constant(y0).astype(self.dtype))
        none = outside & False
        return Strays(none, outside, none)

    @numpy_promotion
    def doubts(self, clock: Clock, starts: Numbers, whole_paths: bool) -> list[str]:
        host, starts = jax.device_get((self, starts))
        with np.errstate(all="ignore"):
            strays = host.find_strays(clock, starts, starts, starts)
        return strays.doubts(len(starts), self.state_scope())

    def variants(self, starts: Numbers) -> list[AbstractSystem]:
        factor = _error_factor(self.map.encoder, self.report.tail, starts)
        # These signs cover every linear function of up to three variables.
        signs = itertools.product((1, -1), repeat=min(self.size, 3))
        shifts = (np.resize(sign, self.size).astype(self.dtype) for sign in signs)
        xp = namespace(factor)
        return [dataclasses.replace(self, shift=xp.asarray(factor) * x) for x in shifts]

    def looked_up(self, clock: Clock, y0: Starts) -> Float[Array, "batch times m"]:
        """The paths, moved by `shift` times the typical error of each, if it is set."""
        t = offset(clock.origin, self.origin) + clock.elapsed.astype(self.dtype)
        path_map, cover, report, t = cast(
            (self.map, self.cover, self.report, t), y0.dtype
        )
        ys = path_map(t, y0)
        if self.shift is None:
            return ys
        errors = jnp.abs(path_map.snapshots.near(t).blend(report.errors))
        growth = jnp.interp(cover.distance(path_map.encoder(y0)), *report.growth)
        return ys + constant(
            growth[:, None, None] * errors * self.shift.astype(y0.dtype)
        )

    def sample(
        self, key: PRNGKeyArray, n: int, ts: Data, *, throw: bool = True
    ) -> Paths:
        """Paths from the law that the surrogate was built for.

        Args:
            key: Draws the starts.
            n: The number of paths.
            ts: Where to report, anywhere in the `span`.
            throw: As for `simulate`.

        Returns:
            `Paths`, whose `ys` are `(n, T, m)`.

        Example:
            ```python
            fast = pmz.reduce(*pmz.examples.linear(), 0, [0, 1], keep="paths")
            assert fast.sample(jr.key(0), 100, [0.5, 1]).ys.shape == (100, 2, 1)
            ```
        """
        clock = read_times(ts, self.dtype)
        self.state_scope()._replace(shown=None).check_times(clock)
        y0 = self.law.sample(as_key(key, "`sample`"), as_count("n", n))
        with jax.ensure_compile_time_eval():
            since = offset(clock.origin, self.origin) + clock.elapsed
            order = jnp.argsort(jnp.abs(since))
            times = jnp.append(
                0 * since[0], jnp.copysign(since[order], self.snapshots[-1])
            )
            whole, rows = Clock.since(self.origin, times), jnp.argsort(order) + 1
        task = Task(self, whole, self.law.dim, throw=bool(throw))
        paths = paths_from(task, y0, NoiseSource(None))
        ys = paths.ys[:, rows]
        return dataclasses.replace(paths, ts=clock.ts, ys=ys, labels=self.labels)

    def __repr__(self) -> str:
        def describe() -> tuple[str, dict[str, str]]:
            names = self.resolved and f"variables {list(self.resolved)}"
            names = ", ".join(self.names) if self.names else names or "an observable"
            network, inputs = self.map.network, self.map.encoder.axes.shape[1]
            kind = network and f"a network of width {len(network.biases[-1])}"
            holds = {} if self.converged else {"holds until": numbers(self.horizon)}
            return f"Surrogate of the paths of {names}", {
                "map": f"{kind or 'linear'}, of {inputs} components of the start",
                "span": f"{numbers(self.span)}, {len(self.snapshots)} snapshots",
                "path error": numbers(self.path_error),
                **holds,
                "law error": numbers(self.law_error),
                **solves_row(self.solves, self.converged),
                "result": outcome(self.result),
            }

        return summary(self, describe)


@compiled_plainly
def _error_factor(encoder: Encoder, tail: Array, starts: Starts) -> Float[Array, ""]:
    """How many typical errors the mean error over these starts may be.

    Errors at different starts partly cancel, so it is one for starts as spread out as
    the law's, and `tail` for a single start.
    """
    entries = cast(encoder, starts.dtype)(constant(starts)).entries
    spread = ratio(entries.std(0).sum(), jnp.sum(encoder.gain > 0, dtype=starts.dtype))
    return tail - (tail - 1) * jnp.minimum(spread, 1)


class MapLookUp(AbstractIntegrator):
    """Reads the paths off the map of a `PathSurrogate`, whatever the options are."""

    looks_up: ClassVar[bool] = True

    def solve(
        self, problem: Problem, y0: Starts, ids: Ids, keep: Keep
    ) -> tuple[PyTree, Codes]:
        surrogate: PyTree = problem.system
        ys = surrogate.looked_up(problem.clock, y0)
        kept = jax.vmap(jax.vmap(keep), (None, 0))(problem.clock.elapsed, ys)
        return kept, code_if(~jnp.isfinite(ys).all((1, 2)), RESULTS.diverged)

    def largest_chunk(self, dim: int) -> int:
        return cache_chunk(2**21, 2 * dim + 224)
