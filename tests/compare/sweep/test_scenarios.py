"""Scenarios by name and from tables, their labels, the baseline, and functions of the differences."""

import json
import os
import time
from collections import deque
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import course, plain
from scipy import stats
from support import ON_PROCESSES, bits, command, warned, write

import distsim
from benchmarks.honesty import sweeps
from distsim import InputError, Replications


class Therapy(Enum):
    MONO = "one drug"
    COMBO = "two drugs"


class Ward:
    def __init__(self, beds, nurses=2):
        self.beds, self.nurses, self._hidden, self.itself = beds, nurses, [beds], None


@dataclass
class Site:
    ward: Ward
    therapy: Therapy = Therapy.MONO


def sweep(experiment, grid=None, **options):
    return distsim.sweep(experiment, grid, **{"seed": 1, "workers": 1} | options)


def clinic(rng, beds=10, rate=1.0, policy="fifo", therapy=Therapy.MONO):
    assert type(beds) is int and isinstance(therapy, Therapy)
    return {"x": beds * rate * rng.random() + len(policy) + len(therapy.name)}


NAMED = {
    "base": {},
    "more beds": {"beds": 12},
    "fast": {"rate": 1.5, "policy": "007", "therapy": Therapy.COMBO},
}
FRAME = pd.DataFrame([{"scenario": name, **setting} for name, setting in NAMED.items()])
TEXT = "Scenario;Beds;rate;policy;therapy\nbase;;;;\nmore beds;12;NA;;\nfast;;1,5;007;COMBO\n"


def in_file(folder, text=TEXT):
    (folder / "scenarios.csv").write_text(text, encoding="utf-16")
    return folder / "scenarios.csv"


@pytest.mark.parametrize(
    "form",
    [
        lambda folder: NAMED,
        lambda folder: FRAME,
        lambda folder: FRAME.set_index("scenario"),
        lambda folder: pl.DataFrame(
            FRAME.to_dict("list") | {"policy": [None, None, "007"], "therapy": [None, None, "two drugs"]}
        ),
        lambda folder: [{"scenario": name, **setting} for name, setting in NAMED.items()],
        in_file,
    ],
)
def test_what_a_scenario_leaves_out_keeps_its_default(form, tmp_path):
    experiment = Replications(clinic, params={"rate": 2.0})
    found = sweep(experiment, scenarios=form(tmp_path), baseline="more beds", n=30, out=tmp_path)
    for name, setting in NAMED.items():
        assert bits(found[name]) == bits(
            distsim.run(Replications(clinic, params={"rate": 2.0} | setting), n=30, seed=1)
        )
    assert set(found.differences()["baseline"].to_pylist()) == {"more beds"} and not found.warnings
    assert found.table()["beds"].to_pylist() == [10, 12, 10]
    stored = pd.read_parquet(tmp_path / "parameters").query("name == 'therapy'")
    assert list(stored["text"]) == ["MONO", "MONO", "COMBO"]


def test_a_column_of_remarks_is_left_out_with_a_note(tmp_path):
    found = sweep(clinic, scenarios=in_file(tmp_path, "scenario,beds,Remarks\na,1,old\nb,2,new\n"), n=5)
    assert warned(found, "'Remarks' is text and no parameter")


def test_a_resume_sees_a_change_to_a_value_that_only_some_scenarios_set(tmp_path):
    options = {"scenarios": {"a": {"beds": 3}, "b": {}}, "n": 5, "out": tmp_path}
    sweep(Replications(clinic, params={"beds": 4}), **options)
    with pytest.raises(InputError, match="'beds' was 4"):
        sweep(Replications(clinic, params={"beds": 5}), resume=True, **options)


def test_labels_and_stored_fields(tmp_path):
    def labels(values):
        found = sweep(lambda rng, x: rng.random(), {"x": values}, n=2, out=tmp_path)
        return [scenario["label"] for scenario in found.details["scenarios"]]

    assert labels(list(Therapy)) == ["x=MONO", "x=COMBO"]
    assert labels([Ward(3), Ward(4)]) == ["x.beds=3", "x.beds=4"]
    assert labels([Site(Ward(3)), Site(Ward(5), Therapy.COMBO)]) == [
        "x.ward.beds=3, x.therapy=MONO",
        "x.ward.beds=5, x.therapy=COMBO",
    ]
    assert list(pd.read_parquet(tmp_path / "parameters").query("name == 'x.ward.beds'")["number"]) == [3, 5]
    assert labels([np.eye(4), np.diag([1, 1, 1, 0.5])]) == ["x.3.3=1.0", "x.3.3=0.5"]
    assert labels(pd.to_datetime(["2026-01-01", "2027-01-01"])) == ["x=2026-01-01", "x=2027-01-01"]
    looped = Ward(1)
    looped.itself = looped
    assert labels([looped, Site(Ward(3))])[1].startswith("x=Site")


class PrivatelySlotted:
    __slots__ = ("__rate", "beds")

    def __init__(self, rate):
        self.beds, self.__rate = 3, rate


@pytest.mark.parametrize(
    "make",
    [
        PrivatelySlotted,
        lambda k: pd.DataFrame({"rate": [k]}),
        lambda k: np.append(np.zeros(500), k),
        lambda k: [0] * 500 + [k],
        lambda k: {"table": pd.Series([k])},
        lambda k: Site(Ward(np.full(200, k))),
        lambda k: stats.poisson(k),
        lambda k: pd.Timestamp(2020 + k, 1, 1),
        lambda k: pd.Timedelta(days=k),
        lambda k: Path(f"{k}.csv"),
        lambda k: partial(max, k),
        lambda k: deque([k]),
        lambda k: 17 * 10**14 + k,
    ],
)
def test_the_baseline_is_matched_by_value(make):
    values = [make(1), make(5)]
    for baseline in ({"x": values[1]}, {"x": make(5)}):
        found = sweep(lambda rng, x: rng.random(), {"x": values}, baseline=baseline, n=2)
        assert found.details["baseline"] == found.details["scenarios"][1]["label"]
    with pytest.raises(InputError, match="not one of the scenarios"):
        sweep(lambda rng, x: rng.random(), {"x": values}, baseline={"x": make(7)}, n=2)


def test_functions_are_told_apart_and_a_sparse_baseline_has_the_defaults():
    rules = [lambda: 1, lambda: 5]
    found = sweep(lambda rng, rule: rule() + rng.random(), {"rule": rules}, baseline={"rule": rules[1]}, n=9)
    assert found.differences()["value"][0].as_py() == pytest.approx(-4)
    both = {"both": {"beds": 12, "rate": 2.0}, **NAMED}
    assert sweep(clinic, scenarios=both, baseline={"beds": 12}, n=2).details["baseline"] == "more beds"


def arms(benefit, **options):
    grid = {"benefit": [0.0, benefit]}
    return sweep(sweeps.blocks(sweeps.patient), grid, **{"of_differences": {"icer": "cost / qaly"}} | options)


def trial(rng, size, treated=0):
    shared, own = rng.normal(size=(2, 2, size))
    return {
        "cost": 5 * shared[0] + treated * (9 + own[0] + own[1]),
        "qaly": shared[1] + treated * (0.1 + own[1]),
    }


def test_a_ratio_of_differences_has_fiellers_interval():
    ask = partial(sweep, sweeps.blocks(trial), {"treated": [0, 1]}, n=4000, targets="icer", keep=True)
    found = ask(of_differences={"icer": "cost / qaly"})
    rows = found.observations().to_pandas().set_index(["scenario", "index"])
    gaps = rows.loc["treated=1"] - rows.loc["treated=0"]
    (c, q), v = gaps.mean(), stats.t.ppf(0.975, 3999) ** 2 * gaps.cov().to_numpy() / 4000
    fieller = sorted(np.roots([q * q - v[1, 1], -2 * (c * q - v[0, 1]), c * c - v[0, 0]]))
    (row,) = found.differences().to_pylist()
    assert (row["value"], row["low"], row["high"]) == pytest.approx((c / q, *fieller), rel=2e-3)
    assert row["high"] - row["value"] > 1.5 * (row["value"] - row["low"])
    assert ask(of_differences={"icer": lambda cost, qaly: cost / qaly}).differences() == found.differences()


def test_a_sum_of_differences_equals_the_difference_of_a_sum_though_the_counts_differ():
    experiment = sweeps.blocks(sweeps.patient, derived={"net": "2000 * qaly - cost"})
    found = sweep(
        experiment, {"benefit": [0.0, 3.0]}, of_differences={"gain": "2000 * qaly - cost"}, atol=400
    )
    rows = found.differences().to_pandas().set_index("name")[["value", "stderr"]]
    assert found.results[0].n < found.results[1].n
    assert list(rows.loc["gain"]) == pytest.approx(list(rows.loc["net"]), rel=0.05)


@pytest.mark.slow
def test_cost_per_qaly_covers():
    covered = [sweeps.icer(0.5, n=500)(seed).covers for seed in range(300)]
    assert np.mean(covered) > 0.95 - 3 * (0.95 * 0.05 / 300) ** 0.5


def test_a_denominator_near_zero_gives_no_interval_and_says_why():
    found = arms(0.001, n=100)
    assert found.differences().to_pylist()[-1]["low"] is None and warned(found, "cannot be told from zero")


@pytest.mark.parametrize(
    "options", [{"rtol": 0.2}, {"rtol": {"icer": 0.2}}, {"rtol": 0.2, "targets": "icer"}]
)
def test_a_tolerance_on_it(options):
    found = arms(0.5, tolerance_on="differences", **options)
    row = found.differences().to_pylist()[-1]
    assert found.reason == "precision" and 0.15 < (row["high"] - row["low"]) / 2 / row["value"] <= 0.2


def test_curves_in_a_sweep_equal_those_made_alone_and_do_not_widen_the_rest():
    experiment = Replications(course, undefined="top")
    found = sweep(experiment, {"drift": [0.1, 0.3]}, n=1000)
    assert bits(found.results[0]) == bits(distsim.run(experiment, n=1000, seed=1))
    assert found.curve("path").num_rows == 40 and not warned(found, "path[0]")
    top = found.differences().to_pandas().set_index("name").loc["top"]
    assert (top["high"] - top["low"]) / 2 / top["stderr"] == pytest.approx(stats.norm.isf(0.05 / 6), rel=0.03)


def test_a_wrong_name_is_refused_before_the_work():
    calls = []
    with pytest.raises(InputError, match="Did you mean 'cost'"):
        sweep(
            lambda rng, a: {"cost": len(calls.append(1) or "x")},
            {"a": [1, 2]},
            of_differences={"z": "cots"},
            n=1e6,
        )
    assert len(calls) < 1000


@pytest.mark.slow
def test_among_many_scenarios_a_crash_is_laid_at_its_own_door():
    def model(rng, k):
        if (x := rng.random()) > 0.8 and k == 120:
            os._exit(1)
        return x

    found = sweep(model, {"k": range(150)}, n=6, on_error="skip", **ON_PROCESSES)
    assert [k for k, one in enumerate(found.results) if one.failures] == [120]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Give one of grid"),
        ({"grid": {"scale": [1]}, "scenarios": {"a": {}}}, "Give one of grid"),
        ({"grid": {"a": {"scale": 2}}}, "use scenarios="),
        ({"scenarios": {"a": 2}}, "must be a dict of parameters"),
        ({"scenarios": {"a": {"scales": 2}}}, "In the scenario a: .* Did you mean 'scale'"),
        ({"scenarios": pd.DataFrame({"scenario": ["a", "a"], "scale": [1, 2]})}, "its own name"),
        ({"scenarios": {"base": {}}, "baseline": "bsae"}, "Did you mean 'base'"),
        ({"grid": {"scale": range(10**9)}}, "1 to 100,000 scenarios"),
        ({"grid": {"scale": [1, 2]}, "of_differences": {"x": "y"}}, "Rename one"),
        (
            {"grid": {"scale": [1, 2]}, "of_differences": {"z": "y"}, "atol": {"z": 1}},
            'tolerance_on="differences"',
        ),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(InputError, match=words):
        sweep(plain, n=10, **options)


def test_too_many_estimates_are_refused_at_once():
    with pytest.raises(InputError, match="the limit is 5,000,000"):
        sweep(lambda rng, k: np.zeros(10_000), {"k": range(501)}, n=1e6)


def test_a_rare_output_that_is_named_holds_a_tolerance_on_the_differences():
    def model(rng, size, more):
        return {"a": more * rng.random(size), "rare": rng.random(size) < 0.0005 * (1 + more)}

    ask = partial(sweep, sweeps.blocks(model), {"more": [0, 1]}, tolerance_on="differences")
    assert ask(atol=0.1).results[0].n == 100
    found = ask(atol={"a": 0.1, "rare": 2e-4})
    row = found.differences().to_pylist()[1]
    assert found.reason == "precision" and 0 < row["low"] < 0.0005 < row["high"]


def test_a_formula_that_is_flat_at_the_estimate_has_no_interval():
    found = arms(0.5, n=50, of_differences={"z": "max(qaly - 0.6, 0)"})
    assert found.differences().to_pylist()[-1]["low"] is None and warned(found, "has no interval")


def test_entries_that_the_baseline_lacks_are_named_and_still_printed():
    found = sweep(
        lambda rng, first: {"x": pd.Series(rng.random(3), range(first, first + 3))}, {"first": [0, 7]}, n=9
    )
    assert warned(found, "not in both this scenario and the baseline") and "first=7  " in repr(found)


def test_a_fixed_difference_prints_plainly():
    assert " 10 to 10 " in repr(
        sweep(lambda rng, price: price + 100 * rng.random(), {"price": [0, 10]}, n=50)
    )


def test_yes_and_no(tmp_path):
    file = in_file(tmp_path, "scenario,open\na,no\nb,Yes\nc,\n")
    for table in (file, pd.read_csv(file, encoding="utf-16")):
        found = sweep(lambda rng, open=True: float(open is True), scenarios=table, n=2)
        assert found.table()["value"].to_pylist() == [0, 1, 1]


@pytest.mark.slow
def test_a_job_names_the_members_of_an_enum(tmp_path):
    model = """
        import enum
        Arm = enum.Enum("Arm", "A B")
        def m(rng, one=Arm.A, two=Arm.A):
            return one.value + 10 * two.value
    """
    write(tmp_path / "m.py", model)
    write(tmp_path / "job.toml", '[experiment]\nmodel = "m.py:m"\n[sweep]\none = ["A", "B"]')
    found = json.loads(command("run", "job.toml", "--n", 2, "--set", "two=B", "--json", cwd=tmp_path).stdout)
    assert [one["estimates"]["value"]["value"] for one in found["results"]] == [21, 22]


@pytest.mark.slow
def test_slow_scenarios_among_many_fast_ones_are_shared_out():
    def model(rng, k):
        time.sleep(0.05 * (k >= 270))
        return {"x": rng.random(), "process": os.getpid()}

    found = sweep(model, {"k": range(300)}, n=1, **ON_PROCESSES)
    assert len({one["process"].value for one in found.results[270:]}) == 2


@pytest.mark.parametrize(("last", "count"), [("Total,3", 2), ("total,9", 3), ("Average,1.5", 3)])
def test_a_totals_row_is_no_scenario(tmp_path, last, count):
    (path := tmp_path / "plans.csv").write_text(f"scenario,beds\n,(number)\nlow,1\nhigh,2\n{last}\n")
    result = sweep(lambda rng, beds=1.0: beds + rng.normal(), scenarios=path, n=5)
    assert len(result.results) == count
