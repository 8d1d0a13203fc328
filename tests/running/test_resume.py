import os
import random
import re
import signal
import subprocess
import sys
import time
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
import pytest
from cases import CASES, perform, plain
from scipy import stats
from scipy.interpolate import CubicSpline
from support import DISTSIM, bits, command, interrupt_after_outcomes, until, warned, write

import distsim
from distsim import InputError, Replications, cli


def observed(out):
    return pd.read_parquet(out / "observations").drop(columns="run_id")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_interrupted_again_and_again(name, tmp_path, monkeypatch):
    keep = name not in ("study", "budget", "compiled", "quantiles", "compiled curves", "sweep of many")
    whole = perform(name, workers=1, out=tmp_path / "whole", keep=keep)
    left = interrupt_after_outcomes(monkeypatch)
    options, endings = {"workers": 1, "out": tmp_path / "cut", "keep": keep}, []
    for left[0] in (1, 4, 9, 10**9):
        endings.append(perform(name, resume=bool(endings), **options))
    assert endings[0].reason == "interrupted" and len({one.run_id for one in endings}) == 1
    assert bits(endings[-1]) == bits(whole)
    traces = [pd.read_parquet(tmp_path / side / "trace").drop(columns="run_id") for side in ("whole", "cut")]
    pairs = [traces, [observed(tmp_path / "whole"), observed(tmp_path / "cut")]] if keep else [traces]
    for pair in pairs:
        scalars = [name for name, column in pair[0].items() if not column.head(1).map(np.ndim).any()]
        a, b = (frame.sort_values(scalars, ignore_index=True) for frame in pair)
        pd.testing.assert_frame_equal(a, b)


def test_extending_equals_a_fresh_run_and_redoes_nothing(tmp_path):
    calls = []

    def model(rng):
        calls.append(1)
        return rng.random()

    distsim.run(model, n=1e5, seed=1, out=tmp_path, workers=1)
    longer = distsim.run(model, n=2e5, out=tmp_path, resume=True, workers=1)
    assert len(calls) == 200_000 + 2 * 64  # and those of the reproducibility check, in each part
    assert bits(longer) == bits(distsim.run(model, n=2e5, seed=1, workers=1))
    assert len(pd.read_parquet(tmp_path / "estimates")) == 1


@pytest.mark.parametrize(
    ("name", "looser"),
    [
        ("plain", {"rtol": 0.2}),
        ("nested rtol", {"rtol": 0.1}),
        ("steady", {"rtol": 0.1}),
        ("steady python", {"n": 10_003}),
        ("overrun", {"budget": 3000}),
        ("robbins-monro", {"atol": 0.05}),
        ("study", {"repeats": 3}),
    ],
)
def test_tightening_equals_a_fresh_run(name, looser, tmp_path):
    first = perform(name, workers=1, out=tmp_path, **looser)
    assert bits(perform(name, workers=1, out=tmp_path, resume=first.run_id)) == bits(perform(name, workers=1))


def test_a_change_is_refused_by_name(tmp_path):
    experiment = Replications(plain, params={"scale": 2})
    run_id = distsim.run(experiment, n=50, seed=1, out=tmp_path).run_id
    for changed, options, words in (
        (replace(experiment, params={"scale": 3}), {}, "'scale' was 2, and is now 3"),
        (replace(experiment, model=lambda rng, scale: scale), {}, "model's code changed"),
        (experiment, {"seed": 2}, "seed was 1"),
        (experiment, {"n": 10}, "already has 50"),
    ):
        with pytest.raises(InputError, match=words):
            distsim.run(changed, **{"n": 99} | options, out=tmp_path, resume=run_id)
    assert (distsim.load(tmp_path).n, distsim.load(tmp_path).reason) == (50, "n")


@pytest.mark.slow
def test_changed_data_or_a_changed_sibling_is_refused(tmp_path):
    model = """
        import pathlib, helper
        DATA = pathlib.Path(__file__).parent / "data"
        def f(rng): return helper.g(rng) + float((DATA / "data.txt").read_text())
    """
    write(tmp_path / "m.py", model)
    words = ["run", "m.py:f", "--n", 9, "--resume"]
    for helper, data, status, said in (
        ("def g(rng): return rng.random()", "1", 0, "Stored"),
        ("# a comment\ndef g(rng):\n    return rng.random()", "1", 0, "Stored"),
        ("def g(rng): return rng.random()", "2", 2, "data.txt changed"),
        ("def g(rng): return 2 * rng.random()", "1", 2, "code changed"),
    ):
        write(tmp_path / "helper.py", helper)
        write(tmp_path / "data/data.txt", data)
        assert said in command(*words, cwd=tmp_path, status=status).stderr


def test_a_damaged_checkpoint_falls_back(tmp_path):
    for n in (100, 200):
        distsim.run(plain, n=n, seed=1, out=tmp_path, keep=True, resume=n > 100)
    max(tmp_path.glob("state/*/checkpoint*")).write_bytes(b"PK damaged")
    found = distsim.run(plain, n=300, out=tmp_path, resume=True)
    assert warned(found, "damaged") and bits(found) == bits(distsim.run(plain, n=300, seed=1))
    assert list(observed(tmp_path)["index"]) == list(range(300))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stores_prints_and_says_how_to_go_on(number, tmp_path):
    write(
        tmp_path / "m.py",
        "import os, time\ndef f(rng): return time.sleep(0.01 * ('SLOW' in os.environ)) or rng.random()",
    )
    words = ["run", "m.py:f", "--n", "3000", "--workers", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [*DISTSIM, *words], cwd=tmp_path, env=os.environ | {"SLOW": "1"}, **pipes
    ) as driver:
        until(lambda: list(tmp_path.glob("results/trace/*part*")))
        assert "another driver" in command(*words, "--resume", cwd=tmp_path, status=2).stderr
        driver.send_signal(number)
        printed, told = driver.communicate()
    assert driver.returncode == 130 and "interrupted" in printed and "95% interval" in printed
    assert 0 < distsim.load(tmp_path / "results").n < 3000
    command(*told.partition("To go on: distsim ")[2].split(), cwd=tmp_path)
    assert distsim.load(tmp_path / "results").n == 3000


KILLED = """
    import sys, time, distsim
    from distsim.running import record

    record.CHECKPOINT_SECONDS = 0.01  # so that kills land inside writes
    record.CHECKPOINT_SHARE = 1
    out = sys.argv[2]

    def model(rng):
        time.sleep(float(sys.argv[1]))
        return rng.random()

    distsim.run(model, n=2, out=f"{out}-warm", keep=True)
    print(flush=True)
    distsim.run(model, n=40_000, seed=1, workers=1, out=out, keep=True, resume=True)
"""


@pytest.mark.slow
def test_killed_at_twenty_moments(tmp_path):
    script, out, moments = write(tmp_path / "main.py", KILLED), tmp_path / "out", random.Random(1)
    for kills in range(200):
        if kills >= 20 and (out / "observations").exists() and len(observed(out)) > 1000:
            break  # a busy machine needs more turns to get so far
        with subprocess.Popen([sys.executable, script, "0.0002", out], stdout=subprocess.PIPE) as driver:
            driver.stdout.readline()
            time.sleep(moments.uniform(0.02, 0.4))
            driver.kill()
        assert driver.returncode == -signal.SIGKILL
        for table in (*out.glob("[ertf]*"), *out.glob("observations/*")):
            assert "run_id" in pd.read_parquet(table)
    assert len(observed(out)) > 1000
    for place in (out, tmp_path / "calm"):
        subprocess.run([sys.executable, script, "0", place], check=True, capture_output=True)
    assert bits(distsim.load(out)) == bits(distsim.load(tmp_path / "calm"))
    pd.testing.assert_frame_equal(observed(out), observed(tmp_path / "calm"))


@dataclass
class Shop:
    stock: int

    @cached_property
    def table(self):
        return np.arange(self.stock)

    def __call__(self, rng):
        self.last = rng.choice(self.table)
        return self.last


class Settings:
    visits = 0
    _scale = 1


def uses(rng, thing, servers=3):
    Settings.visits += 1
    if isinstance(thing, Shop):
        thing.stock -= 1
    return Settings._scale * rng.random()


@pytest.mark.parametrize(
    "make",
    [
        Shop,
        ciw.dists.Exponential,
        lambda k: CubicSpline([0, 1, 2], [0, 1, k]),
        lambda k: np.poly1d([1, k]),
        lambda k: pd.Timedelta(days=k),
        lambda k: pd.Series([1], index=[k]),
        lambda k: Path(f"folder{k}"),
        lambda k: deque([k]),
        lambda k: stats.Normal(mu=k),
    ],
)
def test_any_kind_of_parameter_is_compared_by_value(make, tmp_path):
    def attempt(n, **params):
        return distsim.run(Replications(uses, params=params), n=n, seed=1, out=tmp_path, resume=n > 5)

    assert attempt(5, thing=make(1)).run_id == attempt(6, thing=make(1), servers=3).run_id
    with pytest.raises(InputError, match="'thing'"):
        attempt(7, thing=make(2))


def test_what_the_model_itself_changes_is_no_change(tmp_path, monkeypatch):
    for model in (Shop(5), Replications(uses, params={"thing": 1})):
        assert len({distsim.run(model, n=n, out=tmp_path, resume=n > 5).run_id for n in (5, 6)}) == 1
    monkeypatch.setattr(Settings, "_scale", 2)
    for changed in (Shop(6), model):
        with pytest.raises(InputError, match="code changed"):
            distsim.run(changed, n=7, out=tmp_path, resume=True)


def test_options_carry_over_unless_they_are_given(tmp_path):
    def flaky(rng):
        return {"a": rng.random(), "b": 1 / int(rng.random() < 0.9)}

    distsim.run(flaky, n=50, seed=1, out=tmp_path, on_error="skip", confidence=0.99, targets="b")
    longer = distsim.run(flaky, n=200, out=tmp_path, resume=True)
    assert (longer.confidence, longer.targets, longer.cost) == (0.99, ["b"], 200)
    again = distsim.run(flaky, out=tmp_path, resume=True, confidence=0.9)
    assert (again.confidence, again.cost) == (0.9, 200)


def uniform(rng):
    return rng.random()


def test_only_a_run_of_the_same_name_is_resumed(tmp_path):
    def task(name, **options):
        return distsim.run(uniform, n=50, workers=1, out=tmp_path, name=name, resume=True, **options)

    first, second = task("task1"), task("task2")
    assert first.estimate != second.estimate and warned(second, "no run named 'task2'")
    assert task("task3", seed=3).run_id not in (first.run_id, second.run_id)
    assert [task(name).run_id for name in ("task1", "task2")] == [first.run_id, second.run_id]
    assert warned(task(None), "Runs of several names")


def test_a_call_without_a_name_prefers_a_run_without_one(tmp_path):
    options = {"n": 50, "workers": 1, "out": tmp_path}
    named = distsim.run(uniform, name="mine", **options)
    again = distsim.run(uniform, resume=True, **options)
    assert again.run_id == named.run_id and not again.warnings
    plain = distsim.run(uniform, **options)
    distsim.run(uniform, name="later", **options)
    assert distsim.run(uniform, resume=True, **options).run_id == plain.run_id


@pytest.mark.parametrize("source", ["Python", "a job file"])
def test_tasks_of_an_array_that_have_no_names_keep_apart(source, tmp_path, monkeypatch, capsys):
    write(tmp_path / "array_model.py", "def day(rng): return rng.random()")
    job = write(tmp_path / "job.toml", '[experiment]\nmodel = "array_model.py:day"')

    def run(task, **options):
        monkeypatch.setenv("SLURM_JOB_ID", "7"), monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(task))
        options |= {"n": 50, "workers": 1, "out": tmp_path / "out"}
        if source == "Python":
            return distsim.run(uniform, resume=True, **options).run_id
        cli.main(["run", str(job), "--resume", *(f"--{key}={value}" for key, value in options.items())])
        return re.search(r"Stored as (\S+)", capsys.readouterr().err)[1]

    outside = run("", seed=2)
    ids = [run(1), run(2, seed=2), run(3, seed=3), run(4)]
    assert len(set(ids)) == 4 and ids[1] == outside
    assert [run(task) for task in (1, 2, 3, 4)] == ids
    assert run(1, name="all") == run(2, name="all")
    assert warned(distsim.load(tmp_path / "out", "all"), "Another task of a job array")
