"""Helpers that several test files share."""

import shutil
import subprocess
import sys
import textwrap
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest

from distsim.engine.driver import Driver
from distsim.engine.stages.runner import StageRunner

ROOT = Path(__file__).parent.parent
DISTSIM = [sys.executable, "-P", "-m", "distsim"]
ON_PROCESSES = {"workers": 2, "timeout": 200}  # with a timeout, a run starts its processes at once


def bits(result):
    """All that must not depend on how a run was executed."""
    if result.kind == "sweep":
        return [bits(one) for one in result.results], result.differences().to_pylist(), result.reason
    if result.kind == "study":
        return result.table().to_pylist(), result.rates().to_pylist()
    if result.kind == "selection":
        return result.table().to_pylist(), bits(result.winner), result.n, result.reason, findings(result)
    bands = [(row["band_low"], row["band_high"]) for row in result._rows("curves")]
    return result.estimates, bands, result.n, result.cost, result.reason, findings(result)


def findings(result):
    """Its details, but for a compiled model's path, which follows the clock."""
    return {key: value for key, value in result.details.items() if key not in ("path", "path_reason")}


def flattened(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in flattened(item, f"{path}/{key}").items()}


def agrees(estimate, truth, sigmas=4):
    return abs(estimate.value - truth) <= sigmas * estimate.stderr


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@contextmanager
def counting_calls(log):
    """Yield a Counter that gains what a model adds to ``log``. The reproducibility check makes no calls."""
    before, calls = log.copy(), Counter()
    with patch("distsim.engine.reproducibility.ReproducibilityCheck.observe"):
        yield calls
    calls.update(log - before)


def interrupt_after_outcomes(monkeypatch):
    """Return a list whose one item is the number of outcomes after which the next run is interrupted."""
    receive, left = Driver._receive, [0]

    def counting(driver, *args):
        receive(driver, *args)
        left[0] -= 1
        driver.is_interrupted = lambda: left[0] <= 0

    monkeypatch.setattr(Driver, "_receive", counting)
    return left


@contextmanager
def interrupted_after(tasks):
    """Interrupt a run once this many of its tasks, of up to 16 rows each, have been counted."""
    next_task = StageRunner.next_task
    with pytest.MonkeyPatch.context() as monkeypatch:
        interrupt_after_outcomes(monkeypatch)[0] = tasks
        monkeypatch.setattr(
            StageRunner, "next_task", lambda runner, size, slots, *_: next_task(runner, 16, slots)
        )
        yield


def with_peak_memory(function, *args, **options):
    """The most that the process grew by, so compile beforehand. tracemalloc would be six times slower."""
    memory, done = psutil.Process().memory_info, threading.Event()
    sizes = [memory().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(memory().rss)

    threading.Thread(target=watch).start()
    try:
        return function(*args, **options), max(sizes) - sizes[0]
    finally:
        done.set()


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return path


def call(words, cwd=None, status=0, **options):
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def command(*words, **options):
    return call([*DISTSIM, *words], **options)


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


def script(folder, text, name="main.py", python=sys.executable, **options):
    """What a script prints."""
    return call([python, write(folder / name, text)], folder, **options).stdout.strip()


def styles_in(folder):
    write(folder / "one.txt", "1"), write(folder / "two.txt", "2")
    return write(folder / "styles.py", (ROOT / "tests/snapshot/styles.py").read_text())


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def needs(*programs):
    """Mark a test that is skipped, with the reason, on a machine that lacks one of these programs."""
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)} on the PATH")


def processes_using(scratch):
    """The living processes, other than this one, whose temporary folder is ``scratch`` or lies in it."""
    users = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            is_user = process.environ().get("TMPDIR", "").startswith(str(scratch))
            if is_user and process != psutil.Process() and process.status() != psutil.STATUS_ZOMBIE:
                users.append(process.cmdline())
    return users


def kept_folders(scratch):
    """The folders that runs have kept on purpose. Nothing else may be left."""
    assert all(folder.name.startswith("distsim-kept-") for folder in scratch.iterdir())
    return sorted(scratch.glob("*/*"))
