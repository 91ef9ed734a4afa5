"""What a system tells a solver beside its equation: where it holds, and how to step.

An ordinary model has the defaults. A fitted one, such as a surrogate, has limits.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._compat.tracing import is_traced
from .._compat.xla import on_cpu
from .._core.inputs import namespace, on_host
from .._core.names import Labels
from .._core.periods import Periods
from .._core.results import RESULTS, Codes, code, code_if, first_failure, warn
from .._core.times import Clock, Origin, check_within, within

RARE_SHARE = 0.05
"""A law puts about a thousandth of its samples beyond a few thousand nodes. So a larger
share of starts than this was not drawn from it: the user is asking about rare ones."""


class Scope(NamedTuple):
    """The variables of a system, and the times and states at which it holds.

    Attributes:
        labels: The name of each entry of the state, if the system fixes them.
        dtype: That of a start which has none of its own, such as a list.
        circles: The periods into which its paths are wrapped.
        hidden: How many variables it adds to a start, which are not reported.
        span: An origin, and times since then, between whose ends it holds.
        result: A failure if it holds nowhere, because its fit failed.
        box: Computes bounds on the states that it was fitted to, if it was.
    """

    labels: Labels = None
    dtype: DTypeLike = float
    circles: Periods = None
    hidden: int = 0
    span: tuple[Origin, Float[Array, " times"]] | None = None
    result: RESULTS = RESULTS.successful
    box: Callable[[], Float[Array, "state 2"]] | None = None

    def check_times(self, clock: Clock, name: str = "ts") -> None:
        """Raise if the system does not hold at these times, and they are concrete."""
        if self.span is not None:
            check_within(name, clock, *self.span, "surrogate")

    def status(self, clock: Clock) -> Codes:
        """Whether the system holds at these times, which may be traced."""
        late = self.span is not None and ~within(clock, *self.span)
        return first_failure(code(self.result), code_if(late, RESULTS.out_of_span))


class StepHints(NamedTuple):
    """How a system is best stepped.

    Attributes:
        fuse_euler: An Euler step is best left to XLA, and needs no loop of its own.
        fuse_stages: So are all the stages of a Runge-Kutta step. Such a drift is so
            cheap that several noisy steps can share a loop too.
        share_columns: The columns of the drift have work in common, which is done
            once if they share a loop.
        wide_vectors: The drift is bound by arithmetic, and gains from wide vectors.
        columns: The largest state that is split into scalars. For most drifts, more
            would lengthen the program more than they speed it.
        smooth: It has no pulses, switches or NaN to be searched for.
        compensated: States may be so large, beside their changes, that sums lose them.
        longest: The longest Euler step that is accurate over any span, if known.
        integrator: An `AbstractIntegrator` of its own, which is preferred wherever it
            `serves` the options of a solve.
    """

    fuse_euler: bool = True
    fuse_stages: bool = False
    share_columns: bool = False
    wide_vectors: bool = False
    columns: int = 4
    smooth: bool = False
    compensated: bool = True
    longest: Float[Array, ""] | None = None
    integrator: PyTree = None

    def needs_own_loop(self, staged: bool) -> bool:
        """Whether a loop of its own pays: for each stage, or for an Euler step."""
        return not (self.fuse_stages if staged else self.fuse_euler) and on_cpu()


class Strays(NamedTuple):
    """For each path of a batch, whether it is where its system does not hold.

    For paths that are not stored, these are counts.

    Attributes:
        ran_away: It ended far from there.
        outside: It started beyond where the system was fitted.
        from_a_point: It started from a point that the system cannot spread.
    """

    ran_away: Array
    outside: Array
    from_a_point: Array

    def marked(self) -> Array:
        """Whether each path is one that `warn` is about."""
        rare = self.outside.sum() > int(RARE_SHARE * len(self.outside))
        return self.ran_away | self.from_a_point | (self.outside & rare)

    def number(self, paths: int) -> Array:
        """How many of the `paths` the largest cause for a warning is about."""
        ran_away, outside, from_a_point = (on_host(x).sum() for x in self)
        xp = namespace(outside)
        outside = xp.where(outside > int(RARE_SHARE * paths), outside, 0)
        return xp.maximum(xp.maximum(ran_away, from_a_point), outside)

    def warn(self, paths: int) -> None:
        if is_traced(self):
            return
        ran_away, outside, from_a_point = (int(on_host(x).sum()) for x in self)
        if from_a_point:
            warn(
                "These paths start where the resolved variables are fixed, or tied to "
                "each other, and the surrogate cannot spread a point: they miss the "
                "law. Use `surrogate.sample(key, n, ts)`."
            )
        elif outside > RARE_SHARE * paths:
            warn(
                f"{outside} of {paths} starts lie beyond the nodes that the closure "
                "was fitted to, where it is only a guess; `simulate` marks them in "
                "`outside`. Rebuild it by `reduce` with `method=Ensemble(16384, "
                "tails=7)` and `basis=Splines(16)`, from a law that reaches these "
                "starts."
            )
        elif ran_away:
            warn(
                f"{ran_away} of {paths} paths ran far away from the flow's nodes, "
                "where the closure is only a guess; `simulate` marks them in "
                "`strayed`. Build the surrogate by `reduce(..., tolerance=0.02)`, over "
                "a span that covers them. If it is of a recording, pass a smaller "
                "`dt`, or none."
            )
