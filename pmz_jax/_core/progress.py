"""Showing how far a long call has come."""

import dataclasses
import sys
import time

import diffrax
from jaxtyping import PyTree

from .._compat.threads import after
from .inputs import check_type

DELAY = 5.0
"""The seconds after which a question that was given no meter shows a bar."""

_REFRESH = 0.2  # The bar is drawn again no sooner than this, in seconds.


def as_meter(
    meter: diffrax.AbstractProgressMeter | None,
) -> diffrax.AbstractProgressMeter:
    if meter is None:
        return diffrax.NoProgressMeter()
    kind = diffrax.AbstractProgressMeter
    check_type("progress_meter", meter, kind, "like `diffrax.TqdmProgressMeter()`")
    return meter


class Progress:
    """Drives the user's meter. Without one, an `automatic` bar appears in time."""

    def __init__(self, meter: diffrax.AbstractProgressMeter | None, automatic: bool):
        self._automatic, meter = automatic and meter is None, as_meter(meter)
        if isinstance(meter, diffrax.TqdmProgressMeter):
            meter = dataclasses.replace(meter, refresh_steps=1)
        self._meter: PyTree = None if meter == diffrax.NoProgressMeter() else meter
        self._states: list[PyTree] = []
        self._share, self._text, self._bar, self._drawn = 0.0, "compiling", None, 0.0
        self._began, self._cancel = time.monotonic(), None

    def open(self) -> None:
        if self._automatic and _is_watched():
            self._cancel = after(DELAY, self._appear)

    def show(self, share: float, text: str) -> None:
        """Report the `share` of the work that is done, as far as that can be told."""
        if self._meter is not None:
            # A diffrax meter cannot go back when more work turns out to be needed.
            share, state = max(share, self._share), self._states or [self._meter.init()]
            self._states = [self._meter.step(state[0], share)]
        self._share, self._text = share, text
        if time.monotonic() > self._drawn + _REFRESH:
            self._draw()

    def close(self) -> None:
        if self._cancel is not None:
            self._cancel()
        if self._bar is not None:
            self._bar.close()
        for state in self._states:
            self._meter.close(self._meter.step(state, 1.0))

    def _appear(self) -> None:
        from tqdm import tqdm  # It is slow to import, and seldom needed.

        layout = "{percentage:3.0f}%|{bar:20}| {desc}"
        self._bar = tqdm(total=1, bar_format=layout, leave=False, desc=self._text)
        self._draw()

    def _draw(self) -> None:
        if self._bar is not None:
            self._bar.n, self._drawn = self._share, time.monotonic()
            seconds = self._drawn - self._began
            self._bar.set_description_str(f"{self._text}, {seconds:.0f} s")


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or sys.stderr is not None and sys.stderr.isatty()
