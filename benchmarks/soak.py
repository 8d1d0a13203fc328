"""Random faults against real drivers: kills, signals, outages of S3 and a full disk.

Each trial strikes one run at a random moment, and resumes it until it ends. It passes if the estimates, the
trace and the kept rows are those of an uninterrupted run, bit for bit; if no traceback was printed; and if
PyArrow, pandas, Polars and DuckDB read every table, both after the fault and at the end.
The disk is a tmpfs, so it needs a namespace.
Usage: tests/offline python -m benchmarks.soak [--trials N] [--seed S]
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow.dataset

import distsim
from benchmarks.flaky_s3 import FAULTS, FlakyS3
from distsim.store.schemas import SCHEMAS

# The command itself, on a faster clock: so that faults land inside writes, and outages outlast the patience.
DRIVER = """
import sys
import pandas, pyarrow.parquet
from distsim import cli
from distsim.running import record
from distsim.store import locks, write_queue, writing

record.CHECKPOINT_SECONDS, record.CHECKPOINT_SHARE, write_queue.RETRY_SECONDS = 0.05, 1.0, 0.1
writing.MAX_OUTAGE_SECONDS = writing._MAX_OUTAGE_SECONDS_IF_HURRIED = 2.0
print(flush=True)
sys.exit(cli.main(sys.argv[1:]))
"""
MODEL = """
import time

def day(rng, load=1.0):
    time.sleep(0.0005)
    return {"wait": rng.exponential(load), "queue": rng.poisson(load, 3)}
"""
JOBS = {
    "run": '[experiment]\nmodel = "model.py:day"\n[run]\nrtol = 0.04\nseed = 1\nkeep = true',
    "sweep": '[experiment]\nmodel = "model.py:day"\n[sweep]\ngrid = { load = [1.0, 2.0] }\n'
    "[run]\nn = 1500\nseed = 1\nkeep = true",
}
SIGNALS = {
    "kill": [signal.SIGKILL],
    "SIGTERM": [signal.SIGTERM],
    "Ctrl-C": [signal.SIGINT],
    "Ctrl-C twice": [signal.SIGINT, signal.SIGINT],
    "Ctrl-C, then a kill": [signal.SIGINT, signal.SIGKILL],
}
OUTAGES = ("outage", "outage and a signal")
KINDS = (*SIGNALS, *OUTAGES, "full disk")
PLACES = {"one worker": ["--workers", "1"], "processes": ["--timeout", "100"], "Ray": ["--address", "local"]}
PLACE_WEIGHTS = (6, 3, 1)
LONGEST_OUTAGE = 4.0
BUCKET = "soak"


class Soak:
    def __init__(self, folder: Path) -> None:
        self.folder, self.s3, self.stores = folder, FlakyS3(BUCKET), 0
        self.environment = os.environ | self.s3.environment | {"HOME": str(folder / "home")}
        for name, text in {
            "driver.py": DRIVER,
            "model.py": MODEL,
            **{f"{k}.toml": v for k, v in JOBS.items()},
        }.items():
            (folder / name).write_text(text)
        self._calm: dict[tuple[str, str, bool], tuple[object, float]] = {}

    @contextmanager
    def driver(self, job: str, place: str, out: str) -> Iterator[subprocess.Popen[str]]:
        words = [sys.executable, "driver.py", "run", f"{job}.toml", *PLACES[place], "--out", out, "--resume"]
        with tempfile.TemporaryFile("w+") as log:
            streams = {"stdout": subprocess.PIPE, "stderr": log, "text": True}
            with subprocess.Popen(words, cwd=self.folder, env=self.environment, **streams) as process:
                try:
                    process.stdout.readline()
                    yield process
                    process.communicate(timeout=120)
                finally:
                    process.kill()
            log.seek(0)
            process.said = log.read()
        # Past that line the run is over, and a Ctrl-C meets Python's own exit.
        assert "Traceback" not in process.said.partition("Stored as")[0], process.said

    @contextmanager
    def new_store(self, in_s3: bool) -> Iterator[str]:
        self.stores += 1
        if in_s3:
            yield f"s3://{BUCKET}/{self.stores}"
            return
        (out := self.folder / str(self.stores)).mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "none", out], check=True)
        try:
            yield str(out)
        finally:
            subprocess.run(["umount", "-l", out], check=True)

    def local_copy(self, out: str) -> Path:
        """DuckDB would have to download an extension to read S3."""
        if "://" not in out:
            return Path(out)
        copy, prefix = Path(tempfile.mkdtemp(dir=self.folder)), f"{out.rpartition('/')[2]}/"
        listed = self.s3.client.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", [])
        for key in (entry["Key"] for entry in listed if entry["Key"].endswith(".parquet")):
            (file := copy / key.removeprefix(prefix)).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(self.s3.client.get_object(Bucket=BUCKET, Key=key)["Body"].read())
        return copy

    def calm(self, job: str, place: str, in_s3: bool) -> tuple[object, float]:
        """What an uninterrupted run stores, and how long it takes."""
        if (key := (job, place, in_s3)) not in self._calm:
            with self.new_store(in_s3) as out:
                with self.driver(job, place, out) as process:
                    began = time.monotonic()
                assert process.returncode == 0, process.said
                seconds = time.monotonic() - began
                self._calm[key] = contents(self.local_copy(out)), seconds
        return self._calm[key]

    def trial(self, chance: random.Random, kind: str, place: str) -> str:
        """How the run that was struck ended."""
        job = chance.choice(list(JOBS))
        in_s3 = kind in OUTAGES or (kind in SIGNALS and chance.random() < 0.5)
        expected, seconds = self.calm(job, place, in_s3)
        with self.new_store(in_s3) as out:
            with ExitStack() as mending, self.driver(job, place, out) as struck:
                time.sleep(chance.uniform(0, seconds))
                self.strike(kind, struck, out, chance, mending)
            assert struck.returncode in (0, 1, 2, 130, -signal.SIGINT, -signal.SIGTERM, -signal.SIGKILL), (
                struck.said
            )
            assert struck.returncode not in (1, 2) or "cannot be written" in struck.said, struck.said
            check_readers(self.local_copy(out))
            if struck.returncode:
                with self.driver(job, "one worker", out) as resumed:
                    pass
                assert resumed.returncode == 0, resumed.said
            check_readers(stored := self.local_copy(out))
            assert contents(stored) == expected, struck.said
        return {0: "finished", 1: "StoreError", 2: "refused at the start", 130: "interrupted"}.get(
            struck.returncode, "killed"
        )

    def strike(
        self, kind: str, process: subprocess.Popen[str], out: str, chance: random.Random, mending: ExitStack
    ) -> None:
        signals = SIGNALS.get(
            kind, chance.choice(list(SIGNALS.values())) if kind == "outage and a signal" else []
        )
        if kind in OUTAGES:
            self.s3.fault = chance.choice(FAULTS)
            time.sleep(chance.uniform(0, 0.5))
        if kind == "full disk":
            mending.callback(fill(Path(out)).unlink, missing_ok=True)
        for number in signals:
            process.send_signal(number)
            time.sleep(chance.uniform(0, 0.15))
        if kind not in SIGNALS:
            with suppress(subprocess.TimeoutExpired):
                process.wait(chance.uniform(0, LONGEST_OUTAGE))
            self.s3.fault = None
            mending.close()

    def close(self) -> None:
        self.s3.close()


def fill(disk: Path) -> Path:
    with suppress(OSError), (disk / "filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(2**16))
    return disk / "filler"


def check_readers(store: Path) -> None:
    for table in (*(store / name for name in SCHEMAS), *store.glob("observations/*")):
        if table.exists():
            counts = {
                pyarrow.dataset.dataset(table).to_table().num_rows,
                len(pd.read_parquet(table)),
                pl.scan_parquet(table).collect().height,
                len(duckdb.sql(f"from '{table}/*.parquet'").fetchall()),
            }
            assert len(counts) == 1, table


def contents(store: Path) -> object:
    """All that a fault must not change. A run's id is new each time, but for a scenario's suffix."""
    result = distsim.load(store)
    warnings = [warning for warning in result.warnings if "so this is a new one" not in warning]
    found: dict[str, object] = {"ending": (result.reason, warnings), "kept": result.observations()}
    for name in ("estimates", "curves", "differences", "trace"):
        rows = pyarrow.dataset.dataset(store / name).to_table().to_pylist()
        found[name] = sorted(repr(row).replace(result.run_id, "") for row in rows)
    return found


def soak(trials: int, seed: int, places: tuple[str, ...] = tuple(PLACES)) -> Counter[tuple[str, str]]:
    endings: Counter[tuple[str, str]] = Counter()
    with tempfile.TemporaryDirectory() as folder, closing(Soak(Path(folder))) as bench:
        for number in range(trials):
            chance, kind = random.Random(f"{seed} {number}"), KINDS[(seed + number) % len(KINDS)]
            (place,) = chance.choices(places, PLACE_WEIGHTS[: len(places)])
            print(f"{number:3} {kind} on {place}: ", end="", flush=True)
            print(ending := bench.trial(chance, kind, place), flush=True)
            endings[kind, ending] += 1
    return endings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    for (kind, ending), count in sorted(soak(asked.trials, asked.seed).items()):
        print(f"{kind:22}{ending:22}{count:4}")
    print(f"All {asked.trials} trials passed.")
