"""Windows and macOS, as far as Linux can stand in for them: by taking away what they lack."""

import ntpath
import os
import signal
import sys
import tempfile
import time
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest
from support import call, script, write

import distsim
from distsim import ClusterError, InputError, ModelError
from distsim.cli import arguments, staging
from distsim.engine.executors import ray_node
from distsim.inputs import jobs
from distsim.snapshot import modules

pytestmark = pytest.mark.slow

# Python imports this as it starts, in the driver and in each worker.
LIKE_WINDOWS = """
    import os, signal
    for name in ("setitimer", "getitimer", "alarm", "SIGALRM", "SIGHUP"):
        delattr(signal, name)
    for name in ("sched_getaffinity", "sched_setaffinity", "killpg", "fork"):
        delattr(os, name)
    import distsim.engine.executors.child as child
    child._POSIX = False
"""


def spins(rng):
    if (value := rng.random()) < 0.1:
        while True:
            time.sleep(0.01)
    return value


def swallows(rng):
    try:
        return spins(rng)
    except BaseException:
        return 0.0


@pytest.mark.parametrize("model", [spins, swallows])
def test_a_timeout_needs_no_alarm_signal(model, monkeypatch):
    options = {"n": 30, "seed": 1, "timeout": 0.2, "on_error": "skip", "workers": 1}
    with_alarm = distsim.run(model, **options)
    monkeypatch.delattr(signal, "setitimer")
    without = distsim.run(model, **options)
    assert without.estimate == with_alarm.estimate
    assert (
        [(f.index, f.error) for f in without.failures]
        == [(f.index, f.error) for f in with_alarm.failures]
        != []
    )
    with pytest.raises(ModelError, match=r"timeout of 0\.2 s"):
        distsim.replay(model, 1, without.failures[0].index, timeout=0.2)


def test_worker_processes_with_only_what_windows_has(tmp_path):
    write(tmp_path / "site/sitecustomize.py", LIKE_WINDOWS)
    main = """
        import os, subprocess, time, numpy as np, distsim

        def model(rng, table):
            if (value := rng.random()) < 0.05:
                if os.getpid() != driver:
                    open(f"helper-{subprocess.Popen(['sleep', '600']).pid}", "w")
                while True:
                    time.sleep(0.01)
            return value + table[-1]

        driver = os.getpid()
        experiment = distsim.Replications(model, params={"table": np.arange(2e5)})
        found = distsim.run(experiment, n=60, seed=1, timeout=0.5, on_error="skip", workers=2, out="out")
        print(found._row["executor"], int(found.estimate.value), found.failures[0].error)
    """
    said = script(tmp_path, main, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert list(tmp_path.glob("helper-*"))  # one left alive would have held the pipe, and the script
    assert "process" in said and "in-process" not in said and "199999 it ran past the timeout" in said


@pytest.mark.parametrize(("platform", "stays"), [("win32", True), ("darwin", False)])
def test_a_long_temporary_folder(platform, stays, tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 40)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(long))
    monkeypatch.setattr(ray_node, "sys", SimpleNamespace(platform=platform))
    (folder := ray_node.new_folder()).rmdir()
    assert (folder.parent == long) == stays and (stays or len(str(folder)) + 64 <= 103)
    monkeypatch.setattr(ray_node, "_SHORT_FOLDERS", ["/no/such/folder"])
    if not stays:
        with pytest.raises(ClusterError, match="TMPDIR"):
            ray_node.new_folder()


def test_the_standard_library_is_not_the_users_on_windows(monkeypatch):
    places = {"stdlib": r"C:\Python\Lib"}
    monkeypatch.setattr(modules, "os", SimpleNamespace(path=ntpath, sep="\\"))
    monkeypatch.setattr(modules, "sys", SimpleNamespace(base_exec_prefix=r"C:\Python"))
    monkeypatch.setattr(
        modules, "sysconfig", SimpleNamespace(get_path=lambda name: places.get(name, r"D:\env"))
    )
    monkeypatch.setattr(modules, "_installed", modules._installed.__wrapped__)
    paths = r"c:\python\lib\queue.py", r"C:\Python\DLLs\_ctypes.pyd", r"C:\Users\me\model.py"
    assert list(map(modules.is_user_path, paths)) == [False, False, True]


def test_submit_sends_no_backslash(tmp_path):
    assert (
        staging.remote_path(PureWindowsPath(r"C:\a\b\job.toml"), PureWindowsPath(r"C:\a")) == "./b/job.toml"
    )
    assert staging.remote_out(r"results\first") == "~/distsim/results/first"
    with pytest.raises(InputError, match="on this machine"):
        staging.remote_out(r"C:\results")
    write(tmp_path / "inputs/beds.csv", "")
    assert staging.remote_flag(r"data=inputs\beds.csv", tmp_path) == "data=inputs/beds.csv"
    assert staging.remote_flag(r"pattern=a\d", tmp_path) == r"pattern=a\d"
    for path in (r"src\m.py", "C:/src/m.py"):
        job = write(tmp_path / "job.toml", f"[experiment]\nmodel = '{path}:f'")
        with pytest.raises(InputError, match="forward slashes"):
            staging.copy_job_files(jobs.read(str(job)), str(job), tmp_path / "sent")


def test_a_printed_command_suits_the_shell(monkeypatch):
    words = ["distsim", "run", r"my jobs\job.toml"]
    assert arguments.command_line(words) == r"distsim run 'my jobs\job.toml'"
    monkeypatch.setattr(arguments, "sys", SimpleNamespace(platform="win32"))
    assert arguments.command_line(words) == r'distsim run "my jobs\job.toml"'


def test_no_file_is_read_or_written_in_the_machines_own_encoding(tmp_path):
    strict = [sys.executable, "-X", "warn_default_encoding", "-W", "always::EncodingWarning", "-m", "distsim"]
    package = str(Path(distsim.__file__).parent)
    for words in ("init", "run job.toml --name é≥", "show", "ls", "report"):
        done = call(
            [*strict, *words.split()],
            tmp_path,
            env=os.environ | {"PYTHONIOENCODING": "cp1252"},
            errors="replace",
        )
        assert package not in done.stderr
