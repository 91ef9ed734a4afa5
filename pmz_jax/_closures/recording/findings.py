"""Naming what keeps a surrogate from matching its recording."""

from typing import NamedTuple

import numpy as np

from ..._base.names import Labels, label_of
from ..._flows.recordings.frames import Frames
from ..law_error import TRUSTED_LAW
from ..surrogate import Surrogate
from .compare import Comparison

TRUSTED_CORRELATION = 0.05
"""The `correlation_error` above which a projection warns."""

_TRUSTED_STEP = 0.05  # The relative bias from the recording's step.
_TRUSTED_RATE = 1.3  # The factor by which short-time motion may be off.
_TRANSITIONS = 20  # Slowest times in a recording, which leave an error of a third.


class Finding(NamedTuple):
    """A `cause` in a word or two, what to do, and whether it spoils the surrogate."""

    cause: str
    advice: str
    matters: bool = True


def wrapped_variable(frames: Frames, labels: Labels) -> Finding | None:
    """A variable that jumps across nearly its whole range, and hardly ever halfway."""
    ys, inner = np.asarray(frames.ys), np.asarray(frames.steps)[:-1] > 0
    for i, y in enumerate(ys.T):
        if (frames.periods and frames.periods[i]) or not np.ptp(y):
            continue
        jumps = np.abs(np.diff(y))[inner] / np.ptp(y)
        across, halfway = jumps > 0.7, np.abs(jumps - 0.5) < 0.1
        if not across.any() or across.all() or halfway.sum() > across.sum() / 3:
            continue
        # Taken the short way round, those jumps are like the others.
        if np.median(1 - jumps[across]) < 3 * np.sqrt(np.mean(jumps[~across] ** 2)):
            return Finding(
                "wrapping",
                f"The recording of {label_of(labels, i)} looks wrapped, like an angle: "
                f"it jumps between {y.min():.3g} and {y.max():.3g}. If it is periodic, "
                "declare its `(low, high)` in `periods=`, since wrapping spoils the "
                "drift and the noise.",
            )
    return None


def find_faults(
    surrogate: Surrogate, frames: Frames, found: Comparison, chosen_lag: bool
) -> list[Finding]:
    """The gravest first. `chosen_lag` says that the user has given up shorter times."""
    if wrapped := wrapped_variable(frames, surrogate.labels):
        return [wrapped]
    faults, (lags, recorded) = [], map(np.asarray, (found.lags, found.recorded))
    if (bias := float(surrogate.snapshot_error)) > _TRUSTED_STEP:
        advice = (
            "The recording is too coarse: so much changes between two frames that the "
            f"rates have a relative bias of {bias:.2g} or more. Record more often, or "
            "give `from_paths` the `system`."
        )
        faults.append(Finding("coarse recording", advice))
    if not np.isfinite(found.law_errors).all():
        advice = (
            "The surrogate is not stable: its paths run away from the recording. Use "
            "`basis=Splines(8)` or a lower degree, less `memory`, or a longer "
            "recording."
        )
        return [*faults, Finding("instability", advice)]
    chance = 0.0
    if found.settled:
        slowest = np.trapezoid(np.abs(1 - recorded), lags, axis=0).max() + 0.5
        chance = np.sqrt(2 * slowest / len(frames.ys))
        if len(frames.ys) < 2 * _TRANSITIONS * slowest:
            advice = (
                "The recording has too few transitions: it is not much over "
                f"{len(frames.ys) / slowest:.0f} times as long as its slowest motion, "
                f"so its histogram and its rates are uncertain by {chance:.0%} or "
                "more. Record for longer."
            )
            faults.append(Finding("too few transitions", advice))
        faults += _timing(
            surrogate, found, float(np.asarray(frames.steps).max()), chosen_lag
        )
    if (error := float(np.max(found.law_errors))) > np.hypot(TRUSTED_LAW, chance):
        remedy = (
            "Use `basis=Splines(16)`."
            if surrogate.dim == 1 and not surrogate.basis.is_local
            else (
                "Use a richer `basis`, record more often, or resolve fewer variables."
            )
        )
        advice = (
            f"The surrogate's law is off by {error:.2g} standard deviations "
            f"(`law_error`). {remedy}"
        )
        faults.append(Finding("law", advice))
    return sorted(faults, key=lambda fault: not fault.matters)


def _timing(
    surrogate: Surrogate, found: Comparison, step: float, chosen_lag: bool
) -> list[Finding]:
    """Compare how far the two move over short lags, and their autocorrelations."""
    lags, recorded, modelled, stderr = map(
        np.asarray, (found.lags, found.recorded, found.modelled, found.stderr)
    )
    lag, error = float(np.asarray(surrogate.lag)) / step, float(np.max(found.excess()))
    # The logarithm of how much further the recording moves, less what chance explains.
    ratios = np.log((recorded + 1e-30) / (modelled + 1e-30))
    ratios = np.sign(ratios) * np.maximum(
        np.abs(ratios) - 3 * stderr / (recorded + 1e-30), 0
    )
    limit, longer = (
        np.log(_TRUSTED_RATE),
        (lags > 0.99 * lag)[:, None] & (recorded > 0.01) & (recorded < 0.5),
    )
    faster, slower = ((sign * ratios * longer).max() > limit for sign in (1, -1))
    off, faults = error > TRUSTED_CORRELATION or faster or slower, []
    # Under plain diffusion, the mean square of a move grows as its lag does.
    diffusive = recorded[0] * lags[1] / lags[0]
    if ratios[0].max() > limit / 2 or (
        slower and (recorded[1] < 0.8 * diffusive).any()
    ):
        advice = (
            "The recording holds measurement noise, or motion that is faster than its "
            "frames. A longer `lag` leaves that behind"
        )
        left = slower or (-ratios * longer).max() > limit / 2
        advice += (
            ", and this one is too short."
            if left
            else f", as this one of {lag * step:.3g} does."
        )
        faults.append(Finding("measurement noise", advice, bool(left)))
    smoother = ratios[0].min() < -2 * limit
    if off or smoother:
        more = (
            "Pass `memory=3`"
            if surrogate.memory is None
            else "Try another count for `memory` or a richer `basis`"
        )
        sign = (
            f"its autocorrelation is off by {error:.2g} (`correlation_error`)"
            if error > TRUSTED_CORRELATION
            else "its time scales change with the lag"
        )
        advice = (
            f"The recording has memory that the surrogate lacks: {sign}, so its rates "
            f"may be wrong. {more}, or resolve more variables."
        )
        if not off:
            advice += (
                f" If only times beyond {lag * step:.3g} matter, pass that as `lag`."
            )
        faults.append(Finding("memory", advice, bool(off or not chosen_lag)))
        if (recorded[1] > 1.5 * diffusive).any():
            advice = (
                "The data are smooth, or inertial: from frame to frame they move with "
                "a velocity. Record that too, or use `memory`. If they have no noise "
                "at all, pass `deterministic=True`."
            )
            faults.append(
                Finding("smooth or inertial data", advice, faults[-1].matters)
            )
    return faults
