import ctypes
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time

import psutil
import pytest
from support import ON_PROCESSES, alive, script, until, write

import distsim

pytestmark = pytest.mark.slow


def slow_here(rng, driver, pause):
    time.sleep(pause if os.getpid() == driver else 0)
    return rng.random()


def test_a_long_run_moves_to_processes_with_the_same_bits_and_leaves_none():
    before = psutil.Process().children()
    short, long = (
        distsim.run(
            distsim.Replications(slow_here, params={"driver": os.getpid(), "pause": pause}),
            n=3000,
            seed=1,
            workers=2,
        )
        for pause in (0, 0.02)
    )
    assert short._row["executor"] == "in-process" and re.match(r"\d process", long._row["executor"])
    assert (long.estimate, long.warnings) == (short.estimate, [])
    assert psutil.Process().children() == before


@pytest.mark.parametrize("calls", [2, 50])
def test_half_a_second_starts_no_process(calls, monkeypatch, own_clock):
    started = []
    monkeypatch.setattr(subprocess, "Popen", lambda *words, **options: started.append(words))
    distsim.run(lambda rng: time.sleep(0.5 / calls) or rng.random(), n=calls, workers=8)
    assert not started


def test_a_script_with_no_guard_runs_once_and_its_workers_get_what_it_had_at_the_call(tmp_path):
    write(tmp_path / "ward.py", "import time\nDEMAND = 1\ndef day(rng): return time.sleep(0.01) or DEMAND")
    main = """
        import sys, distsim, ward
        print("once", file=open("starts", "a"))
        ward.DEMAND = 2
        found = distsim.run(ward.day, n=500, workers=2)
        print(found.estimate.low, found.estimate.high, found._row["executor"], "ray" in sys.modules)
    """
    assert script(tmp_path, main) == "2.0 2.0 2 processes False"
    assert (tmp_path / "starts").read_text() == "once\n"


def in_c(rng, crashes, hangs):
    x = rng.random()
    if x == crashes:
        os.kill(os.getpid(), signal.SIGKILL)
    if x == hangs:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        ctypes.PyDLL(None).sleep(600)  # and it holds the GIL
    return x


def test_a_crash_and_a_hang_in_c_are_narrowed_to_their_indices():
    at = [distsim.replay(lambda rng: rng.random(), 1, index)["value"] for index in (13, 0)]
    experiment = distsim.Replications(in_c, params={"crashes": at[0], "hangs": at[1]})
    found = distsim.run(experiment, n=30, seed=1, on_error="skip", timeout=0.3, workers=2)
    assert [(failure.index, "crashed" in failure.error) for failure in found.failures] == [
        (0, True),
        (13, True),
    ]
    assert found.n == 28


def test_a_killed_driver_takes_along_workers_stuck_in_c_and_their_children(tmp_path):
    main = f"""
        import ctypes, os, subprocess, distsim
        def day(rng):
            subprocess.Popen(["sleep", "600"])
            open(f"{{os.getpid()}}.up", "w")
            ctypes.PyDLL(None).sleep(600)
        distsim.run(day, n=4, **{ON_PROCESSES})
    """
    with subprocess.Popen([sys.executable, write(tmp_path / "main.py", main)], cwd=tmp_path) as driver:
        until(lambda: len(list(tmp_path.glob("*.up"))) == 2)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
    assert len(family) == 4
    until(lambda: not any(alive(process.pid) for process in family))


def test_a_crash_is_seen_behind_a_process_that_the_model_forked():
    def day(rng):
        if (x := rng.random()) == at:
            multiprocessing.get_context("fork").Process(target=time.sleep, args=[600]).start()
            os._exit(1)
        return x

    at = distsim.replay(lambda rng: rng.random(), 1, 0)["value"]
    with pytest.raises(distsim.ModelError, match="crashed"):
        distsim.run(day, n=1, seed=1, **ON_PROCESSES)


def test_workers_spoil_no_output_and_finish_their_own(tmp_path):
    ward = """
        import os, pathlib, shutil
        trace = None
        def day(rng):
            global trace
            trace = trace or open(f"out/{os.getpid()}", "w")
            trace.write("x"), print("y")
            return rng.random()
        shutil.rmtree("out", ignore_errors=True)
        os.mkdir("out")
    """
    write(tmp_path / "ward.py", ward)
    main = f"""
        import distsim, ward
        open("out/header", "w").close()
        distsim.run(ward.day, n=50, **{ON_PROCESSES})
    """
    calls = script(tmp_path, main).count("y")
    assert calls in (52, 54)  # with the witness's two, and two more if the second worker is up
    assert (tmp_path / "out/header").exists()
    assert sum(f.stat().st_size for f in tmp_path.glob("out/*")) == calls


def test_a_model_may_print_and_read():
    def chatty(rng):
        os.write(1, b"noise\n")
        return len(os.read(0, 1)) + rng.random() if os.getpid() != driver else rng.random()

    driver = os.getpid()
    found = distsim.run(chatty, n=20, seed=1, **ON_PROCESSES)
    assert found.estimate == distsim.run(lambda rng: rng.random(), n=20, seed=1).estimate
