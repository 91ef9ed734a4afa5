"""Paths of a surrogate that are outside what it was fitted to."""

from .._base.inputs import is_traced
from .._base.results import warn
from .._systems.tabulated import Strays

# A law puts about a thousandth of its samples beyond a few thousand nodes. So a share
# above this was not drawn from it: the user is asking about rare starts.
RARE_SHARE = 0.05


def warn_of_strays(counts: Strays, paths: int) -> None:
    if is_traced(counts):
        return
    ran_away, outside, from_a_point = map(int, counts)
    if from_a_point:
        warn(
            "These paths start where the resolved variables are fixed, or tied to each "
            "other, and the surrogate cannot spread a point: they miss the law. Use "
            "`surrogate.sample(key, n, ts)`."
        )
    elif outside > RARE_SHARE * paths:
        warn(
            f"{outside} of {paths} starts lie beyond the nodes that the closure was "
            "fitted to, where it is only a guess; `simulate` marks them in `outside`. "
            "Rebuild it by `reduce` with `method=Ensemble(16384, tails=7)` and "
            "`basis=Splines(16)`, from a law that reaches these starts."
        )
    elif ran_away:
        warn(
            f"{ran_away} of {paths} paths ran far away from the flow's nodes, where "
            "the closure is only a guess; `simulate` marks them in `strayed`. Build "
            "the surrogate by `reduce(..., tolerance=0.02)`, over a span that covers "
            "them. If it is of a recording, pass a smaller `dt`, or none."
        )
