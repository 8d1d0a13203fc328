"""What programs print, and what must be read from it."""

import json
import math
import subprocess
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import needs, write

from distsim.inputs.program_output import numbers, reading
from distsim.inputs.program_output.numbers import UnreadableOutput

NAN, INF = math.nan, math.inf
BANNER = (
    "Acme Simulator\nversion 2.1\nCopyright: 2020 Acme Ltd.\nstarted at 12:30:05\ndate = 2026-01-02\n=====\n"
)
TABLE = {"day": [1.0, 2.0], "ill": [3.5, 4.0]}


def read(text, *wanted, **options):
    data = text if isinstance(text, bytes) else text.encode()
    return reading.read(reading.decode(data), wanted, **options).value


def same(a, b):
    return json.dumps(a) == json.dumps(b)  # NaN equals NaN, and a bool is no number


READABLE = [
    ("3.2", 3.2),
    ("   -3.2e-2  \n\n", -0.032),
    ("[1] 3.2\n", 3.2),
    ('[1] "3.2"\n', 3.2),
    ("[1] NA\n", NAN),
    ("[1] -Inf\n", -INF),
    ("[1] TRUE\n", True),
    ('[1] "Loading the data"\n[1] 3.2\n', 3.2),
    ('[1] "wait = 3.2"\n', {"wait": 3.2}),
    ("$wait\n[1] 3.2\n\n$ill\n[1] 1 2\n[3] 4\n", {"wait": 3.2, "ill": [1.0, 2.0, 4.0]}),
    ("  wait served \n  3.25  40.00 \n", {"wait": 3.25, "served": 40.0}),
    (" 1.0D+03\n", 1000.0),
    ("0.25-100", 2.5e-101),
    ("-nan", NAN),
    ("-1.#INF00", -INF),
    ("0x1.8p+1", 3.0),
    ("\u22123.5", -3.5),
    (b"\xef\xbb\xbf3.2\r\n", 3.2),
    ("wait = 3.2\r\n".encode("utf-16"), {"wait": 3.2}),
    (b"M\xfcller's model\n3.2\n", 3.2),
    ("\x1b[32m3.2\x1b[0m\n", 3.2),
    ("Starting\n3.2\nDone\n", 3.2),
    (f"{BANNER}3.2\n", 3.2),
    ("10%\r50%\r100%\r\n3.2\n", 3.2),
    (f"{BANNER}wait = 3.2\nmean queue: 1.5D0\nbye\n", {"wait": 3.2, "mean queue": 1.5}),
    ("wait=3.2 served=40\n", {"wait": 3.2, "served": 40.0}),
    ("model=mm1, wait=3.2, served=40", {"wait": 3.2, "served": 40.0}),
    ("a=1,b=2", {"a": 1.0, "b": 2.0}),
    ("wait = NA\nlate = TRUE\n", {"wait": NAN, "late": True}),
    ("ill = 1 2 4\nwell: [3, 5]\n", {"ill": [1.0, 2.0, 4.0], "well": [3.0, 5.0]}),
    ("n = 5\nwait = 1\nn = 5\n", {"n": 5.0, "wait": 1.0}),
    ("inf = 3\nsus = 4\n{curly} text", {"inf": 3.0, "sus": 4.0}),
    ('{"wait": 3.2, "ill": [1, 2]}', {"wait": 3.2, "ill": [1, 2]}),
    ('{"a": NA, "b": "NA", "c": -inf, "d": "nan x"}', {"a": NAN, "b": NAN, "c": -INF, "d": "nan x"}),
    (f'{BANNER}Seed: 5\n{{\n  "wait": 3.2\n}}\nbye', {"wait": 3.2}),
    ('{"level": "info"}\n{"wait": 3.2}\n', {"wait": 3.2}),
    ("[1.5, 2]", [1.5, 2]),
    ("day,ill\n1,3.5\n2,4\n", TABLE),
    (f"{BANNER}day\till\r\n1\t3.5\r\n2\t4\r\nbye\r\n", TABLE),
    ("day,ill,\n1,3.5,\n2,4,\n", TABLE),
    ("day,ill\n1,3.5,\n2,4,\n", TABLE),
    ("day;ill\n1;3,5\n2;4\n", TABLE),
    ("# day ill\n1 3.5\n2 0.4D+01\n", TABLE),
    ("| day | ill |\n|---|---|\n| 1 | 3.5 |\n| 2 | 4 |\n", TABLE),
    ('"","day","ill"\n"1",1,3.5\n"2",2,4\n', TABLE),
    (",day,ill\n0,1,3.5\n1,2,4\n", TABLE),
    ("  day ill\n1   1 3.5\n2   2 4.0\n", TABLE),
    ("     day ill\n[1,]   1 3.5\n[2,]   2 4.0\n", TABLE),
    ("peak = 4\nday,ill\n1,3.5\n2,4\n", {"peak": 4.0} | TABLE),
    ("a,b\n1,\n2,NA\n", {"a": [1.0, 2.0], "b": [NAN, NAN]}),
    ("ward,ill\nA,1\nB,2\n", {"ward": ["A", "B"], "ill": [1.0, 2.0]}),
    ("day,inf\n1,3\n2,4\n", {"day": [1.0, 2.0], "inf": [3.0, 4.0]}),
    ("Started at 12:30\nsee http://a.example:80\n12:30:05 step: 1\nWarning: dt = 0.1\n3.2", 3.2),
    (
        "Mean wait: 3.2, Max wait: 9\nMin wait = 1   Done = T",
        {"Mean wait": 3.2, "Max wait": 9.0, "Min wait": 1.0, "Done": True},
    ),
    (
        "P(wait > 5) = 0.1\n95th percentile: 9\nWard 1: beds = 8",
        {"P(wait > 5)": 0.1, "95th percentile": 9.0, "Ward 1: beds": 8.0},
    ),
    (" MEAN WAIT ......... =   3.2", {"MEAN WAIT": 3.2}),
    ("Result[wait=3.2, served=40]", {"wait": 3.2, "served": 40.0}),
    ("{ wait: 3.2, served: 40 }", {"wait": 3.2, "served": 40.0}),
    ('"x"\n1\n2\n', {"x": [1.0, 2.0]}),
]


@pytest.mark.parametrize(("text", "expected"), READABLE)
def test_what_programs_print_is_read(text, expected):
    assert same(read(text), expected)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "is empty"),
        (" \r\n\n", "is empty"),
        ("all done", "no result"),
        ("1_000", "no result"),
        ("The answer is 3.2", "no result"),
        ("NULL", "no result"),
        ("wait = 3.2 min", "unit"),
        ("1\n2\n", "2 lines of numbers"),
        ("Starting\n1\n2\n", "2 lines of numbers"),
        ("[1] 1\n[1] 2\n", "2 lines of numbers"),
        ("1 2", "2 numbers without a name"),
        ("[1] 1 2", "2 numbers without a name"),
        ("1,5", "comma"),
        ("1,234.5", "comma"),
        ("served = 3\nwait = 1,5", "comma"),
        ("served = 3\nwait = ******", "did not fit"),
        ("version: 2.1\n3.2", "both a number"),
        ("wait = 1\nwait = 2", "2 values"),
        ('{"a": 1}\n{"a": 2}', "2 JSON objects"),
        ('{"a": 1}{"a": 2}', "one whole JSON object"),
        ('{"a": 1}\n3.2', "both a JSON object"),
        ('{"a": 1, "a": 2}', "twice"),
        ('{"a": 1,\n"b": 2', "one whole JSON object"),
        ("a,b\n1,2\n3\n", "does not fit"),
        ("a,b\n1,2\n3,4,5\n", "does not fit"),
        ("a,b\n1,3,250\n", "comma"),
        ("a b c\n1 2 3\n4 0.5-10004.0\n", "does not fit"),
        ("a b c\n1 2 3\n4 0.5******\n", "does not fit"),
        ("a b\n1 2\n3 4 <- peak\n", "does not fit"),
        ("wait = 0\nwait = 3.2 min", "more than a number"),
        ("a = 1, a = 2", "twice"),
        ("a b\n1 2\n3\n", "does not fit"),
        ("a b\n1 2\n3 ****\n", "among the numbers"),
        ("a,b\n1,2\n3,x\n", "among the numbers"),
        ("a,b\n1,2\nwarning\n3,4\n", "interrupted"),
        ("a b\n1 2\nwarning\n3 4\n", "interrupted"),
        ("a,a\n1,2\n", "twice"),
        ("a,b\n1,2\n\na,b\n3,4\n", "2 values"),
        (b"\x00\x01\x02\xff" * 3 + b"\x00", "not text|no result"),
    ],
)
def test_what_is_empty_or_ambiguous_is_refused(text, reason):
    with pytest.raises(UnreadableOutput, match=reason):
        read(text)


@pytest.mark.parametrize(
    ("text", "wanted", "expected"),
    [
        ("1 2", ("a", "b"), [1.0, 2.0]),
        ("version: 2.1\n3.2", ("value",), 3.2),
        ("step: 1\nstep: 2\n7\nwait = 3.2", ("wait",), {"step": 1.0, "wait": 3.2}),
        ('{"progress": 1}\n{"wait": 3.2}', ("wait",), {"wait": 3.2}),
        ('{"beds": 1}\nwait = 3.2', ("wait",), {"wait": 3.2}),
        ("Simulation finished\n2 5", ("a", "b"), [2.0, 5.0]),
        ("version 2\nwait 3.2\nserved,40", ("wait", "served"), {"wait": 3.2, "served": 40.0}),
        ("ill\n1\n2\n", ("ill",), {"ill": [1.0, 2.0]}),
    ],
)
def test_the_option_outputs_settles_what_is_meant(text, wanted, expected):
    assert same(read(text, *wanted), expected)


@pytest.mark.parametrize(
    "text", ["t x\n1 2\nWarning: step reduced\n3 4", "x = 1 2 3\n4 5", "x\n1\n\n2", "y = 1\nx = 3.2 min"]
)
def test_choosing_an_output_never_cuts_it_short(text):
    with pytest.raises(UnreadableOutput, match=r"interrupted|may continue|more than a number"):
        read(text, "x")


def test_a_csv_file_may_have_one_column():
    assert read("ill\n1\n2\n", is_table=True) == {"ill": [1, 2]}


FINITE = st.floats(allow_nan=False, allow_infinity=False)
NAMES = st.from_regex(r"[a-eg-m][a-z_.0-9]{0,6}x", fullmatch=True)
SPELLINGS = st.sampled_from([repr, "{:.16e}".format, lambda x: f"{x:+.16E}".replace("E", "D"), float.hex])
BANNERS = st.lists(st.sampled_from(BANNER.split("\n")), max_size=4)
ENDINGS = st.sampled_from(["\n", "\r\n"])


@given(FINITE, SPELLINGS, st.sampled_from(["", "  ", "[1] "]), BANNERS, BANNERS, ENDINGS, st.booleans())
def test_any_number_among_banners_keeps_its_bits(number, spell, prefix, before, after, ending, has_mark):
    text = ending.join([*before, prefix + spell(number), *after])
    assert read(text.encode("utf-8-sig" if has_mark else "utf-8")) == number


@given(st.dictionaries(NAMES, FINITE, min_size=1), SPELLINGS, st.sampled_from(["=", " = ", ": "]), BANNERS)
def test_any_named_numbers_among_banners_keep_their_bits(values, spell, sign, banners):
    lines = [f"{name}{sign}{spell(number)}" for name, number in values.items()]
    assert read("\n".join([*banners, *lines, *banners])) == values
    assert read("\n".join([*banners, json.dumps(values, indent=len(banners) or None), *banners])) == values


@given(st.data(), st.lists(NAMES, min_size=2, max_size=4, unique=True), st.sampled_from(",;\t |"), BANNERS)
def test_any_table_is_read_whole_or_refused_if_cut_short(data, names, delimiter, banners):
    rows = data.draw(st.lists(st.tuples(*[FINITE] * len(names)), min_size=2, max_size=4))
    lines = [*banners, delimiter.join(names), *(delimiter.join(map(repr, row)) for row in rows)]
    assert read("\n".join(lines)) == dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    lines[-1] = lines[-1].rpartition(delimiter)[0]
    with pytest.raises(UnreadableOutput):
        read("\n".join(lines))


PIECES = [
    "1",
    "2.5",
    "NA",
    "a",
    "b",
    ",",
    ";",
    " ",
    "\t",
    "\n",
    "\n",
    "=",
    ":",
    '"',
    "{",
    "}",
    "[1] ",
    "$",
    "#",
    "|",
]


@given(st.one_of(st.binary(), st.text().map(str.encode), st.lists(st.sampled_from(PIECES), max_size=40)))
def test_any_text_gives_outputs_or_a_refusal(data):
    try:
        assert read(data if isinstance(data, bytes) else "".join(data)) is not None
    except UnreadableOutput as error:
        assert ". " in str(error)  # the cause, and then the cure


@given(st.text("0123456789+-.eE", max_size=8))
def test_a_word_that_python_reads_is_the_same_number(word):
    try:
        expected = float(word)
    except ValueError:
        assert numbers.parse(word) is None or word[-4] in "+-"  # Fortran's exponent of three digits
    else:
        assert numbers.parse(word) == expected


@pytest.mark.parametrize(
    "unit", ["1", "1,", "a", "a=", "a ", '"', "[", '{"a":', " ", "-", "$a", "1 ", "\\", "="]
)
def test_a_long_line_takes_no_longer_than_its_length_warrants(unit):
    began = time.process_time()
    with pytest.raises(UnreadableOutput):
        read(f"a b\n{unit * 50_000}!\n{unit * 50_000}!{{")
    assert time.process_time() - began < 2


@needs("Rscript")
def test_what_r_really_prints(tmp_path):
    frame = "data.frame(day = 1:2, ill = c(3.5, 4))"
    expected = {
        "print(3.2)": 3.2,
        "print(NA_real_)": NAN,
        "print(list(wait = 3.2, ill = 1:40))": {"wait": 3.2, "ill": [float(k) for k in range(1, 41)]},
        "print(c(wait = 3.25, served = 40))": {"wait": 3.25, "served": 40.0},
        "print(setNames(1:30 + 0.5, paste0('output', 1:30)))": {f"output{k}": k + 0.5 for k in range(1, 31)},
        'cat("wait =", 1e-20, "\\n")': {"wait": 1e-20},
        "print(summary(1:5))": {
            "Min.": 1.0,
            "1st Qu.": 2.0,
            "Median": 3.0,
            "Mean": 3.0,
            "3rd Qu.": 4.0,
            "Max.": 5.0,
        },
        "print(list(a = c(x = 1, y = 2), b = c(x = 3, y = 4)))": {
            "a.x": 1.0,
            "a.y": 2.0,
            "b.x": 3.0,
            "b.y": 4.0,
        },
        "print(data.frame(`mean wait` = c(1.5, 2), check.names = FALSE))": {"mean wait": [1.5, 2.0]},
        "print(data.frame(ward = c('a', 'b'), x = 1:2))": {"ward": ["a", "b"], "x": [1.0, 2.0]},
        f"print({frame})": TABLE,
        f"print(as.matrix({frame}))": TABLE,
        f"write.csv({frame})": TABLE,
        f"write.csv2({frame})": TABLE,
        f"write.table({frame})": TABLE,
    }
    source = write(tmp_path / "all.R", '\ncat("@")\n'.join(expected))
    printed = subprocess.run(["Rscript", source], capture_output=True, check=True).stdout.split(b"@")
    for (code, value), text in zip(expected.items(), printed, strict=True):
        assert same(read(text), value), code
