"""Curves and tables, as each form of model returns them."""

from collections import Counter, namedtuple
from dataclasses import dataclass
from datetime import date

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from support import warned

import distsim
from distsim import InputError, ModelError, Replications, SteadyState

Course = namedtuple("Course", "path top")
DAYS = pd.date_range("2026-01-30", periods=2)


@dataclass
class Outcome:
    x: list
    y: float


def trade(rng):
    k = rng.integers(2, 5)
    return np.ones(k), np.ones(7 - k)


def run(experiment, n=20, **options):
    return distsim.run(experiment, n=n, **{"seed": 0, "workers": 1} | options)


def means(experiment, **options):
    return {name: one.value for name, one in run(experiment, **options).estimates.items()}


@pytest.mark.parametrize(
    ("value", "outputs", "expected"),
    [
        ([1, 2], None, {"value[0]": 1, "value[1]": 2}),
        (np.array([1, 2]), ["x"], {"x[0]": 1, "x[1]": 2}),
        (([1, 2], 3), ["x", "y"], {"x[0]": 1, "x[1]": 2, "y": 3}),
        (Outcome([1, 2], 3), None, {"x[0]": 1, "x[1]": 2, "y": 3}),
        ({"x": np.array([[1, 2], [3, 4]])}, None, {"x[0,0]": 1, "x[0,1]": 2, "x[1,0]": 3, "x[1,1]": 4}),
        (
            np.arange(6).reshape(3, 2),
            ["a", "b"],
            {"a[0]": 0, "a[1]": 2, "a[2]": 4, "b[0]": 1, "b[1]": 3, "b[2]": 5},
        ),
        ({"x": np.array([7])}, None, {"x": 7}),
        ({"w": pd.Series({"adult": 1, "child": 2})}, None, {"w[adult]": 1, "w[child]": 2}),
        ({"w": {"adult": 1, "child": 2}}, None, {"w[adult]": 1, "w[child]": 2}),
        (pd.Series({"a": 1, "b": 2}), None, {"a": 1, "b": 2}),
        (pd.Series([1, 2], [0.1 * 3, 1], name="x"), None, {"x[0.3]": 1, "x[1.0]": 2}),
        ({"x": pd.Series([1, 2], DAYS)}, None, {"x[2026-01-30]": 1, "x[2026-01-31]": 2}),
        ({"x": pd.Series({("m", 1): 1, ("f", 2): 2})}, None, {"x[m,1]": 1, "x[f,2]": 2}),
        ({"x": xr.DataArray([1, 2], {"age": [5, 15]})}, None, {"x[5]": 1, "x[15]": 2}),
        (pd.DataFrame({"a": [1], "b": [2]}), None, {"a": 1, "b": 2}),
        (pd.DataFrame({"a": [1, 2], "b": ["x", object()]}), ["a"], {"a[0]": 1, "a[1]": 2}),
        (pl.DataFrame({"a": [1, 2]}), None, {"a[0]": 1, "a[1]": 2}),
        ([{"a": 1}, {"a": 2}], None, {"a[0]": 1, "a[1]": 2}),
        ({"h": pd.DataFrame({"a": [1, 2]}, [5, 6])}, None, {"h.a[5]": 1, "h.a[6]": 2}),
        ({"h": pd.DataFrame({"a": [1], "b": [2]})}, None, {"h[a]": 1, "h[b]": 2}),
    ],
)
def test_the_names_of_entries(value, outputs, expected):
    assert list(means(Replications(lambda rng: value, outputs=outputs)).items()) == list(expected.items())


def test_entries_are_matched_by_label():
    def counts(rng):
        return {"n": pd.Series({"a": 1, "b": 2}).sample(frac=1, random_state=rng)}

    assert means(counts) == {"n[a]": 1, "n[b]": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "outputs"),
    [
        (lambda rng: rng.random(3), None),
        (lambda rng: [rng.random(), 2.0, 3.0], ["x"]),
        (lambda rng: rng.random((3, 2)).T, None),
        (lambda rng: rng.random((3, 2)), ["a", "b"]),
        (lambda rng: (rng.random(2), 1, "text", rng.integers(0, 9, (2, 2))), ["a", "b", "c", "d"]),
        (lambda rng: (rng.random(2), rng.random(3)), ["a", "b"]),
        (lambda rng: Course(rng.random(3), rng.random()), ["top"]),
        (lambda rng: {"a": rng.random(2), "b": rng.random(3)}, None),
        (lambda rng: {"a": rng.random(rng.integers(1, 5)), "b": rng.random(3)}, ["b"]),
    ],
)
def test_compiled_equals_python(model, outputs):
    compiled, python = (run(Replications(f, outputs=outputs)) for f in (numba.njit(model), model))
    assert (compiled.estimates, compiled.warnings) == (python.estimates, python.warnings)


@pytest.mark.parametrize("points", [63, 64, 128])
@pytest.mark.parametrize(
    "arrange",
    [
        np.asarray,
        np.transpose,
        list,
        lambda x: x.T.tolist(),
        lambda x: {"value": x},
        lambda x: {"value": x.T},
    ],
)
def test_a_block_keeps_one_orientation_whatever_its_size(points, arrange):
    def paths(rng, size):
        return arrange(np.arange(points)[:, None] + np.zeros(size))

    assert means(Replications(paths, vectorized=True), n=300) == {f"value[{t}]": t for t in range(points)}
    if not isinstance(paths(None, 2), dict):
        names = [f"t{t}" for t in range(points)]
        assert list(means(Replications(paths, vectorized=True, outputs=names), n=300).values()) == [
            *range(points)
        ]


@pytest.mark.parametrize("arrange", [np.asarray, np.transpose, np.ndarray.tolist])
def test_so_does_a_series_whose_last_segment_is_square(arrange):
    def process(rng, state, n):
        return arrange(np.array([[1.0], [2.0]]) + np.zeros(n)), state

    assert means(SteadyState(process, 0, outputs=["a", "b"], warmup=0), n=66) == {"a": 1, "b": 2}


@pytest.mark.slow
def test_a_block_of_several_leaves_is_made_once_and_keeps_its_failures():
    sizes = []

    def wide(rng, size):
        sizes.append(size)
        return np.where(rng.random((size, 1)) < 0.01, np.nan, rng.random((size, 1100)))

    found = run(Replications(wide, vectorized=True), n=24_576, on_error="skip")
    assert sizes.count(8192) == 2 and found.n + len(found.failures) == 24_576
    assert len({failure.index for failure in found.failures}) == len(found.failures) > 150


def test_text_and_dates_are_set_aside_with_one_warning():
    def model(rng):
        return {
            "x": rng.random(),
            "who": "me",
            "when": date.today(),
            "days": DAYS,
            "kinds": pd.Series(["a", "b"]),
        }

    found = run(model)
    assert list(found.estimates) == ["x"] and len(found.warnings) == 1
    assert warned(found, "set aside 'who', 'when', 'days', 'kinds'")


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        (lambda rng: {"x": np.ones(rng.integers(2, 9))}, r"pad it(?s:.*)undefined=\['x'\]"),
        (numba.njit(lambda rng: np.ones(rng.integers(2, 9))), "pad it"),
        (
            Replications(numba.njit(trade), outputs=["a", "b"]),
            "pad it",
        ),
        (lambda rng: {"x": Counter(rng.integers(0, 4, 5).tolist())}, "reindex"),
        (lambda rng: {"x": 1, "y": 2 if rng.random() < 0.5 else "n/a"}, "outputs changed"),
        (lambda rng: {"x": []}, "is empty"),
        (lambda rng: {"x": [[1, 2], [3]]}, "pad them"),
        (lambda rng: {"x": pd.Series([1, 2], [0, 0])}, "more than once"),
        (lambda rng: {"x": 1, "model": object()}, r"outputs=\["),
        (lambda rng: np.ones(100_001), "the limit is 100,000"),
        (Replications(lambda rng: np.eye(2), outputs=["a", "b"]), "either axis"),
        (Replications(lambda rng, size: np.eye(size), vectorized=True), "two axes of length 64"),
        (Replications(lambda rng: {"x": [1, 2]}, derived={"z": lambda x: np.sum(x)}), "is a whole curve"),
        (Replications(lambda rng: {"x": [1, 2]}, cost="x"), "Name an entry"),
        (Replications(lambda rng: {"x": [1, 2], "y": [1, 2, 3]}, derived={"z": "x / y"}), "entries differ"),
    ],
)
def test_mistakes(experiment, words):
    with pytest.raises(InputError, match=words):
        run(experiment)


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA, np.inf])
def test_a_missing_output_names_both_cures(missing):
    with pytest.raises(ModelError, match=r"undefined=(?s:.*)outputs="):
        run(lambda rng: {"x": 1, "y": missing})


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, lambda c: pd.DataFrame(c).to_dict("records")])
def test_a_first_column_of_words_labels_the_rows(table):
    def grouped(rng):
        order = rng.permutation(2)
        return table({"group": np.array(["x", "y"])[order].tolist(), "wait": [1, 11][:: 1 - 2 * order[0]]})

    found = run(grouped)
    assert {name: one.value for name, one in found.estimates.items()} == {"wait[x]": 1, "wait[y]": 11}
    assert not warned(found, "set aside")


def test_counts_of_numbers_are_put_in_order():
    assert list(means(lambda rng: {"n": pd.Series([3, 3, 10, 2]).value_counts()})) == [
        "n[2]",
        "n[3]",
        "n[10]",
    ]


def test_a_lone_entry_whose_label_changes_is_named():
    def one_group(rng, groups="ab"):
        return {"wait": pd.Series([rng.random()], [groups[rng.integers(len(groups))]])}

    assert warned(run(one_group), "label differs between calls")
    assert warned(distsim.sweep(one_group, {"groups": ["a", "b"]}, n=9), "compared as one")


def test_outputs_chooses_a_column_of_a_table_and_the_keys_of_records():
    assert list(
        means(Replications(lambda rng: {"f": pd.DataFrame({"a": [1, 2], "b": np.nan})}, outputs=["f.a"]))
    ) == ["f.a[0]", "f.a[1]"]
    assert means(Replications(lambda rng: [{"a": 1}, {"a": 2, "note": "x"}], outputs=["a"])) == {
        "a[0]": 1,
        "a[1]": 2,
    }
