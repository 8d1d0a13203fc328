import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsim import InputError
from distsim.inputs import tables

numbers = st.floats(-1e6, 1e6, allow_subnormal=False).filter(lambda x: len(str(x).partition(".")[2]) != 3)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def reader(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tables.read(path)

    return reader


@given(
    st.lists(st.tuples(numbers, numbers), min_size=8, max_size=20),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", "."), ("\t", ","), (" , ", ".")]),
    st.sampled_from(["", "Run of 3 May\n", "# one\n# two, with a comma\n", "Queue study\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["Durée", "DURÉE", " durée "]),
    st.sampled_from(["", "\n", "\n\n\n"]),
)
def test_any_dressing_gives_the_same_numbers(read, rows, encoding, marks, title, newline, name, end):
    lines = [marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in rows]
    text = title + "\n".join([f"time{marks[0]}{name}", *lines]) + end
    assert list(read(text.replace("\n", newline).encode(encoding)).column("durée")) == [
        row[1] for row in rows
    ]


@given(st.text('0123456789,;.\t\n "#-eab\ufeff', max_size=60))
def test_any_text_gives_numbers_or_a_message(read, text):
    try:
        table = read(text)
        assert all(np.isfinite(table.column(name)).all() for name in table.numeric_names())
    except InputError as error:
        assert "data.csv" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2.5\n4\n",
        "x\n1,5\n2,5\n4\n",
        "# x\n1.5\n2.5\n4\n",
        "a,x\n1,1.5\n\n,\n2,2.5\n3,4\n",
        '"x"\n"1.5"\n"2.5"\n"4"',
    ],
)
def test_plain_layouts(read, text):
    table = read(text)
    assert list(table.column(table.names[-1])) == [1.5, 2.5, 4]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# note\nt,x\n1,1\n2,\n3,3\n", "line 4 .* a gap"),
        ("t,x\n1,1\n2,n/a\n3,3\n", "line 3 .* 'n/a'"),
        ("x\nabout 0.5\n2\n3\n4\n", "line 2 .* 'about 0.5'"),
        ("x\n1\n#N/A\n3\n4\n", "line 3"),
        ("x\n1\n2\n\n3\n4\n", "Line 4 .* blank"),
        ("t,x\n1,1\n2\n3,3\n4,4\n", "Line 3 .* 1 cell"),
        ("1,5\n2,5\n3,5\n", "two columns, or one number"),
        ("x,x\n1,2\n", "2 columns"),
        ("t,x\n", "no data"),
        (b"PK\x03\x04\x00\x00", "spreadsheet"),
    ],
)
def test_trouble_is_named(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content).column("x")


def test_a_stray_byte_spoils_only_itself(read):
    assert list(read("durée\n1\n2\n".encode() + b"# \xff").column("durée")) == [1, 2]


def test_binary_files_and_frames(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5]})
    frame.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", frame["x"].to_numpy())
    for source in (tmp_path / "a.parquet", tmp_path / "a.npy", frame, frame["x"], pl.from_pandas(frame)):
        table = tables.read(source)
        assert list(table.column(table.names[0])) == [1.5, 2.5]
    np.save(tmp_path / "a.npy", np.array([print], dtype=object))
    with pytest.raises(InputError, match="plain numbers"):
        tables.read(tmp_path / "a.npy")


def test_a_file_over_the_limit_is_not_read(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(tables.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match=r"limit .* Parquet"):
        tables.read(tmp_path / "big.csv")


WAITS = [3.217, 4.502, 1.981, 2.764, 5.309, 3.873, 2.118, 4.046]
BODY = "".join(f"{k},{wait}\n" for k, wait in enumerate(WAITS))


@pytest.mark.parametrize(
    "foot",
    [
        "Total,27.81",
        "GESAMT:,27.81",
        "\nTotal général,27.81",
        "合計,27.81",
        "Итого,27.81,",
        "Grand total: 27.81",
        "Mean,3.5\nStd. dev.,1.1\nMax,5.309",
        ",27.81",
        "28,27.8",
        "8,3.47625",
    ],
)
def test_totals_at_the_foot_are_left_out(read, foot):
    table = read(f"day,wait\n{BODY}{foot}\n")
    assert list(table.column("wait")) == WAITS and list(table.column("day")) == list(range(8))
    assert "left out" in table.notes[0]


@pytest.mark.parametrize("last", ["Total", 8])
def test_totals_of_a_data_frame(last):
    frame = pd.DataFrame({"wait": WAITS})
    frame.loc[last] = frame.sum().round(1)
    assert list(tables.read(frame).column("wait")) == WAITS
    assert len(tables.read(frame.to_dict("list"))) == 9


@pytest.mark.parametrize(
    "rows",
    [
        ["a,1", "b,2", "c,3"],
        [*["a,0"] * 20, "a,1", "a,1"],
        [f"a,{k}" for k in (1, 3, 2, 2, 1, 3, 2)],
        [f"{kind},{k}.5" for k, kind in enumerate(["part", "total"] * 4)],
        [*(f"a,{wait}" for wait in WAITS), "Max,2.2"],
        [*(f"a,{wait}" for wait in WAITS), "b,999"],
        [f"{kind},{wait}" for kind, wait in zip(["high"] * 5 + ["average"] * 3, WAITS, strict=True)],
        [f"Mean {k},{wait}" for k, wait in enumerate(WAITS)],
        [f"a,{2.0**k}" for k in range(-2, 5)],
        ["0,.5", "11,.2", "20,.15", "30,.1", "40,.04", "101,.01"],
    ],
)
def test_an_ordinary_last_row_stays(read, rows):
    table = read("\n".join(["kind,x", *rows]))
    assert len(table) == len(rows) and not table.notes


@given(st.integers(0, 2**32), st.integers(6, 200), st.sampled_from([np.sum, np.mean, None]))
def test_an_unlabelled_total_is_told_from_data(read, seed, count, summary):
    values = np.random.default_rng(seed).normal(seed % 3, 2, count)
    lines = map(repr, [*values.tolist(), *([float(summary(values))] if summary else [])])
    assert list(read("\n".join(["x", *lines])).column("x")) == list(values)


@pytest.mark.parametrize("units", ["d,min", ",[minutes]", "-,EUR/h", "(#),%"])
def test_a_row_of_units_is_skipped(read, units):
    table = read(f"Clinic\nday,wait\n{units}\n{BODY}")
    assert (
        table.names == ["day", "wait"] and list(table.column("wait")) == WAITS and "units" in table.notes[1]
    )


@pytest.mark.parametrize(("head", "name"), [("wait\n(min)", "wait"), ("Clinic\nminutes", "minutes")])
def test_units_or_a_title_above_one_column(read, head, name):
    assert read("\n".join([head, *map(str, WAITS)])).names == [name]


@pytest.mark.parametrize(
    ("last", "rows", "words"), [("Total,27.81", 8, "left out"), ("Media,2.9", 9, "was kept")]
)
def test_a_label_among_names_needs_a_number_to_match(read, last, rows, words):
    table = read("\n".join(["firm,x", *(f"firm {chr(65 + k)},{wait}" for k, wait in enumerate(WAITS)), last]))
    assert len(table) == rows and words in table.notes[0]


@pytest.mark.parametrize("foot", ["Total 27.81", "\nSumme: 27,81", "Total,27.81"])
def test_a_total_under_one_column(read, foot):
    assert list(read("\n".join(["wait", *map(str, WAITS), foot])).column("wait")) == WAITS
