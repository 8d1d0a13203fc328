"""Slow models: whether a kill loses a finished call, how busy the workers are, and what a tolerance wastes.

The models (sleepers.py) sleep for lognormal times, one call in 50 takes ten times as long, and each call logs
its start and its end. So every figure here comes from the log or the clock, and none from distsim.

kills   Strikes runs of every experiment, on local workers and on Ray, with SIGKILL or SIGTERM at random
        moments, and resumes each until it ends. It passes if the answer has the bits of an undisturbed run,
        and no call that ended more than 2 seconds before a strike is made again by a resume.
speed   Times a fixed count of the same calls under distsim and under joblib, each in a new process.
waste   Counts the calls that a run with a tolerance starts, beyond those that it counts.

Usage: tests/offline python -m benchmarks.slow_calls [kills] [speed] [waste] [--strikes N] [--seed S]
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

from benchmarks import sleepers

WORKERS = 16
GRACE_SECONDS = 2.0  # a call that ended this shortly before a strike may be lost
PLACES = {"processes": {"workers": WORKERS}, "Ray": {"workers": 8, "address": "local"}}
ROOT = Path(__file__).parents[1]

JOBLIB = """
from joblib import Parallel, delayed
from benchmarks.sleepers import seeded
Parallel({workers})(delayed(seeded)(seed) for seed in {seeds})
"""
FIXED_COUNT = """
import distsim
from benchmarks.sleepers import seeded
distsim.run(distsim.Replications(seeded, seeds={seeds}), n=len({seeds}), workers={workers}, out={out!r})
"""
TOLERANCE = """
import distsim
from benchmarks.sleepers import day
print(distsim.run(day, rtol=0.012, seed={seed}, workers={workers}).n)
"""


def start(arguments: list[str], median_seconds: float, log: Path | None = None) -> subprocess.Popen[str]:
    environment = os.environ | {"MEDIAN_SECONDS": str(median_seconds), "CALL_LOG": str(log or "")}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment, **streams)


def output_of(process: subprocess.Popen[str]) -> str:
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    return printed.strip()


class KillTrial(NamedTuple):
    """The outcome of one run that was struck and resumed until it ended."""

    strikes: int
    calls_at_risk: int  # those that ended well before a strike
    repeated: int  # those of them that a resume started again
    has_same_bits: bool


def kill_trial(
    kind: str, place: dict[str, object], rng: random.Random, folder: Path, max_strikes: int = 4
) -> KillTrial:
    """Strike a run several times, each 2.5 to 6 seconds after its first call. Then let it end quickly."""
    command = ["-m", "benchmarks.sleepers", kind]
    expected = output_of(start([*command, json.dumps({"workers": 1})], 0))
    options = json.dumps(place | {"out": str(folder / "store"), "resume": True})
    strikes, safe, repeated = 0, set(), set()
    while True:
        log, may_strike = folder / f"calls-{strikes}", strikes < max_strikes
        with start([*command, options], 0.2 if may_strike else 0, log) as driver:
            while not log.exists() and driver.poll() is None:
                time.sleep(0.05)
            struck_at = None
            try:
                printed, errors = driver.communicate(timeout=rng.uniform(2.5, 6) if may_strike else None)
            except subprocess.TimeoutExpired:
                struck_at = time.time()
                driver.send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
                printed, errors = driver.communicate()
        events = sleepers.read_log(log)
        repeated |= safe & {call for event, _, call in events if event == "start"}
        if struck_at is None:
            assert driver.returncode == 0, errors
            return KillTrial(strikes, len(safe), len(repeated), printed.strip() == expected)
        strikes += 1
        safe |= {call for event, at, call in events if event == "end" and at < struck_at - GRACE_SECONDS}


def kills(strikes: int, rng: random.Random) -> bool:
    """Go through the experiments, on alternating places, until there have been this many strikes."""
    kinds, trials = list(sleepers.experiments()), []
    turns = [(kind, list(PLACES)[(k + lap) % 2]) for lap in range(2) for k, kind in enumerate(kinds)]
    for kind, place in cycle(turns):
        with tempfile.TemporaryDirectory() as folder:
            trials.append(trial := kill_trial(kind, PLACES[place], rng, Path(folder)))
        print(f"{kind:13} {place:10} {trial}", flush=True)
        if len(trials) >= len(kinds) and sum(trial.strikes for trial in trials) >= strikes:
            break
    total = KillTrial(*map(sum, zip(*trials, strict=True)))
    print(
        f"{total.strikes} strikes: {total.repeated} of {total.calls_at_risk:,} finished calls were repeated, "
        f"and {total.has_same_bits} of {len(trials)} runs had the undisturbed bits."
    )
    return not total.repeated and total.has_same_bits == len(trials)


def seconds_of(script: str, median_seconds: float) -> float:
    began = time.monotonic()
    output_of(start(["-c", script], median_seconds))
    return time.monotonic() - began


def speed_ratios(rng: random.Random, repeats: int, calls: int, median_seconds: float) -> Iterator[float]:
    """Yield distsim's time over joblib's, on the same calls. distsim also stores its run."""
    for _ in range(repeats):
        first = rng.randrange(10**6)
        shared = {"seeds": range(first, first + calls), "workers": WORKERS}
        peer = seconds_of(JOBLIB.format(**shared), median_seconds)
        with tempfile.TemporaryDirectory() as out:
            ours = seconds_of(FIXED_COUNT.format(**shared, out=out), median_seconds)
        print(f"{calls} calls of {median_seconds} s: joblib {peer:.1f} s, distsim {ours:.1f} s", flush=True)
        yield ours / peer


def wasted_calls(seed: int, median_seconds: float, workers: int = WORKERS) -> int:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "calls"
        script = TOLERANCE.format(seed=seed, workers=workers)
        counted = int(output_of(start(["-c", script], median_seconds, log)))
        return sum(event.event == "start" for event in sleepers.read_log(log)) - counted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["kills", "speed", "waste"])
    parser.add_argument("--strikes", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, passed = random.Random(arguments.seed), []
    if "kills" in arguments.parts:
        passed.append(kills(arguments.strikes, rng))
    if "speed" in arguments.parts:
        ratios = list(speed_ratios(rng, repeats=3, calls=480, median_seconds=1.0))
        print("Time over joblib's:", ", ".join(f"{ratio:.3f}" for ratio in ratios))
        passed.append(max(ratios) <= 1.05)
    if "waste" in arguments.parts:
        wasted = [wasted_calls(rng.randrange(10**6), 0.5) for _ in range(5)]
        print(f"Calls started and not counted, with {WORKERS} workers: {wasted}")
        passed.append(max(wasted) <= WORKERS)
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
