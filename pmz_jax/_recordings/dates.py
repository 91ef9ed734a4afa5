"""Dates and clock times as numbers that count from the first."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from .._flows.base import Run

if TYPE_CHECKING:
    from pandas import Series

Instants = Shaped[np.ndarray, " frames"]

_SECONDS = {
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "business day": 86400.0,
    "week": 7 * 86400.0,
    "month": 30.436875 * 86400,
    "quarter": 3 * 30.436875 * 86400,
    "year": 365.2425 * 86400,
}
_BUSINESS_DAYS = {"week": 5, "month": 21, "quarter": 63, "year": 252}
# A holiday lasts at most so many business days, as at the lunar new year.
_LONGEST_HOLIDAY = 7
# A step that is longer than so many usual ones is a gap, however few the frames.
_HOLE = 20

DATE = re.compile(
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?!\d)|\d{4}[-/]\d\d?$|\d{4}-?[MQ]\d\d?$"
    r"|\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)(?![\d,])"
    r"|(\d{1,2}[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ]+\d",
    re.IGNORECASE,
)
CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?$", re.IGNORECASE)
_ZONE = r"(?<=:\d\d)(\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
_EITHER_WAY = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)"


class Stamps(NamedTuple):
    """Instants in universal time, and as the local clock showed them."""

    universal: Instants
    local: Instants

    def rows(self, rows: slice | np.ndarray) -> "Stamps":
        return Stamps(self.universal[rows], self.local[rows])


class Unreadable(ValueError):
    """The `row` that is at fault, and why."""

    def __init__(self, row: int, cause: str):
        super().__init__(cause)
        self.row = row


def is_dated(ts: object) -> bool:
    """Whether these are dates, clock times or durations, in any of their forms."""
    if isinstance(ts, list | tuple):
        return bool(ts) and is_dated(ts[0])
    if isinstance(ts, str):
        return bool(DATE.match(ts.strip()) or CLOCK.match(ts.strip()))
    kind = getattr(getattr(ts, "dtype", None), "kind", None)
    if kind in ("O", "U", "T") and np.size(ts):  # pyright: ignore[reportArgumentType]
        return is_dated(np.asarray(ts, object).flat[0])
    scalar = isinstance(ts, datetime.date | datetime.time | datetime.timedelta)
    return kind in ("M", "m") or scalar or type(ts).__name__ == "Period"


def read_stamps(ts: object, dayfirst: bool | None = None) -> Stamps:
    import pandas  # Slow to import.

    index = pandas.Index(ts)  # pyright: ignore[reportArgumentType]
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pandas.TimedeltaIndex):
        index = pandas.Timestamp(0) + index
    if not isinstance(index, pandas.DatetimeIndex):
        return parse_dates([str(x).strip() for x in index], dayfirst)
    if index.hasnans:
        raise Unreadable(int(np.argmax(index.isna())), "a date is missing.")
    universal = index.tz_convert(None) if index.tz else index
    return Stamps(
        *(x.to_numpy("datetime64[us]") for x in (universal, index.tz_localize(None)))
    )


def parse_dates(cells: Sequence[str], dayfirst: bool | None) -> Stamps:
    """Read a column of dates, which together decide if the day or month is first."""
    import pandas  # Slow to import.

    text, first = pandas.Series(cells, dtype=str), cells[0]
    if CLOCK.match(first):
        return _clock_times(text)
    if re.match(r"\d{4}-?[MQ]", first):
        year, kind, number = (
            own for _, own in text.str.extract(r"(\d{4})-?([MQ])(\d+)$").items()
        )
        month = number.astype(float).where(kind == "M", 3 * number.astype(float) - 2)
        text = year + month.map("-{:02.0f}".format)
    if not re.match(_EITHER_WAY, first):
        return _checked(_parsed(text), cells)
    if dayfirst is None and re.match(r"\d+\.", first):
        dayfirst = True  # No country writes the month first with dots.
    # A year of two digits is read as the C library does, from 1969 to 2068.
    text = text.str.replace(
        r"^(\d+\D\d+\D)(69|[7-9]\d)(?!\d)", r"\g<1>19\2", regex=True
    )
    text = text.str.replace(r"^(\d+\D\d+\D)(\d\d)(?!\d)", r"\g<1>20\2", regex=True)
    orders = {True: r"\3-\2-\1", False: r"\3-\1-\2"}
    found = [
        _parsed(text.str.replace(_EITHER_WAY, order, regex=True))
        for own, order in orders.items()
        if dayfirst in (None, own)
    ]
    found.sort(key=_faults)
    if (
        len(found) == 2
        and _faults(found[0]) == _faults(found[1])
        and not _faults(found[0])[0]
    ):
        if not np.array_equal(found[0].local, found[1].local):
            raise Unreadable(
                0,
                f"the dates, such as {first!r}, may have the day or the month first. "
                "Say which with `dayfirst=True` or `dayfirst=False`.",
            )
    return _checked(found[0], cells)


def _faults(stamps: Stamps) -> tuple[int, int]:
    """How many cells are no dates, and how many go against the order of the rest."""
    steps = np.diff(stamps.local).astype(np.int64)
    return int(np.isnat(stamps.local).sum()), int(
        min((steps < 0).sum(), (steps > 0).sum())
    )


def _parsed(text: "Series") -> Stamps:
    import pandas  # Slow to import.

    first = text.iloc[0]
    form = "ISO8601" if re.match(r"\d{4}[-/.\d][^APap]*$", first) else "mixed"
    zoned = re.search(_ZONE, first)
    universal, local = (
        pandas.to_datetime(own, format=form, errors="coerce", utc=True)
        .dt.tz_convert(None)  # pyright: ignore[reportAttributeAccessIssue]
        .to_numpy("datetime64[us]")
        for own in (
            text,
            text.str.replace(_ZONE, r"\1", regex=True) if zoned else text[:0],
        )
    )
    return Stamps(universal, local if zoned else universal)


def _checked(stamps: Stamps, cells: Sequence[str]) -> Stamps:
    if (wrong := np.isnat(stamps.universal)).any():
        row = int(np.argmax(wrong))
        raise Unreadable(row, f"{cells[row]!r} is no date like {cells[0]!r}.")
    return stamps


def _clock_times(text: "Series") -> Stamps:
    """Read clock times. One that falls back by over half a day is past midnight."""
    parts = (
        text.str.upper()
        .str.replace(",", ".")
        .str.extract(r"^(\d+):(\d\d)(?::(\d\d\.?\d*))? ?([AP]M)?$")
    )
    hours, minutes, seconds = parts[[0, 1, 2]].astype(float).to_numpy().T
    hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * (parts[3] == "PM"))
    total = 3600 * hours + 60 * minutes + np.nan_to_num(seconds)
    turns = np.round(-np.diff(total, prepend=total[0]) / 86400)
    total = np.round(1e6 * (total + 86400 * np.cumsum(np.nan_to_num(turns))))
    instants = np.datetime64(0, "us") + total.astype("timedelta64[us]")
    return _checked(Stamps(instants, instants), list(text))


def read_unit(unit: str | None) -> str | None:
    name = unit.lower().removesuffix("s") if isinstance(unit, str) else unit
    if name is not None and name not in _SECONDS:
        raise ValueError(f"`unit` must be one of {list(_SECONDS)}, but got {unit!r}.")
    return name


def count_times(
    series: list[Stamps], missing: list[np.ndarray], unit: str | None
) -> tuple[list[Float[np.ndarray, " frames"]], str]:
    """The times of each series, since the first of all, and their unit.

    A frame that is `missing` on a business day marks a holiday, and has the time NaN.
    """
    universal, local = (np.concatenate(own) for own in zip(*series, strict=True))
    seconds = (universal - universal.min()) / np.timedelta64(1, "s")
    steps = np.diff(np.unique(seconds)).astype(float)
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 86400.0
    days, months = local.astype("datetime64[D]"), local.astype("datetime64[M]")
    natural = [
        k
        for k in list(_SECONDS)[:6]
        if _SECONDS[k] <= usual * 1.001 or k == "microsecond"
    ][-1]
    counts = seconds / _SECONDS[natural]
    daily = usual > 72000 and len(np.unique(days)) > len(steps)
    if daily and usual > 26 * 86400 and _is_monthly(days, months):
        counts, natural = (months - months.min()).astype(float), "month"
        if not (counts % 12).any():
            counts, natural = counts / 12, "year"
    elif daily and (week := _business_week(days)) is not None:
        counts = _business_days(days, np.concatenate(missing), week)
        natural = "business day"
    elif daily:  # The local calendar keeps a change of clock from shortening a day.
        counts, natural = (local - local.min()) / np.timedelta64(1, "D"), "day"
        if not (counts % 7).any():
            counts, natural = counts / 7, "week"
    unit = unit or natural
    if natural == "business day" and unit in _BUSINESS_DAYS:
        counts = counts / _BUSINESS_DAYS[unit]
    elif unit != natural:
        counts = counts * (_SECONDS[natural] / _SECONDS[unit])
    return np.split(counts, np.cumsum([len(own.local) for own in series])[:-1]), unit


def _is_monthly(days: Instants, months: Instants) -> bool:
    """Whether all fall near one day of the month, counted from its start or its end."""
    first, last = (
        days - (months + np.timedelta64(k, "M")).astype("datetime64[D]") for k in (0, 1)
    )
    return min(np.ptp(own.astype(int)) for own in (first, last)) <= 4


def _business_week(days: Instants) -> np.ndarray | None:
    """Which days of the week have frames, if two in a row nearly never do."""
    known = np.unique(days)
    counts = np.bincount((known.astype(int) + 3) % 7, minlength=7)
    for first in (5, 4):  # The weekend begins on Saturday, or in places on Friday.
        week = ~np.isin(np.arange(7), [first, first + 1])
        steps = np.busday_count(known[:-1], known[1:], week.tolist())
        spans_one = (
            (steps < np.diff(known).astype(int)) & (steps <= _LONGEST_HOLIDAY)
        ).any()
        if (
            counts[~week].sum() <= 0.02 * len(known)
            and spans_one
            and np.mean(steps == 1) >= 0.5
        ):
            return week
    return None


def _business_days(days: Instants, missing: np.ndarray, week: np.ndarray) -> np.ndarray:
    known = np.unique(days[~missing])
    steps = np.busday_count(known[:-1], known[1:], week.tolist())
    counts = np.cumsum(np.append(0, np.where(steps > _LONGEST_HOLIDAY + 1, steps, 1)))
    return np.where(
        missing, np.nan, counts[np.searchsorted(known, days).clip(max=len(known) - 1)]
    )


def dated_runs(
    series: list[Stamps], values: list[np.ndarray], unit: str | None
) -> tuple[list[list[Run]], str]:
    """The pieces of each series in the order of time, split at any long hole."""
    series, values = list(series), list(values)
    for k, own in enumerate(series):
        if np.sign(np.diff(own.universal).astype(np.int64)).sum() < 0:
            series[k], values[k] = own.rows(slice(None, None, -1)), values[k][::-1]
    times, unit = count_times(series, [np.isnan(x).sum(1) > 0 for x in values], unit)
    found = []
    for ts, xs in zip(times, values, strict=True):
        ts, xs = ts[~np.isnan(ts)], xs[~np.isnan(ts)]
        steps = np.diff(ts)
        usual = (
            np.quantile(steps[steps > 0], 0.5, method="lower")
            if (steps > 0).any()
            else np.inf
        )
        ends = np.flatnonzero(steps > _HOLE * usual) + 1
        found.append(list(map(Run, np.split(ts, ends), np.split(xs, ends))))
    return found, unit
