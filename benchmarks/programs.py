"""Measure what Command adds to a call, what a persistent program saves, and what is left after an abrupt end.

Run it with ``python -m benchmarks.programs``. It needs a C compiler and R, and takes about three minutes.
"""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import chdir, redirect_stderr, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from statistics import median

import psutil

import distsim

EXAMPLES = Path(__file__).parent.parent / "jobs" / "programs"
REPEATS = 5
CALLS = 1000
# It reads the start of its input, if it has one, and prints a number.
TRIVIAL_PROGRAM = """
#include <stdio.h>
int main(int count, char **words) {
    FILE *input = fopen("input.dat", "r");
    printf("%s.%d\\n", words[1], input ? fgetc(input) : 0);
}
"""
# It ignores every signal that can be ignored, and starts a daemon and an orphan.
STUBBORN_SCRIPT = """
trap '' TERM INT HUP
[ $1 = 0 ] && { echo 1; exit; }
(setsid sleep 600 &); (sleep 600 &); mktemp -d; touch "$STARTED"; sleep 600
"""


def seconds(work: Callable[[], object]) -> float:
    """Return how long some work takes."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def bare_loop() -> None:
    """Call the trivial program as a user's own loop would."""
    for seed in range(CALLS):
        float(subprocess.run(["./trivial", str(seed)], capture_output=True, check=True).stdout)


def overhead(megabytes: int) -> None:
    """Print a call's time beside that of subprocess.run. It includes the run's own start and end."""
    bare, added = [], []
    for _ in range(REPEATS):
        if megabytes:  # it is written anew, so that each run must hash it and copy it
            Path("input.dat").write_bytes(os.urandom(megabytes * 10**6))
        command = distsim.Command("./trivial {seed}", files=["input.dat"] if megabytes else [])
        bare.append(1000 * seconds(bare_loop) / CALLS)
        total = seconds(partial(distsim.run, command, n=CALLS, seed=1, workers=1, progress=False))
        added.append(1000 * total / CALLS - bare[-1])
    print(
        f"Input of {megabytes} MB: subprocess.run takes {median(bare):.2f} ms, and Command adds "
        f"{median(added):.2f} ms ({min(added):.2f} to {max(added):.2f})."
    )


def persistence(calls: int = 400) -> None:
    """Print the time of the R example in its two forms, on one worker."""
    params = {"beds": 10, "arrival_rate": 2.0, "mean_stay": 4.0}
    commands = [
        distsim.Command("Rscript ward.R {seed} {beds} {arrival_rate} {mean_stay}", files="ward_model.R"),
        distsim.Command("Rscript ward_server.R", files="ward_model.R", persistent=True),
    ]
    run = partial(distsim.run, n=calls, seed=1, workers=1, progress=False)
    afresh, persistent = (seconds(partial(run, distsim.Replications(c, params=params))) for c in commands)
    print(f"{calls} calls of R: {afresh:.1f} s, or {persistent:.2f} s ({afresh / persistent:.0f} times).")


def leftovers(label: str, scratch: Path) -> None:
    """Print what is left in the temporary folder, and the processes that still use that."""
    processes = 0
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            processes += process != psutil.Process() and str(scratch) in process.environ().get("TMPDIR", "")
    kept = list(scratch.glob("distsim-kept-*/*"))
    others = [path for path in scratch.iterdir() if not path.name.startswith("distsim-kept-")]
    print(f"{label}: {processes} processes, {len(kept)} kept folders and {len(others)} others are left.")
    for folder in scratch.iterdir():
        shutil.rmtree(folder)


def abrupt_ends(scratch: Path) -> None:
    """Print what 100 timeouts, and then 100 interrupted runs, leave behind."""
    Path("stubborn.sh").write_text(STUBBORN_SCRIPT)
    started = Path("started").absolute()
    command = distsim.Command("sh stubborn.sh {seed}", env={"STARTED": started})
    result = distsim.run(distsim.Replications(command, seeds=range(101)), timeout=0.2, on_error="skip")
    leftovers(f"{len(result.failures)} timeouts", scratch)

    def interrupt() -> None:
        while not started.exists():
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    placements = [{"workers": 1}, {"workers": 2}, {"workers": 2, "timeout": 100}]
    for k in range(100):
        started.unlink()
        threading.Thread(target=interrupt).start()
        with redirect_stderr(StringIO()):
            assert distsim.run(command, n=10, **placements[k % 3]).reason == "interrupted"
    leftovers("100 interrupted runs", scratch)


def main() -> None:
    """Make all the measurements in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder, chdir(shutil.copytree(EXAMPLES, Path(folder, "work"))):
        (scratch := Path(folder, "scratch")).mkdir()
        os.environ["TMPDIR"] = tempfile.tempdir = str(scratch)
        Path("trivial.c").write_text(TRIVIAL_PROGRAM)
        subprocess.run(["cc", "-O2", "-o", "trivial", "trivial.c"], check=True)
        distsim.run(lambda rng: rng.random(), n=10)  # for the imports
        overhead(0)
        overhead(100)
        persistence()
        abrupt_ends(scratch)


if __name__ == "__main__":
    main()
