import gzip

import numpy as np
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
        (["t,x\n2024-01-01,1\n2024-01-02,2\n"], {}, "line 2.*dates"),
        (["t,x\n0,1\n#DIV/0!,2\n2,3\n"], {}, "line 3.*DIV"),
        (["t,x\n#REF!,1\n1,2\n2,3\n"], {}, "line 2.*REF"),
        (["\0\1\2"], {}, "not text"),
    ],
)
def test_damage_names_the_file_the_line_and_the_cause(read, parts, options, message):
    with pytest.raises(ValueError, match=f"data'.*{message}"):
        read(*parts, **options)
