"""Slow calls are stored as they finish, and a resume makes none of them again."""

import errno
import os
import random
import re
import shutil
import signal
import threading
import time

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ON_PROCESSES, warned

import distsim
from benchmarks import slow_calls
from distsim.engine.journal import CallId
from distsim.errors import StoreError
from distsim.models.call_records import CallRecord
from distsim.running import progress, saved_calls
from distsim.store import call_files, checkpoints
from distsim.store.files import StoreFolder


def logged(seed):
    """Sleep, unless the test is in a hurry. Seed 1 waits for the later seeds, and then interrupts the run."""
    folder = os.environ["SLOW_TEST_FOLDER"]
    if os.path.exists(f"{folder}/slow"):
        time.sleep(0.06)
        while seed == 1 and len(os.listdir(f"{folder}/calls")) < 7:
            time.sleep(0.05)
        if seed == 1:
            time.sleep(0.4)
            os.kill(int(os.environ["SLOW_TEST_PID"]), signal.SIGINT)
            time.sleep(5)
    with open(f"{folder}/calls/{seed}", "a") as log:
        log.write("x")
    if seed == 4 and os.path.exists(f"{folder}/failing"):
        raise RuntimeError("no licence")
    return seed**2


EXPERIMENT = distsim.Replications(logged, seeds=range(8))


@pytest.fixture(scope="module")
def interrupted_store(tmp_path_factory):
    """A store in which call 0 is counted, call 1 never ended, and each later one has a file of its own."""
    folder = tmp_path_factory.mktemp("slow")
    (folder / "calls").mkdir(), (folder / "slow").touch(), (folder / "failing").touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLOW_TEST_FOLDER", str(folder))
        patch.setenv("SLOW_TEST_PID", str(os.getpid()))
        patch.setattr(saved_calls, "_SECONDS_BETWEEN_FILES", 0.0)
        options = {"workers": 2, "timeout": 100, "on_error": "skip"}
        result = distsim.run(EXPERIMENT, n=8, seed=1, out=folder / "out", **options)
    assert (result.reason, result.n) == ("interrupted", 1)
    return folder / "out"


@pytest.fixture
def resume(interrupted_store, tmp_path, monkeypatch):
    """Return a function that resumes a copy of that store, and gives the result and the seeds called."""
    shutil.copytree(interrupted_store, tmp_path / "out")
    (tmp_path / "calls").mkdir()
    monkeypatch.setenv("SLOW_TEST_FOLDER", str(tmp_path))

    def go_on(**options):
        result = distsim.run(EXPERIMENT, out=tmp_path / "out", resume=True, workers=1, **options)
        return result, sorted(int(path.name) for path in (tmp_path / "calls").iterdir())

    return go_on


def file_of_seed(out, seed):
    for path in out.glob("state/*/calls-*"):
        if any(
            record.data.tolist() == [[seed**2]] for _, record in call_files.loads(path.read_bytes()).calls
        ):
            return path


def test_a_resume_makes_only_the_call_that_never_ended(resume, tmp_path):
    result, called = resume()
    assert called == [1] and [failure.index for failure in result.failures] == [4]
    assert result.estimate.value == pytest.approx(np.mean([k**2 for k in range(8) if k != 4]))
    assert not list(tmp_path.glob("out/state/*/calls-*"))


@pytest.mark.parametrize("options", [{"on_error": "raise"}, {"timeout": 200}])
def test_a_stored_failure_is_tried_again_under_other_rules(options, resume):
    result, called = resume(**options)
    assert called == [1, 4] and result.estimate.value == pytest.approx(17.5)


@pytest.mark.parametrize(
    "fault", ["torn", "flipped bit", "empty", "missing", "from another run", "a checkpoint"]
)
def test_an_unusable_file_is_named_and_costs_only_its_own_calls(fault, resume, tmp_path):
    path = file_of_seed(tmp_path / "out", 6)
    data, problem = path.read_bytes(), fault if fault in ("missing", "from another run") else "damaged"
    file, at = call_files.loads(data), data.index(np.float64(36).tobytes())
    seeds = [int(record.data[0, 0] ** 0.5) if record.data.size else 4 for _, record in file.calls]
    spoilt = {
        "torn": data[: len(data) // 2],
        "flipped bit": data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :],
        "from another run": call_files.dumps(file._replace(header=file.header | {"run_id": "other"})),
        "a checkpoint": next(path.parent.glob("checkpoint-*")).read_bytes(),
    }
    path.unlink() if fault == "missing" else path.write_bytes(spoilt.get(fault, b""))
    (tmp_path / "failing").touch()
    result, called = resume()
    assert called == sorted([1, *seeds]) and warned(result, f"{path.name} is {problem}")
    assert result.estimate.value == pytest.approx(np.mean([k**2 for k in range(8) if k != 4]))


def test_the_calls_outlive_a_damaged_checkpoint(resume, tmp_path):
    max(tmp_path.glob("out/state/*/checkpoint-*")).write_bytes(b"torn")
    result, called = resume()
    assert called == [1] and result.n == 7


def test_a_full_disk_loses_no_call(tmp_path, monkeypatch, capsys):
    calls, write = [], StoreFolder.write

    def model(seed):
        time.sleep(0.03)
        calls.append(seed)
        if len(calls) == 4:
            os.kill(os.getpid(), signal.SIGINT)
        return {"a": seed}

    def write_unless_full(folder, name, *args):
        if calls[1:] and "rescued" not in folder.address:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(folder, name, *args)

    # The run is interrupted within a row of four calls, so that the finished ones are not counted.
    experiment = distsim.Derivative(lambda seed, theta: model(theta)["a"] ** 2, 1.0)
    options = {"n": 40, "seed": 1, "workers": 1, "out": tmp_path / "out"}
    monkeypatch.setenv("HOME", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(StoreFolder, "write", write_unless_full)
        with pytest.raises(StoreError, match=r"the disk is full.*rescued"):
            distsim.run(experiment, **options)
    (rescued,) = (tmp_path / "distsim/rescued").iterdir()
    shutil.copytree(rescued, tmp_path / "out", dirs_exist_ok=True)
    stored = [
        call
        for path in tmp_path.glob("out/state/*/calls-*")
        for call in call_files.loads(path.read_bytes()).calls
    ]
    assert len(stored) == 3 and "Of 3 finished calls, 0 are counted" in capsys.readouterr().err


def test_a_fast_model_stores_no_calls(tmp_path, monkeypatch):
    names, write = [], StoreFolder.write
    monkeypatch.setattr(
        StoreFolder, "write", lambda folder, name, *args: (names.append(name), write(folder, name, *args))
    )
    monkeypatch.setattr("distsim.models.recording.SLOW_CALL_SECONDS", 1.0)  # a busy machine may stall a call
    distsim.run(lambda rng: rng.random(), n=50_000, workers=1, out=tmp_path)
    assert any("checkpoint" in name for name in names) and not any("calls-" in name for name in names)


def test_a_quick_first_call_does_not_put_many_slow_ones_at_risk(tmp_path):
    calls = []

    def model(seed):
        calls.append(seed)
        if seed > 1 and len(calls) < 7:
            time.sleep(0.2)
        if len(calls) == 6:
            os.kill(os.getpid(), signal.SIGINT)
        return seed

    experiment, options = distsim.Replications(model, seeds=range(100)), {"workers": 1, "out": tmp_path}
    distsim.run(experiment, n=100, **options)
    result = distsim.run(experiment, resume=True, **options)
    assert result.estimate.value == 49.5 and [calls.count(seed) for seed in (2, 3, 4)] == [1, 1, 1]


def test_a_selections_instant_scenarios_do_not_put_its_slow_ones_at_risk(tmp_path):
    slow_calls = []

    def model(rng, size):
        value = size + rng.normal()
        if size == 4:
            slow_calls.append(value)
            time.sleep(0.1 * (len(slow_calls) < 7))
            if len(slow_calls) == 6:
                os.kill(os.getpid(), signal.SIGINT)
        return value

    options = {"grid": {"size": [1, 2, 3, 4]}, "minimize": "value", "n": 600, "workers": 1, "out": tmp_path}
    assert distsim.select(model, **options).reason == "interrupted"
    distsim.select(model, resume=True, **options)
    assert [slow_calls.count(value) for value in slow_calls[:5]] == [1] * 5


@pytest.mark.parametrize("keeps_state", [False, True])
def test_the_check_compares_a_call_with_itself_when_a_row_begins_with_an_instant_call(keeps_state):
    calls = []

    def model(rng, theta):
        calls.append(theta)
        time.sleep(0.1 if theta < 1 and len(calls) < 20 else 0.0)  # a row's first call has theta above 1
        return theta**2 + rng.normal() + keeps_state * len(calls)

    result = distsim.run(distsim.Derivative(model, 1.0), n=32, seed=1, workers=1)
    assert warned(result, "came out differently") == keeps_state


def test_the_log_and_the_interruption_show_the_calls(capsys, monkeypatch):
    def model(seed):
        time.sleep(0.05)
        if seed == 8:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
        return seed

    monkeypatch.setattr(progress, "_FIRST_LOG_LINE_AFTER", 0.15)
    distsim.run(distsim.Replications(model, seeds=range(20)), n=20, workers=1)
    printed = capsys.readouterr().err
    assert re.search(
        r"% value \S+ ± \S+  n=(\d)  calls: \1 finished, \1 counted, \d running  \S+ s left\n", printed
    )
    assert re.search(
        r"Interrupted. 1 call was in flight, 0.\d s old.* Of 8 finished calls, 8 are counted", printed
    )


def waits_for_a_worker(seed, folder):
    """Take 0.06 s, except that call 1 ends only once call 5 has been made, or gives up."""
    open(f"{folder}/{seed}", "w").close()
    deadline = time.monotonic() + 30
    time.sleep(0.06)
    while seed == 1 and not os.path.exists(f"{folder}/5"):
        assert time.monotonic() < deadline, "no worker was started"
        time.sleep(0.05)
    return seed


@pytest.mark.slow
def test_an_early_straggler_in_this_process_does_not_keep_the_workers_from_starting(tmp_path):
    experiment = distsim.Replications(waits_for_a_worker, seeds=range(8), params={"folder": str(tmp_path)})
    assert distsim.run(experiment, n=8, workers=2).estimate.value == 3.5


def seated(rng, folder, fails=False):
    """Return how many calls are running, counted in the middle of this one."""
    seat = f"{folder}/{os.getpid()}-{threading.get_ident()}"
    open(seat, "w").close()
    time.sleep(0.03)
    with open(f"{folder}.peak", "a") as log:
        print(len(os.listdir(folder)), file=log)
    time.sleep(0.03)
    os.remove(seat)
    if fails and rng.random() < 0.3:
        raise RuntimeError("A worker's failure is tried again in the driver.")
    return 10 + rng.normal()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, limit",
    [
        ({"workers": 2}, 2),
        (ON_PROCESSES | {"workers": 2, "on_error": "skip"}, 2),
        ({"workers": 3, "resources": {"memory": 0.8 * psutil.virtual_memory().total}}, 1),
    ],
    ids=["workers", "retries", "memory"],
)
def test_never_more_calls_at_once_than_allowed(options, limit, tmp_path):
    (folder := tmp_path / "seats").mkdir()
    params = {"folder": str(folder), "fails": "on_error" in options}
    distsim.run(distsim.Replications(seated, params=params), rtol=0.03, seed=1, **options)
    assert max(map(int, (tmp_path / "seats.peak").read_text().split())) <= limit


@pytest.mark.slow
def test_real_kills_repeat_no_call(tmp_path):
    trial = slow_calls.kill_trial("derivative", {"workers": 4}, random.Random(1), tmp_path, max_strikes=1)
    assert trial.strikes and trial.calls_at_risk and not trial.repeated and trial.has_same_bits


FLOATS = st.floats(allow_nan=True, allow_infinity=True)
RECORDS = st.builds(
    lambda names, value, notes, seconds: CallRecord(
        names, np.full((len(names or ()), 1), value), {"notes": notes}, names is None, seconds
    ),
    st.none() | st.lists(st.text(), max_size=3).map(tuple),
    FLOATS,
    st.lists(st.text(), max_size=2),
    st.floats(0, 1e6),
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.builds(CallId, st.text(), st.binary()), RECORDS), max_size=4),
    st.integers(min_value=0),
)
def test_a_file_of_calls_is_read_whole_or_not_at_all(calls, cut):
    data = call_files.dumps(call_files.CallFile({}, calls))
    for (call, record), (call_read, read) in zip(calls, call_files.loads(data).calls, strict=True):
        assert call_read == call and read._replace(data=0) == record._replace(data=0)
        assert read.data.tobytes() == record.data.tobytes()
    with pytest.raises(checkpoints.DAMAGE_ERRORS):
        call_files.loads(data[: cut % len(data)])
