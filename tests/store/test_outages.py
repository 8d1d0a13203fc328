"""Stores that fail: S3 on cue, a full disk, and file systems without locks."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid

import pyarrow.parquet as pq
import pytest
from cases import plain
from pyarrow import fs
from support import DISTSIM, bits, call, command, until, warned, write

import distsim
from benchmarks.flaky_s3 import FlakyS3
from benchmarks.soak import soak
from distsim import InputError, StoreError
from distsim.running import record
from distsim.store import locks, write_queue, writing
from distsim.store.files import StoreFolder

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    made = FlakyS3("flaky")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in made.environment.items():
            patch.setenv(name, value)
        yield made
    made.close()


@pytest.fixture
def s3(server):
    server.out = f"s3://flaky/{uuid.uuid4().hex}"
    yield server
    server.fault, server.on_request = None, lambda *request: None


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(record, "CHECKPOINT_SECONDS", 0.1)
    monkeypatch.setattr(record, "CHECKPOINT_SHARE", 0.5)
    monkeypatch.setattr(write_queue, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr(writing, "MAX_OUTAGE_SECONDS", 1.0)


class Cues:
    """What the model does at its k-th call. A resume does not look inside a library's objects."""

    def __init__(self, monkeypatch, pause=0.002):
        self.calls, self.at, self.pause = 0, {}, pause
        monkeypatch.setattr(time, "cue", self, raising=False)

    def __call__(self):
        self.calls += 1
        self.at.get(self.calls, lambda: None)()
        time.sleep(self.pause)


def cued(rng):
    time.cue()
    return rng.random()


def uninterrupted(n):
    return distsim.run(lambda rng: rng.random(), n=n, seed=1, workers=1, keep=True)


def same(result, n):
    whole = uninterrupted(n)
    return bits(result) == bits(whole) and result.observations() == whole.observations()


def fail_after_a_part(s3, fault="refuses"):
    def watch(method, path):
        if method == "PUT" and path.endswith("checkpoint-000002.npz") and not s3.fault:
            s3.on_request = lambda *request: setattr(s3, "fault", fault)

    s3.on_request = watch


@pytest.mark.parametrize("fault", ["refuses", "forgets"])
def test_the_work_goes_on_through_an_outage(fault, s3, quick, monkeypatch, capsys):
    """The store is down from the 300th call to the 1,100th, so it comes back only if the calls go on."""
    said = []

    def mend():
        said.append(capsys.readouterr().err)
        s3.fault = None

    Cues(monkeypatch).at = {
        300: lambda: setattr(s3, "fault", fault),
        1100: mend,
    }
    result = distsim.run(cued, n=1200, seed=1, workers=1, keep=True, out=s3.out)
    assert "cannot be written" in said[0]
    assert same(distsim.load(s3.out), 1200) and result.warnings == []
    trace = pq.read_table(f"{s3.out}/trace?region=us-east-1")["n"].to_pylist()
    assert trace == sorted(set(trace))


def test_the_end_waits_for_a_short_outage(s3, monkeypatch):
    def fail_for_a_second():
        s3.fault = "refuses"
        threading.Timer(1, setattr, [s3, "fault", None]).start()

    Cues(monkeypatch).at = {50: fail_for_a_second}
    distsim.run(cued, n=50, seed=1, workers=1, keep=True, out=s3.out)
    assert same(distsim.load(s3.out), 50)


def test_a_store_that_never_comes_back(s3, quick, monkeypatch, capsys, own_home):
    cues = Cues(monkeypatch)
    fail_after_a_part(s3)
    cues.at = {600: lambda: until(lambda: s3.fault)}
    with pytest.raises(StoreError, match=r"cannot be written.*(SLOW_DOWN|503).*saved in") as caught:
        distsim.run(cued, n=900, seed=1, workers=1, keep=True, out=s3.out)
    assert "900 replications" in capsys.readouterr().err
    spare = str(caught.value).partition("saved in ")[2].partition(",")[0]
    saved = distsim.load(spare)
    assert spare.startswith(str(own_home)) and bits(saved) == bits(uninterrupted(900))
    assert warned(saved, "has the first rows")

    s3.fault, s3.on_request, cues.calls, cues.at = None, lambda *request: None, 0, {}
    fs.copy_files(spare, f"{s3.out}?region=us-east-1", use_threads=False)
    mended = distsim.run(cued, out=s3.out, resume=True, workers=1)
    assert same(mended, 900) and mended.warnings == [] and cues.calls == 0


def test_rows_that_cannot_be_stored_do_not_fill_the_memory(s3, quick, monkeypatch):
    monkeypatch.setattr(writing, "MAX_BACKLOG_BYTES", 2**20)
    monkeypatch.setattr(record, "_MAX_UNSAVED_VALUES", 2**16)
    fail_after_a_part(s3)
    endless = distsim.Replications(lambda rng, size: rng.random(size), vectorized=True)
    with pytest.raises(StoreError, match="saved in") as caught:
        distsim.run(endless, n=1e12, workers=1, keep=True, out=s3.out)
    assert warned(caught.value._result, "stopped early") and caught.value._result.n


def test_an_exception_in_an_upload_publishes_nothing(s3):
    with pytest.raises(TypeError):
        StoreFolder(s3.out).write(
            "runs/one.parquet", "text, which the stream refuses once it is open", "state"
        )
    assert StoreFolder(s3.out).names("runs") == []


def test_a_second_ctrl_c_during_the_last_upload(s3, tmp_path):
    write(tmp_path / "m.py", "def f(rng): return rng.random()")
    words = ["run", "m.py:f", "--n", "200", "--seed", "1", "--keep", "--out", s3.out]

    def interrupt(method, path):
        if method != "GET" and "/runs/2" in path:
            s3.on_request = lambda *request: None
            for _ in range(2):
                driver.send_signal(signal.SIGINT)
                time.sleep(0.3)

    s3.on_request = interrupt
    with subprocess.Popen([*DISTSIM, *words], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        assert driver.communicate(timeout=60)[1] == "" and driver.returncode == 130
    assert pq.read_table(f"{s3.out}/runs?region=us-east-1").num_rows <= 1
    command(*words, "--resume", cwd=tmp_path)
    assert same(distsim.load(s3.out), 200)


def test_a_driver_whose_run_was_taken_over_stops(s3, quick, monkeypatch):
    def take_over():
        folder = StoreFolder(s3.out)
        run_id = until(lambda: folder.names("state/unfinished"))[0].removesuffix(".parquet")
        lease = {"owner": "other", "host": "elsewhere", "pid": 1, "until": 1e12}
        folder.write(f"state/{run_id}/lease.json", json.dumps(lease).encode(), "state")

    Cues(monkeypatch).at = {300: take_over}
    with pytest.raises(StoreError, match="taken over"):
        distsim.run(cued, n=1e6, workers=1, out=s3.out)


def test_a_renewal_in_the_middle_of_a_read_does_not_tear_the_lease(s3):
    lock, sizes = locks.WriterLock(StoreFolder(s3.out), "run"), set()
    for _ in range(12):
        lock._renew()
        sizes.add(len(StoreFolder(s3.out).read("state/run/lease.json")))
    assert sizes == {locks._LEASE_BYTES} and lock._holds_lease()


def test_a_model_that_fails_in_an_outage_still_says_where_the_run_is(s3, quick, monkeypatch, capsys):
    Cues(monkeypatch).at = {5: lambda: setattr(s3, "fault", "refuses"), 9: lambda: 1 / 0}
    with pytest.raises(distsim.ModelError):
        distsim.run(cued, n=50, workers=1, out=s3.out)
    assert "saved in" in capsys.readouterr().err


def test_a_known_id_is_opened_directly_and_a_listing_is_parallel(s3, tmp_path):
    ids = [distsim.run(plain, n=5, out=tmp_path, workers=1).run_id for _ in range(30)]
    swept = distsim.sweep(plain, {"scale": [1, 2]}, n=5, out=tmp_path, workers=1).results[1]
    for file in (*tmp_path.glob("runs/*"), *tmp_path.glob("estimates/*")):
        key = f"{s3.out.rpartition('/')[2]}/{file.relative_to(tmp_path)}"
        s3.client.put_object(Bucket="flaky", Key=key, Body=file.read_bytes())
    for wanted in (ids[3], swept.run_id):
        s3.requests.clear()
        assert distsim.load(s3.out, wanted).estimates == distsim.load(tmp_path, wanted).estimates
        assert not any(other in path for _, path in s3.requests for other in ids if other != wanted)

    together = threading.Barrier(8, timeout=30)

    def meet(method, path):
        if method == "GET" and any(one in path for one in ids[:8]):
            together.wait()

    s3.on_request = meet
    assert len(json.loads(command("ls", s3.out, "--json").stdout)["runs"]) == 31 and not together.broken


@pytest.mark.skipif(not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline")
def test_a_command_prints_what_a_full_disk_would_not_take(tmp_path):
    write(tmp_path / "m.py", "def f(rng): return rng.random()")
    (out := tmp_path / "out").mkdir()
    call(["mount", "-t", "tmpfs", "-o", "size=200k", "none", out])
    try:
        words = ["run", "m.py:f", "--n", 30_000, "--keep", "--json", "--out", out]
        done = command(*words, cwd=tmp_path, status=1, env=os.environ | {"HOME": str(out)})
    finally:
        call(["umount", "-l", out])
    spare = done.stderr.partition("saved in ")[2].partition(",")[0]
    assert json.loads(done.stdout)["n"] == len(distsim.load(spare).observations()) == 30_000
    assert "disk is full" in done.stderr and not spare.startswith(str(out))
    shutil.rmtree(spare)


WITHOUT_FLOCK = """
    import errno, fcntl, socket, sys, time, distsim
    from distsim.running import record
    from distsim.store import locks

    def flock(*args):
        raise OSError(getattr(errno, sys.argv[1]), "no locks here")

    def model(rng):
        time.sleep(0.01 * ("first" in sys.argv))
        return rng.random()

    fcntl.flock = fcntl.flock if sys.argv[1:] == ["ENOLCK", "first"] else flock  # only some may lack it
    socket.gethostname = lambda: sys.argv[2]
    locks.LEASE_SECONDS, record.CHECKPOINT_SECONDS = 3.0, 0.1
    print(distsim.run(model, n=9000, seed=1, workers=1, keep=True, out="out", resume=True).n)
"""


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK"])
def test_without_flock_a_live_driver_keeps_its_run_and_a_killed_one_loses_it(code, tmp_path):
    words = [sys.executable, write(tmp_path / "main.py", WITHOUT_FLOCK), code]
    with subprocess.Popen([*words, "first"], cwd=tmp_path) as first:
        try:
            until(lambda: list(tmp_path.glob("out/observations/*/part-000001.parquet")))
            assert "another driver on first" in call([*words, "second"], tmp_path, status=1).stderr
        finally:
            first.kill()
    assert call([*words, "requeued"], tmp_path).stdout.strip() == "9000"
    assert same(distsim.load(tmp_path / "out"), 9000)


def test_a_driver_with_a_lock_respects_a_lease(tmp_path):
    run_id = distsim.run(plain, n=5, out=tmp_path).run_id
    lease = {"owner": "other", "host": "elsewhere", "pid": 1, "until": time.time() + 9 * locks.LEASE_SECONDS}
    file = write(tmp_path / "state" / run_id / "lease.json", json.dumps(lease))
    with pytest.raises(InputError, match="another driver on elsewhere"):
        distsim.run(plain, n=9, out=tmp_path, resume=True)
    file.write_text('{"owner": "oth')
    assert distsim.run(plain, n=9, out=tmp_path, resume=True).run_id == run_id


def test_a_slow_first_checkpoint_does_not_delay_the_next(tmp_path, quick, monkeypatch):
    monkeypatch.setattr(record, "CHECKPOINT_SHARE", 0.1)
    dumps, made = writing.checkpoints.dumps, []

    def slow_at_first(*args):
        time.sleep(0 if made else 1)
        made.append(time.monotonic())
        return dumps(*args)

    monkeypatch.setattr(writing.checkpoints, "dumps", slow_at_first)
    Cues(monkeypatch)
    distsim.run(cued, n=600, workers=1, out=tmp_path)
    assert len(made) >= 5


@pytest.mark.skipif(not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline")
def test_a_short_soak():
    """An outage, and an outage with a signal."""
    assert soak(trials=2, seed=5, places=("one worker",)).total() == 2


@pytest.mark.parametrize("is_listening", [False, True], ids=["closed", "silent"])
def test_a_google_store_that_does_not_answer_is_soon_reported(is_listening, tmp_path):
    write(tmp_path / "model.py", "def day(rng): return rng.random()")
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if is_listening:
            server.listen()
        out = f"gs://anonymous@bucket/r?scheme=http&endpoint_override=127.0.0.1:{server.getsockname()[1]}"
        began = time.monotonic()
        said = command("run", "model.py:day", "--n", 10, "--out", out, cwd=tmp_path, status=2).stderr
        assert "cannot be written" in said and time.monotonic() - began < 30
    options = StoreFolder(out).failing_fast().file_system.__reduce__()[1][0]
    assert options["retry_time_limit"].total_seconds() == 1 and options["anonymous"]
