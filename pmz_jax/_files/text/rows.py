"""Turning rows of text into the numbers of the columns that were asked for."""

import io
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.inputs import as_indices
from ..._base.names import Labels, Variables, unknown_name
from ..._base.periods import Period
from .layout import MISSING, Layout, bare
from .lines import damaged

_TIMES = ("time", "t")


class Request(NamedTuple):
    """`time` is not looked for if the frames are `even`, a given `dt` apart."""

    columns: Variables | None
    time: int | str | None
    even: bool

    def listed(self) -> list[int | str]:
        if self.columns is None:
            return []
        return (
            [self.columns]
            if isinstance(self.columns, int | np.integer | str)
            else list(self.columns)
        )

    def names(self) -> list[str]:
        return [x for x in [*self.listed(), self.time] if isinstance(x, str)]


class Columns(NamedTuple):
    """Where the time and the variables are, in rows of that many `fields`."""

    fields: int
    time: int | None
    places: tuple[int, ...]
    labels: Labels
    periods: tuple[Period, ...]


def choose_columns(
    layout: Layout, rows: list[str], request: Request, path: str, line: int
) -> Columns:
    """`rows` are the first few, from that `line` on."""
    cells = [layout.split(row) for row in rows]
    count, names = len(cells[0]), layout.names
    if names is not None and layout.partial:
        names = (*names, *[""] * (count - len(names)))
    if names is not None and len(names) != count:
        raise damaged(
            path, line, f"it has {count} fields, but the header names {len(names)}."
        )

    def place(argument: str, column: int | str) -> int:
        if isinstance(column, str):
            return _find_column(argument, column, names, path, line)
        return as_indices(argument, column, count)[0]

    clocks = [i for i, name in enumerate(names or ()) if bare(name) in _TIMES]
    clocks = [i for i in clocks if names and bare(names[i]) == "time"] or clocks
    if request.time is not None:
        clocks = [place("time", request.time)]
    elif not request.even and len(clocks) != 1:
        if clocks or not layout.timed or count == 1:
            cause = (
                "it is not clear which column is the time. Pass `time=` with "
                "its name or its index, or `dt=` if there is none."
            )
            raise damaged(path, line, cause)
        clocks = [0]
    places = [place("columns", column) for column in request.listed()]
    if request.columns is None:
        numeric = (
            i
            for i in range(count)
            if any(len(c) > i and layout.is_value(c[i]) for c in cells)
        )
        # A first column with no name is the row's number, as pandas writes it.
        places = [
            i for i in numeric if i not in clocks and (i or names is None or names[0])
        ]
    if not places or len(set(places)) < len(places):
        raise damaged(
            path, line, "`columns` must list one column of numbers or more, each once."
        )
    own = [names[i] for i in places] if names else [""]
    asked = [
        c if isinstance(c, str) else name
        for c, name in zip(request.listed() or own, own, strict=False)
    ]
    periods = tuple(
        dict(layout.periods).get(names[i]) if names else None for i in places
    )
    if any(p is not None and not p[0] < p[1] for p in periods):
        raise damaged(
            path, line, "a period in the header above lacks its `min_` or its `max_`."
        )
    labels = tuple(asked) if all(own) and len(set(asked)) == len(places) else None
    return Columns(
        count, None if request.even else clocks[0], tuple(places), labels, periods
    )


def _find_column(
    argument: str, column: str, names: Labels, path: str, line: int
) -> int:
    """By its exact name, or failing that in any letter case, or without its unit."""
    advice = f"Pass its index in `{argument}`."
    if names is None:
        raise damaged(path, line, f"no header names the column {column!r}. {advice}")
    for same in (str, str.casefold, bare):
        found = [i for i, name in enumerate(names) if same(name) == same(column)]
        if len(found) > 1:
            raise damaged(path, line, f"the header has {column!r} twice. {advice}")
        if found:
            return found[0]
    raise damaged(path, None, unknown_name(f"`{argument}`", column, names))


def parse_rows(
    layout: Layout, columns: Columns, rows: list[str], numbers: list[int], path: str
) -> Float[np.ndarray, "rows columns"]:
    """Any time, and the variables. `numbers` are those of the lines."""
    import pandas  # Slow to import.

    separator, text = layout.separator, "\n".join(rows)
    if '"' in text:
        counts = [len(layout.split(row)) for row in rows]
    else:
        counts = (
            [row.count(separator) + 1 for row in rows]
            if separator
            else [len(row.split()) for row in rows]
        )
    for k in np.flatnonzero(np.array(counts) != columns.fields):
        cells = layout.split(rows[k])
        if len(cells) < columns.fields or any(cells[columns.fields :]):
            raise damaged(
                path,
                numbers[k],
                f"it has {counts[k]} fields, but the rows above have {columns.fields}.",
            )
    places = [i for i in (columns.time, *columns.places) if i is not None]
    try:
        table = pandas.read_csv(
            io.BytesIO(text.encode("utf-8", "replace")),
            sep=separator or r"\s+",
            decimal=layout.decimal,
            header=None,
            usecols=sorted(set(places)),  # pyright: ignore[reportArgumentType]
            dtype=float,
            na_values=MISSING,
            skipinitialspace=True,
        )
        values = table[places].to_numpy()
        # pandas takes "True" for one, and ends a number at a null.
        sound = len(values) == len(rows) and not re.search("\0|rue|RUE|alse|ALSE", text)
    except (ValueError, KeyError):
        values, sound = np.zeros(0), False
    if not sound:
        values = np.array(
            [
                _parse_row(layout, places, *pair, path)
                for pair in zip(rows, numbers, strict=True)
            ]
        )
    wrong = np.isinf(values).any(1) | (
        columns.time is not None and np.isnan(values[:, 0])
    )
    if wrong.any():
        raise damaged(
            path,
            numbers[int(np.argmax(wrong))],
            "it holds infinity, or lacks its time.",
        )
    return values


def _parse_row(
    layout: Layout, places: list[int], row: str, line: int, path: str
) -> list[float | None]:
    cells = layout.split(row)
    values = [layout.number(cells[i]) for i in places]
    if None in values:
        i = places[values.index(None)]
        column = repr(layout.names[i]) if layout.names and i < len(layout.names) else i
        cause = f"column {column} holds {cells[i]!r}, which is not a number"
        if re.search(r"\d[-/:]\d", cells[i]):
            cause += ". If the frames are evenly spaced, pass `dt=` in place of dates"
        elif re.search(r"\d[.,]\d", cells[i]):
            cause += f" with {layout.decimal!r} as its decimal mark and no other"
        raise damaged(path, line, cause + ".")
    return values


def is_cut(layout: Layout, row: str, before: list[str]) -> bool:
    """Whether a last `row` with no line end is unfinished, given the rows `before`."""
    if layout.strict or not before:
        return layout.strict
    cells, others = layout.split(row), [layout.split(other) for other in before[-20:]]
    if len(cells) != len(others[-1]):
        return len(cells) < len(others[-1])

    def tail(cell: str) -> int:
        return len(cell.partition(layout.decimal)[2])

    last = [other[-1] for other in others]
    if not all(map(layout.is_value, last)):
        return False
    tails = set(map(tail, last))
    return not layout.is_value(cells[-1]) or (
        len(tails) == 1 and len(last) > 3 and tail(cells[-1]) < min(tails)
    )
