"""How much a question may solve, and the one bar that shows its progress."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Self

import diffrax

from .._paths.planning.plan import Plan, SolverOptions

MAX_WORK = 2**34
"""Paths times steps times variables: a few minutes on two cores."""

_ADAPTIVE_STEPS = 300  # An adaptive solve costs about as much as so many fixed steps.


def path_cost(plan: Plan, dim: int) -> int:
    """The work of one path, in steps of one variable."""
    steps = _ADAPTIVE_STEPS if plan.schedule is None else plan.schedule.total
    return max(steps, 1) * dim


class Budget:
    """Counts the paths of a question. As a context manager, it shows their progress.

    It allows `most_work`; or with `most_solves`, that many paths of any cost. `chosen`
    holds any solver that a stiff model has turned out to need.
    """

    def __init__(
        self,
        meter: diffrax.AbstractProgressMeter | None = None,
        most_solves: int | None = None,
        most_work: float = MAX_WORK,
    ):
        if isinstance(meter, diffrax.TqdmProgressMeter):
            meter = dataclasses.replace(meter, refresh_steps=1)
        self.meter, self.solves, self.spent = meter, 0, 0.0
        self.chosen: SolverOptions = {}
        self.by_solves = most_solves is not None
        self.most = float(most_work if most_solves is None else most_solves)
        self._shown, self._progress, self._open = None, 0.0, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.meter is not None and self._open:
            self.meter.close(self.meter.step(self._shown, 1.0))  # pyright: ignore[reportArgumentType]

    def _units(self, paths: float, cost: int) -> float:
        return paths if self.by_solves else paths * cost

    def allows(self, paths: float, cost: int) -> bool:
        return self.spent + self._units(paths, cost) <= self.most

    @contextlib.contextmanager
    def share(self, share: float) -> Iterator[None]:
        """For a while, allow only this `share` of what is left."""
        most, self.most = self.most, self.spent + share * (self.most - self.spent)
        try:
            yield
        finally:
            self.most = most

    def spend(self, paths: int, cost: int) -> None:
        self.solves += paths
        self.spent += self._units(paths, cost)

    def advance(self, share: float) -> None:
        """Move the progress bar by a `share` of the current round of paths.

        The number of rounds is not known, so each round fills a third of the bar that
        is left.
        """
        if self.meter is None or isinstance(self.meter, diffrax.NoProgressMeter):
            return
        if not self._open:
            self._shown, self._open = self.meter.init(), True
        self._progress = 1 - (1 - self._progress) * (2 / 3) ** share
        self._shown = self.meter.step(self._shown, self._progress)  # pyright: ignore[reportArgumentType]
