from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsim import InputError
from distsim.inputs import curves

stems = st.text("ab .é", min_size=1, max_size=5) | st.just("wait [min]")
labels = st.text("01a ,.-", max_size=5) | st.sampled_from(["(0, 10]", "[0, 10)"])


@given(stems, labels, st.sampled_from(["", "_q0.5", "_q1e-05"]))
def test_a_name_comes_apart_as_it_was_put_together(stem, label, quantile):
    assert curves.parse_entry(f"{stem}[{label}]{quantile}") == (stem, label, quantile)


@given(st.lists(st.text("a[]._q0", max_size=7), unique=True).map(tuple))
def test_each_estimate_is_in_one_output(names):
    assert sorted(name for entries in curves.entries_by_output(names).values() for name in entries) == sorted(
        names
    )


def test_what_a_bare_name_means():
    names = ("cost[EUR]", "h.S[0]", "h.S[1]", "h.I[0]", "h.I[1]", "h.I[0]_q0.5", "h.I[1]_q0.5")
    assert list(curves.entries_by_curve(names)) == ["h.S", "h.I", "h.I_q0.5"]
    assert curves.expand_names(["h"], names, "target") == names[1:5]
    assert curves.expand_names(["h.I_q0.5", "h.S[1]"], names, "target") == (*names[5:], "h.S[1]")
    with pytest.raises(InputError, match=r"run from 'h.S\[0\]' to 'h.S\[1\]'"):
        curves.expand_names(["h.S[2]"], names, "target")


@pytest.mark.parametrize(
    ("given", "read"),
    [
        (["0", "-3"], [0, -3]),
        (["0", "0.5"], [0.0, 0.5]),
        (["2026-01-31"], [date(2026, 1, 31)]),
        (["2026-02", "2026Q3"], [date(2026, 2, 1), date(2026, 7, 1)]),
        (["1 days 06:00:00", "0:30:00"], [timedelta(hours=30), timedelta(minutes=30)]),
        (["007", "1"], ["007", "1"]),
        (["nan", "inf"], ["nan", "inf"]),
    ],
)
def test_positions(given, read):
    assert curves.parse_labels(given) == read
