import bz2
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmz_jax as pmz

pytestmark = pytest.mark.quick

TS = 0.5 * np.arange(8)
XS = np.stack([np.sin(TS), 1e-3 * TS**2], axis=1).round(6)
ROWS = [f"{t:.1f} {a:.6f} {b:.6f}\n" for t, (a, b) in zip(TS, XS, strict=True)]
FIELDS = "#! FIELDS time phi d\n#! SET min_phi -pi\n#! SET max_phi +pi\n"


@pytest.fixture
def read(tmp_path):
    def read(*parts, **options):
        (path := tmp_path / "data").write_text("".join(parts), encoding="utf-8")
        return pmz.from_file(path, **options)

    return read


def check(flow, ts=TS, xs=XS):
    np.testing.assert_allclose(np.concatenate([run.ts for run in flow.runs]), ts)
    np.testing.assert_allclose(np.concatenate([run.xs for run in flow.runs]), xs)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    order=st.permutations(range(4)),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    titles=st.lists(
        st.sampled_from(["Run 7", "", "# a note", "Lab B, 2 probes"]), max_size=3
    ),
    blanks=st.sets(st.integers(1, 8), max_size=2),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoted=st.booleans(),
    zipped=st.booleans(),
    finished=st.booleans(),
)
def test_a_file_as_people_save_it_reads_as_a_clean_one(
    tmp_path_factory,
    marks,
    order,
    case,
    titles,
    blanks,
    end,
    encoding,
    quoted,
    zipped,
    finished,
):
    separator, decimal = marks
    table = [list(map(case, ["time", "a", "b", "note"]))]
    table += [[*row.replace(".", decimal).split(), "éh"] for row in ROWS]
    form = '"{}"' if quoted else "{}"
    lines = [separator.join(form.format(row[i]) for i in order) for row in table]
    lines = [line + end * (k in blanks) for k, line in enumerate(lines)]
    data = (end.join(titles + lines) + end * finished).encode(encoding)
    path = tmp_path_factory.mktemp("text") / "data"
    path.write_bytes(gzip.compress(data) if zipped else data)
    flow = pmz.from_file(path, ["a", "b"])
    assert flow.names == ("a", "b")
    check(flow)


def test_plumed_with_a_restart_that_reorders_its_fields_and_is_cut_short(read):
    again = [" ".join(np.array(row.split())[[0, 2, 1]]) + "\n" for row in ROWS[3:]]
    with pytest.warns(pmz.AccuracyWarning) as caught:
        flow = read(
            FIELDS, *ROWS[:5], FIELDS.replace("phi d", "d phi"), *again, "4.0 0.1 0."
        )
    assert "line 17, is cut short" in str(caught[0].message)
    assert "2 frames that it overlaps" in str(caught[1].message)
    assert flow.names == ("phi", "d") and flow.periods == ((-np.pi, np.pi), None)
    assert [len(run.ts) for run in flow.runs] == [3, 5]
    check(flow)


def test_a_run_that_starts_again_is_kept_whole(read):
    check(read(FIELDS, *ROWS, FIELDS, *ROWS[:6]), [*TS, *TS[:6]], [*XS, *XS[:6]])


def test_gromacs_legends_and_data_sets(read):
    head = '# made\n@ title "x"\n@ s0 legend "Rg"\n@ legend string 1 "Rg x"\n'
    flow = read(head, *ROWS, "&\n", *ROWS, "&\n", columns="rg x")
    assert len(flow.runs) == 2
    check(flow, [*TS, *TS], np.tile(XS[:, 1:], (2, 1)))


def test_columns_without_names(read):
    check(read(*ROWS))
    check(read(*ROWS, columns=[2, 1], dt=2), 4 * TS, XS[:, ::-1])
    assert read("# t a b\n", *ROWS).names == ("a", "b")


def test_far_times_keep_their_steps_in_float32(read, float32, tmp_path):
    ts = 1.7e9 + 0.01 * np.arange(8)
    flow = read("t,x\n", *(f"{t:.2f},{k}\n" for k, t in enumerate(ts)))
    pmz.save(tmp_path / "flow", flow)
    np.testing.assert_allclose(pmz.load(tmp_path / "flow").runs[0].ts, ts, 0, 1e-5)


@pytest.mark.parametrize(
    "parts, options, message",
    [
        ([FIELDS, *ROWS[:3], "1.5 0.2\n", *ROWS[4:]], {}, "line 7: it has 2 fields"),
        ([FIELDS, *ROWS[:3], "1.5 0.2 0.3 4\n"], {}, "line 7: it has 4 fields"),
        (
            [FIELDS, *ROWS[:3], "1.5 0.2.1 3\n"],
            {},
            "line 7: column 'phi' holds '0.2.1'",
        ),
        ([FIELDS, *ROWS[:3], "1.5 inf 3\n"], {}, "line 7: it holds infinity"),
        ([FIELDS, *ROWS], {"columns": "psi"}, "Did you mean 'phi'"),
        ([FIELDS, *ROWS[::-1]], {}, "line 5: the time goes from 3.5 to 3"),
        ([FIELDS], {}, "no rows"),
        (["a b c\n", *ROWS], {}, "which column is the time"),
        (["t a A\n", *ROWS], {"columns": "a "}, "twice"),
        (["t;x\n0;1,5\n1;2,5\n2;1.234,5\n3;4,5\n"], {}, "line 4.*decimal mark"),
        (["x\n1,5\n2,5\n3,5\n"], {"dt": 1}, "one number or two"),
        (["t,x\n2024-01-01,1\n2024-02-30,2\n"], {}, "line 3.*no date"),
        (["d,x\n01/02/24,1\n01/03/24,2\n"], {}, "line 2.*`dayfirst=True`"),
        (["d,x\n" + "2024-01-01,1\n" * 2 + "2024-01-02,2\n" * 2], {}, "take turns"),
        (["0\t1,250\n1\t1,350\n2\t980\n"], {}, "line 1.*thousands"),
        (["LAMMPS (2 Aug 2023)\nunits lj\nStep Temp\n0 1\n1 2\n"], {}, "LAMMPS log"),
        (['t,x,note\n0,1,"a\nb"\n1,2,c\n'], {}, "line 2.*line break"),
        (["t,x\n0,1\n#DIV/0!,2\n2,3\n"], {}, "line 3.*DIV"),
        (["t,x\n#REF!,1\n1,2\n2,3\n"], {}, "line 2.*REF"),
        (["\0\1\2"], {}, "not text"),
    ],
)
def test_damage_names_the_file_the_line_and_the_cause(read, parts, options, message):
    with pytest.raises(ValueError, match=f"data'.*{message}"):
        read(*parts, **options)


def times(flow):
    return [run.ts.tolist() for run in flow.runs]


@pytest.mark.parametrize(
    "dates, unit, expected",
    [
        ("2024-01-05 2024-01-04 2024-01-03", "day", [[0, 1, 2]]),
        ("2023-12-21 2023-12-22 2023-12-27 2023-12-28", "business day", [[0, 1, 2, 3]]),
        ("2024-01-02 2024-01-03 2024-04-10 2024-04-11", "day", [[0, 1], [99, 100]]),
        ("2024-01-31 2024-02-29 2024-03-28 2024-04-30", "month", [[0, 1, 2, 3]]),
        ("2023-12 2024-01 2024-02", "month", [[0, 1, 2]]),
        ("2023Q4 2024Q1 2024Q2", "month", [[0, 3, 6]]),
        ("11/01/2024 12/01/2024 13/01/2024", "day", [[0, 1, 2]]),
        ("1/11/24 1/12/24 1/13/24", "day", [[0, 1, 2]]),
        ("01.02.2024 02.02.2024 03.02.2024", "day", [[0, 1, 2]]),
        ("20240101 20240108 20240115", "week", [[0, 1, 2]]),
        ("1-Jan-2020 1-Jan-2021 1-Jan-2022", "year", [[0, 1, 2]]),
        ("23:59:30 00:00:00 00:00:30", "second", [[0, 30, 60]]),
        (
            "2024-03-31T01:00+01:00 2024-03-31T03:00+02:00 2024-03-31T02:00Z",
            "hour",
            [[0, 1, 2]],
        ),
        (
            "2024-03-30T00:00+01:00 2024-03-31T00:00+01:00 2024-04-01T00:00+02:00",
            "day",
            [[0, 1, 2]],
        ),
    ],
)
def test_dates_are_times(read, dates, unit, expected):
    dates = dates.split()
    flow = read("Date,Close\n", *(f"{date},{k}\n" for k, date in enumerate(dates)))
    assert (flow.unit, times(flow), flow.names) == (unit, expected, ("Close",))
    assert flow.runs[0].xs[0] == (2 if dates[0] == "2024-01-05" else 0)


def test_dates_in_other_forms(read, tmp_path):
    rows = "DATE,R\n1962-02-08,4.04\n1962-02-09,4.05\n1962-02-12,.\n1962-02-13,4\n"
    pmz.save(tmp_path / "flow", read(rows, unit="year"))
    flow = pmz.load(tmp_path / "flow")
    assert flow.unit == "year" and np.allclose(times(flow), np.arange(3) / 252)
    assert times(read(rows, dt=2)) == [[0, 2, 4]]
    assert times(read("d;x\n01/02/24;1\n01/03/24;2\n", dayfirst=True)) == [[0, 1]]
    assert times(read("date time x\n2024-01-01 23:00 1\n2024-01-02 01:00 2\n")) == [
        [0, 2]
    ]
    assert times(read("when,x\n2024-01-01 23:00:00,1\n2024-01-01 23:05:00,2\n")) == [
        [0, 5]
    ]
    index = pd.date_range("2024-10-26 23:00", periods=6, freq="h", tz="Europe/Zurich")
    frame = pd.DataFrame({"x": np.arange(6.0)}, index)
    for ts in (index, index.tz_convert(None).to_numpy(), list(index), index - index[0]):
        flow = pmz.from_paths(ts, frame, unit="minute")
        assert times(flow) == [list(range(0, 360, 60))] and flow.names == ("x",)
    assert (
        pmz.from_paths(pd.period_range("2020-01", periods=6, freq="M"), frame["x"]).unit
        == "month"
    )


def test_columns_and_numbers_as_programs_write_them(read, tmp_path):
    flow = read("step,T,P\n0,300.1,1.0\n10,300.5,1.1\n20,300.9,0.9\n")
    assert (times(flow), flow.names) == ([[0, 10, 20]], ("T", "P"))
    check(
        read("0\t1,250\n1\t1,350\n2\t980\n", decimal="."),
        [0, 1, 2],
        [[1250], [1350], [980]],
    )
    check(read("0 5 1.0D-03\n1 6 2.0D-03  # note\n"), [0, 1], [[5, 1e-3], [6, 2e-3]])
    check(read("t,x\n0,0.00000000000000001234\n1,2\n"), [0, 1], [[1.234e-17], [2]])
    assert read("TimeStep c[1] c[2] d\n0 1 2 3\n5 2 3 4\n", columns="c").names == ("c",)
    assert read('@ s0 legend "E"\n@ s1 legend "E"\n', *ROWS).names == ("E", "E.1")
    assert times(read(FIELDS, *ROWS[:4], FIELDS, *ROWS[4:])) == [TS.tolist()]
    (tmp_path / "packed").write_bytes(bz2.compress("".join(ROWS).encode()))
    check(pmz.from_file(tmp_path / "packed"))


def test_missing_values_are_counted_and_named(read):
    with pytest.warns(pmz.AccuracyWarning, match="3 frames were dropped"):
        read("time,x\n0,1\n1,2\n2,\n3,9\n4,\n5,3\n6,4\n")
    with pytest.warns(pmz.AccuracyWarning, match="-99.99 in 2 rows"):
        check(read("t,x\n0,-99.99\n1,-99.99\n2,315\n3,316\n"), [2, 3], [[315], [316]])


def test_a_long_file_and_damage_deep_within_it(read):
    rows = [f"{k},{k % 7}.25\n" for k in range(200_000)]
    check(
        read("t,x\n", *rows),
        np.arange(200_000),
        (np.arange(200_000) % 7 + 0.25)[:, None],
    )
    with pytest.raises(ValueError, match="line 190002: it has 1 fields"):
        read("t,x\n", *rows[:190_000], "190000\n", *rows[190_001:])


def test_a_dated_column_with_no_values(read):
    rows = (f"2024-01-{day:02},{day},\n" for day in (4, 5, 8, 9))
    with pytest.raises(ValueError, match="finite in two frames"):
        read("date,x,y\n", *rows, columns=["x", "y"])
