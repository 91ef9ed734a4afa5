"""`from_file`."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.inputs import check_tolerance, check_type, float_dtype
from ..._base.names import Variables
from ..._base.periods import GivenPeriods
from ..._base.results import warn
from ..._flows.base import AbstractStoredFlow
from ..._flows.recordings.recorded import from_runs
from ..._flows.recordings.runs import Cut, Run, cut_runs, out_of_order
from .layout import COMMENT, Layout, after_directive, is_directive, sniff
from .lines import Batch, damaged, read_batches
from .rows import Columns, Request, choose_columns, is_cut, parse_rows

Path = str | os.PathLike[str]

_SNIFFED = 500  # Lines from which the layout is found.


def from_file(
    paths: Path | Iterable[Path],
    columns: Variables | None = None,
    *,
    time: int | str | None = None,
    dt: float | None = None,
    periods: GivenPeriods = None,
    deterministic: bool = False,
) -> AbstractStoredFlow:
    """A flow from recordings in text files, which may be gzipped.

    It reads PLUMED's COLVAR files, GROMACS's xvg files, and delimited text with or
    without a header. Runs are split at gaps, restarts and NaN. A cut last line, and
    frames that a restart overlaps, are dropped with a warning. Anything else that is
    damaged or ambiguous raises a `ValueError` with the file, the line and the cause.

    Args:
        paths: One file, or several with the same variables. Each may hold up to 2**33
            characters.
        columns: The variables, by name in any letter case, or by their index among all
            the columns of the file. By default, all columns of numbers but the time.
        time: The column of times. By default the one named `time` or `t`, or the first
            of a file that has no header.
        dt: The time between frames, in place of a column of times.
        periods: As for `from_paths`. By default, those in a PLUMED header.
        deterministic: As for `from_paths`.

    Returns:
        A flow, whose `names` come from the header, and whose `runs` hold what was read.

    Example:
        ```python
        with open("angle.csv", "w") as file:
            file.write("Time;Angle\\n0,0;0,1\\n0,5;0,3\\n1,0;0,2\\n")
        flow = pmz.from_file("angle.csv", "angle")
        assert flow.names == ("angle",) and flow.runs[0].ts[1] == 0.5
        ```
    """
    single = isinstance(paths, str | bytes | os.PathLike) or not isinstance(
        paths, Iterable
    )
    given = [paths] if single else list(paths)  # pyright: ignore[reportArgumentType]
    for path in given or [None]:
        check_type(
            "paths", path, str | bytes | os.PathLike, "a path or a list of paths"
        )
    if dt is not None:
        check_tolerance(dt, "dt")
        if time is not None:
            raise ValueError("Pass `time` or `dt`, not both.")
    names = [os.fsdecode(path) for path in given]  # pyright: ignore
    request, cuts, first = Request(columns, time, dt is not None), [], None
    for name in names:
        pieces = list(_pieces(name, request, dt))
        if not pieces:
            raise damaged(name, None, "it has no rows of numbers.")
        first = first or pieces[0].columns
        cuts.append(cut_runs([_aligned(piece, first, name) for piece in pieces]))
    assert first is not None
    runs = [run for cut in cuts for run in cut.runs]
    cut = Cut(runs, sum(c.overlapping for c in cuts), sum(c.missing for c in cuts))
    source = f"'{names[0]}'" if len(names) == 1 else f"One of the files {names}"
    periods = first.periods if periods is None else periods
    return from_runs(
        cut, source, float_dtype(), None, deterministic, periods, first.labels
    )


class _Piece(NamedTuple):
    """The rows under one header, which start at `line`."""

    line: int
    columns: Columns
    run: Run


def _aligned(piece: _Piece, first: Columns, path: str) -> Run:
    """The piece's variables in the order of those that were read `first`."""
    own, size = piece.columns, len(first.places)
    names, wanted = (
        [x.casefold() for x in c.labels or [""] * len(c.places)] for c in (own, first)
    )
    order = list(range(size))
    if (
        names != wanted
        and own.labels
        and first.labels
        and sorted(names) == sorted(wanted)
    ):
        order = [names.index(name) for name in wanted]
    elif len(names) != size or (own.labels and first.labels and names != wanted):
        cause = (
            f"its variables, {own.labels or len(names)}, are not the "
            f"{first.labels or size} of the rows before. Choose by name with `columns`."
        )
        raise damaged(path, piece.line, cause)
    if any(own.periods) and tuple(own.periods[i] for i in order) != first.periods:
        raise damaged(
            path, piece.line, "its periods differ from those of the rows before."
        )
    return Run(piece.run.ts, piece.run.xs[:, order])


class _Rows(NamedTuple):
    """Rows that follow each other in the piece with that `serial` number."""

    serial: int
    layout: Layout
    rows: list[str]
    numbers: list[int]


def _pieces(path: str, request: Request, dt: float | None) -> Iterator[_Piece]:
    for _, group in itertools.groupby(_rows(path, request), lambda rows: rows.serial):
        columns, parts, lines = None, [], []
        for _, layout, rows, numbers in group:
            columns = columns or choose_columns(
                layout, rows[:50], request, path, numbers[0]
            )
            parts.append(parse_rows(layout, columns, rows, numbers, path))
            lines.append(np.array(numbers))
        assert columns is not None
        values, numbers = np.concatenate(parts), np.concatenate(lines)
        run = (
            Run(values[:, 0], values[:, 1:])
            if dt is None
            else Run(dt * np.arange(len(values), dtype=float), values)
        )
        if (row := out_of_order(run.ts)) is not None:
            cause = (
                f"the time goes from {run.ts[row - 1]:g} to {run.ts[row]:g}, and does "
                "not increase often enough for that to be a restart. Sort the rows, or "
                "pass `time=` or `dt=`."
            )
            raise damaged(path, numbers[row], cause)
        yield _Piece(numbers[0], columns, run)


def _rows(path: str, request: Request) -> Iterator[_Rows]:
    """A new piece begins after each header, and after GROMACS's `&`."""
    batches = read_batches(path)
    head = list(itertools.islice(batches, 1))
    layout, skipped, header = _open(head, request, path)
    serial, recent = 0, []
    for first, lines, unfinished in itertools.chain(head, batches):
        rows, numbers = [], []
        for number, line in enumerate(lines, first):
            if number <= skipped or not (text := line.lstrip(' \t,;|"')):
                continue
            remark = text[0] in "@&" or text[0] in "#%" and COMMENT.match(text)
            if not remark and line not in header:
                rows.append(line)
                numbers.append(number)
            elif not unfinished and (
                text[0] == "&" or line in header or text.startswith(("#!", "@"))
            ):
                if rows:
                    yield _Rows(serial, layout, rows, numbers)
                serial, rows, numbers = serial + 1, [], []
                layout = after_directive(layout, text, path, number)
        if unfinished and rows and is_cut(layout, rows[0], recent):
            warn(
                f"The last line of '{path}', line {first}, is cut short, and was "
                "dropped."
            )
        elif rows:
            recent = rows[-20:]
            yield _Rows(serial, layout, rows, numbers)


def _open(
    head: Sequence[Batch], request: Request, path: str
) -> tuple[Layout, int, set[str]]:
    """The first layout, the lines to skip, and the header that a restart repeats."""
    lines = head[0].lines[:_SNIFFED] if head else []
    directives = [k for k, line in enumerate(lines) if is_directive(line.strip())]
    if directives:
        above = [
            k
            for k, line in enumerate(lines[: directives[0]])
            if re.match(r"\s*[-+.]?\d", line)
        ]
        return Layout(), min(above + directives), set()
    layout, start = sniff(lines, request.names(), path)
    header = {
        line
        for line in lines[:start]
        if layout.names and tuple(layout.split(line.lstrip("#% "))) == layout.names
    }
    return layout, start, header
