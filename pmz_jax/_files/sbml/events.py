"""The times at which a model jumps, found from its formulas in the time alone."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._densities.grid.line import changes
from .formulas import RELATIONS, TIME, Formula, evaluate, names_in, parts, substituted
from .network import Network, TimedEvent

_PERIODIC = (
    "sin",
    "cos",
    "tan",
    "sec",
    "csc",
    "cot",
    "floor",
    "ceiling",
    "rem",
    "quotient",
)
# The roots of a trigger are looked for between these times.
_GRID = np.append(0, np.geomspace(1e-12, 1e12, 2**14))


class Moment(NamedTuple):
    """A jump at `time`, from the model as it is at `before` to how it is `after`."""

    time: float
    before: float
    after: float
    events: tuple[TimedEvent, ...]


class Timing:
    """Reads formulas that depend on the time and on `constants` alone.

    Attributes:
        read: The constants that decide when events happen.
    """

    def __init__(self, network: Network, constants: Mapping[str, float], eps: float):
        self.network, self.constants, self.eps = network, constants, eps
        self.read: set[str] = set()

    def _in_time(self, formula: Formula) -> "Formula | None":
        """The formula with its constants put in, or `None` if it reads the state."""
        own = substituted(formula, lambda x: self.constants.get(x, x))
        return own if names_in(own) <= {TIME} else None

    def _roots(self, formula: Formula) -> tuple[set[float], bool]:
        """The times at which a comparison changes, and whether those are all."""
        found, complete = set(), True
        for part in parts(formula):
            if not isinstance(part, tuple):
                continue
            gaps = (
                [("minus", *part[1:])]
                if part[0] in RELATIONS and len(part) == 3
                else []
            )
            for gap in gaps:
                own = self._in_time(self.network.inlined(gap))
                if own is None or TIME not in names_in(own):
                    continue
                if any(
                    isinstance(x, tuple) and x[0] in _PERIODIC and TIME in names_in(x)
                    for x in parts(own)
                ):
                    complete = False
                else:
                    found |= _zeros(own)
        return found, complete

    def moments(self) -> tuple[list[float], list[Moment]]:
        """The times of all jumps, and those at which the state may jump too."""
        network, firings = self.network, []
        for event in network.events:
            firings += [(*when, event) for when in self._firings(event)]
        resized = {
            when
            for volume in set(network.volumes.values()) & set(network.rules)
            for when in self._resizings(volume)
        }
        moments = []
        for time, late in sorted(resized | {(time, late) for time, late, _ in firings}):
            events = [event for *when, event in firings if when == [time, late]]
            # A strict inequality holds only after its time, by more than round-off.
            near = 32 * self.eps * time or 1e-20
            ends = (time, time + near) if late else (time - near * (time > 0), time)
            moments.append(Moment(ends[1], *ends, self._ordered(events, time)))
        times = {moment.time for moment in moments}
        for formula in network.rules.values():
            times |= {time for time in self._roots(formula)[0] if time > 0}
        return sorted(times), moments

    def _resizings(self, volume: str) -> list[tuple[float, bool]]:
        formula = self.network.inlined(volume)
        roots, complete = self._roots(formula)
        if not complete:
            raise ValueError(
                f"The size of `{volume}` jumps without end, which is not supported."
            )
        self.read |= names_in(formula) if roots else set()
        return list(itertools.product(roots, (False, True)))

    def _firings(self, event: TimedEvent) -> list[tuple[float, bool]]:
        """The times at which an event's trigger turns true.

        Each comes with whether the trigger holds only just after that time.
        """
        formula = self.network.inlined(event.trigger)
        trigger, (roots, complete) = self._in_time(formula), self._roots(formula)
        # A number may stand for a truth value, and is then true wherever it is not
        # zero.
        if (
            trigger is None
            or not complete
            or TIME in names_in(_without_relations(formula))
        ):
            cause = (
                "depends on the state"
                if trigger is None
                else "repeats, or is no comparison"
            )
            raise ValueError(
                f"The trigger of the event {event.name} {cause}. Only events at fixed "
                "times are supported."
            )
        self.read |= names_in(formula)
        times, found, held = sorted(roots | {0.0}), [], not event.armed
        for time, later in zip(times, [*times[1:], 2 * times[-1] + 1], strict=True):
            for late, t in ((False, time), (True, (time + later) / 2)):
                holds = bool(evaluate(_rounded(trigger, t), {TIME: np.float64(t)}))
                found += [(time, late)] * (holds and not held)
                held = holds
        return found

    def _ordered(self, events: list[TimedEvent], time: float) -> tuple[TimedEvent, ...]:
        """Simultaneous events in the order of their priorities.

        Without priorities, SBML allows any order.
        """
        if len(events) < 2:
            return tuple(events)
        ranks = {}
        for event in events:
            if event.priority is not None:
                formula = self.network.inlined(event.priority)
                if (own := self._in_time(formula)) is None:
                    raise ValueError(
                        f"The priority of the event {event.name} depends on the state, "
                        "which is not supported."
                    )
                self.read |= names_in(formula)
                ranks[event.name] = float(evaluate(own, {TIME: np.float64(time)}))  # pyright: ignore
        for a, b in itertools.permutations(events, 2):
            read = [
                self.network.inlined(x) for x in b.assignments.values() if not b.early
            ]
            touched = set(b.assignments).union(*map(names_in, read))
            if ranks.get(a.name, np.nan) == ranks.get(b.name) and touched & set(
                a.assignments
            ):
                raise ValueError(
                    f"The events {a.name} and {b.name} have the same time and "
                    "priority, so their order is random, which is not supported."
                )
        return tuple(sorted(events, key=lambda event: -ranks.get(event.name, -np.inf)))


def _zeros(formula: Formula) -> set[float]:
    def sign(t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sign(evaluate(formula, {TIME: t}) + 0 * t))

    signs = sign(_GRID)
    rows = np.flatnonzero(signs[:-1] != signs[1:])
    _, high = changes(sign, _GRID[rows], _GRID[rows + 1])
    # Rounding gives a time that the file wrote in decimals exactly.
    return {float(f"{time:.14g}") if time > 1e-20 else 0.0 for time in high}


def _rounded(formula: Formula, t: float) -> Formula:
    """The formula, with sides of a comparison made equal if only round-off differs."""
    if not isinstance(formula, tuple):
        return formula
    if formula[0] in RELATIONS and len(formula) == 3:
        a, b = (evaluate(side, {TIME: np.float64(t)}) for side in formula[1:])
        if np.isclose(a, b, rtol=1e-13, atol=0):
            return formula[0], 0.0, 0.0
    return formula[0], *(_rounded(part, t) for part in formula[1:])


def _without_relations(formula: Formula) -> Formula:
    if not isinstance(formula, tuple):
        return formula
    if formula[0] in RELATIONS:
        return 0.0
    return formula[0], *map(_without_relations, formula[1:])
