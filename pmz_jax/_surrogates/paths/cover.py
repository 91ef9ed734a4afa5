"""The starts that a map has learned from, and so holds for."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.inputs import Numbers, array_module
from ..._core.numerics.linalg import ratio
from .encoder import Coordinates, Encoder, Rows

_MARGIN = 1.04  # A map still holds a little way beyond the last start that it saw.
_WIDE_GAP = 0.1  # An empty stretch of this share of a range parts two clusters.


class Cover(eqx.Module):
    """A range for each entry and each input, within the subspace of the starts.

    Attributes:
        middle: The middle of each range, for the entries and then for the inputs.
        gain: One over half the width of each range, or zero if it is not checked.
        gaps: An empty stretch within each range, or `None` if there is none at all.
        weights: Turn squared inputs into a squared radius, which is one at the edge.
        slack: How far a start may be from the subspace, in standard deviations.
    """

    middle: Float[Array, " ranges"]
    gain: Float[Array, " ranges"]
    gaps: Float[Array, "2 ranges"] | None
    weights: Float[Array, " inputs"]
    slack: Float[Array, ""] | None

    def distance(self, at: Coordinates) -> Float[Array, " batch"]:
        """How far out each start is: zero in the middle, and one at the edge."""
        xp, count = array_module(self, at), at.entries.shape[1]
        entries = xp.abs(at.entries - self.middle[:count]) * self.gain[:count]
        inputs = xp.abs(at.inputs - self.middle[count:]) * self.gain[count:]
        return xp.maximum(entries.max(1), inputs.max(1, initial=0))

    def outside(self, encoder: Encoder, x: Numbers) -> Bool[Array, " batch"]:
        at, dim = encoder(x), x.shape[1]
        xp, fixed = array_module(self, at), encoder.centre[:dim]
        out = (self.distance(at) > 1) | (at.inputs**2 @ self.weights > 1)
        # A fixed entry may differ by the rounding to another precision.
        allowed = xp.where(encoder.gain[:dim] > 0, np.inf, 1e-6 * xp.abs(fixed))
        out = out | (xp.abs(x - fixed) > allowed).any(1)
        if self.slack is not None:
            rest = at.entries[:, :dim] - at.linear @ encoder.axes.T
            out = out | (xp.abs(rest) > self.slack).any(1)
        if self.gaps is not None:
            values = xp.hstack([at.entries, at.inputs])
            out = out | ((values > self.gaps[0]) & (values < self.gaps[1])).any(1)
        return out

    @classmethod
    def fit(cls, encoder: Encoder, x: Rows) -> "Cover":
        """The cover of all the starts `x` that a map was fitted to or checked on."""
        at, dim = encoder(x), x.shape[1]
        values = np.sort(np.hstack([at.entries, at.inputs]), 0)
        # Where a tail thins out, its range is continued by as much as its last starts
        # span. Otherwise a law of many variables would often fall outside some range.
        inner, most = min(16, len(x) // 4), 0.08 * (values[-1] - values[0])
        low = values[0] - np.minimum(values[inner] - values[0], most)
        high = values[-1] + np.minimum(values[-1] - values[-1 - inner], most)
        gain = ratio(np.full_like(low, 2 / _MARGIN), high - low)
        gain[list(encoder.skewed)] = 0  # Their transformed copies are checked instead.
        weights = ratio(np.ones(1, x.dtype), at.inputs.var(0))
        weights = ratio(weights, _MARGIN**2 * (at.inputs**2 @ weights).max())
        slack = None
        if encoder.axes.shape[1] < np.count_nonzero(encoder.gain[:dim]):
            rest = at.entries[:, :dim] - at.linear @ encoder.axes.T
            slack = np.asarray(0.01 + 2 * np.abs(rest).max(), x.dtype)
        return cls((low + high) / 2, gain, _gaps(values, gain), weights, slack)  # pyright: ignore


def _gaps(values: Rows, gain: np.ndarray) -> np.ndarray | None:
    """The middle half of any wide gap in each sorted column, away from its tails."""
    tail = max(len(values) // 100, 1)
    bulk, columns = values[tail - 1 : len(values) - tail + 1], np.arange(len(gain))
    rows = np.diff(bulk, axis=0).argmax(0)
    left, right = bulk[rows, columns], bulk[rows + 1, columns]
    wide = (right - left) * gain > 2 * _WIDE_GAP
    quarter = (right - left) / 4
    return np.stack([left + quarter, right - quarter]) * wide if wide.any() else None
