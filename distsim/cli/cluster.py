"""The commands submit, status, logs and stop, on Ray's Jobs API."""

import json
import logging
import os
import re
import secrets
import shlex
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from distsim import cli
from distsim.cli import arguments, building, output, running, staging
from distsim.engine.executors import connection
from distsim.errors import ClusterError, InputError
from distsim.inputs import checks, jobs
from distsim.results import text
from distsim.running import options

_DEFAULT_ADDRESS = "http://127.0.0.1:8265"
_SECONDS_TO_STOP = 30
# A head that was started by its full path may not have its Python on PATH. The raylet, which is this
# shell's grandparent, names it.
_PYTHON = (
    r"py=python; $py -c 'import ray' 2> /dev/null || py=$(tr '\0' '\n' "
    r"< /proc/$(sed -n 's/^PPid:\s*//p' /proc/$PPID/status)/cmdline "
    r"""| sed -n 's/^--python_worker_command=\([^ ]*\).*/\1/p'); exec "${py:-python3}" -P"""
)


def _url(args: Namespace) -> str:
    preset = (os.environ.get(name, "") for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"))
    address = args.address or next((value for value in preset if value.startswith("http")), _DEFAULT_ADDRESS)
    return address if "://" in address else f"http://{address}"


@contextmanager
def _client(args: Namespace) -> Iterator[Any]:
    url = _url(args)
    try:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}[parts.scheme]
    except (ValueError, KeyError):
        raise InputError(
            f"--address must be the URL of Ray's dashboard, such as {_DEFAULT_ADDRESS}."
        ) from None
    connection.probe(parts.hostname or "", port, url)
    connection.load_ray()
    from ray.job_submission import JobSubmissionClient

    logging.disable(logging.WARNING)
    for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"):  # Ray would prefer them to the flag
        os.environ.pop(name, None)
    try:
        yield JobSubmissionClient(url)
    except (InputError, ClusterError, BrokenPipeError):
        raise
    except Exception as error:
        if re.search(r"\b413\b", str(error)):
            raise ClusterError(
                f"{url} refused the job's files as too large. {staging.TOO_LARGE_CURE}"
            ) from None
        if "Authentication" in type(error).__name__ or re.search(r"\b40[13]\b|[Tt]oken", str(error)):
            raise ClusterError(
                f"{url} needs a token, which is missing or wrong. {connection.TOKEN_CURE}"
            ) from None
        raise ClusterError(
            f"{url} did not answer as Ray's dashboard (often on port 8265) does: {error}"
        ) from None


def submit(args: Namespace) -> int:
    job = jobs.read(args.job)
    for table in job.experiments.values():
        building.checked(table)
    given = running.run_options(job, args) | {"address": None}
    chosen = options.parse({"out": "results"} | given)
    out = staging.out_there(chosen.out)
    flags = arguments.without(args.argv[1:], "--address", "--out", "--pip")
    flags.remove(args.job)
    job_id = f"distsim-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
    with tempfile.TemporaryDirectory() as upload:
        words = [
            "run",
            staging.stage(job, args.job, Path(upload)),
            "--progress",
            *(staging.flag_there(flag, job.folder) for flag in flags if flag != "--json"),
        ]
        variables = {
            running.SUBMITTED: json.dumps(args.argv),
            "RAY_JOB_STOP_WAIT_TIME_S": str(_SECONDS_TO_STOP),
        }
        environment = {
            "working_dir": upload,
            "py_modules": [str(Path(__file__).parents[1])],  # the cluster runs this very distsim
            "excludes": ["__pycache__"],
            "env_vars": variables,
        }
        with _client(args) as client:
            client.submit_job(
                entrypoint=f"{_PYTHON} -m distsim {shlex.join([*words, '--address', 'auto', '--out', out])}",
                submission_id=job_id,
                runtime_env=environment
                | ({"pip": list(chosen.placement.pip)} if chosen.placement.pip else {}),
                metadata={"distsim": chosen.name or args.job, "out": out},
            )
    if args.json:
        output.print_json({"id": job_id, "out": out})
    else:
        print(job_id)
    copy = (
        ""
        if "://" in out
        else " on the head node. Copy them off before the cluster goes, or give --out s3://..."
    )
    output.tell(f"Results will be in {out}{copy}")
    output.tell(
        f"To watch it: distsim logs {job_id} --follow" + f" --address {_url(args)}" * bool(args.address)
    )
    return 0


def _jobs(client: Any, wanted: str | None) -> list[Any]:
    found = sorted(
        (j for j in client.list_jobs() if "distsim" in (j.metadata or {})), key=lambda j: j.start_time or 0
    )
    if wanted is not None:
        checks.known([wanted], [job.submission_id for job in reversed(found)], "job")
    return [job for job in found if wanted in (None, job.submission_id)]


def _state(job: Any) -> str:
    """Ray calls every exit code but 0 a failure."""
    state = str(job.status.value).lower()
    return "short" if job.driver_exit_code == cli.SHORT else state


def status(args: Namespace) -> int:
    with _client(args) as client:
        found = _jobs(client, args.id)
        last = client.get_job_logs(args.id).strip().rpartition("\n")[2] if args.id else ""
    rows = [[job.submission_id, job.metadata["distsim"], _state(job), job.metadata["out"]] for job in found]
    header = ["id", "name", "status", "out"]
    if args.json:
        listed = [dict(zip(header, row, strict=True)) for row in rows]
        output.print_json(listed[0] if args.id else {"jobs": listed})
    else:
        print(text.aligned(text.TextTable("", header, rows, 4)))
    if args.id:
        output.tell(
            found[0].message if _state(found[0]) == "failed" and found[0].driver_exit_code is None else last
        )
    return cli.FAILED if args.id and _state(found[0]) == "failed" else 0


def logs(args: Namespace) -> int:
    with _client(args) as client:
        if not (found := _jobs(client, args.id)):
            raise InputError("No job has been submitted to this cluster. Start one with `distsim submit`.")
        job_id, shown = found[-1].submission_id, 0
        while True:
            job = client.get_job_info(job_id)
            log = client.get_job_logs(job_id)
            print(text.safe(log[shown:], keep="\n\t"), end="", flush=True)
            shown = len(log)
            if not args.follow or job.status.is_terminal():
                break
            time.sleep(1)
    if _state(job) == "failed" and job.driver_exit_code is None:  # it never started
        output.tell(job.message)
    ends = {"failed": job.driver_exit_code or cli.FAILED, "short": cli.SHORT, "stopped": cli.INTERRUPTED}
    return ends.get(_state(job), 0) if args.follow else 0


def stop(args: Namespace) -> int:
    with _client(args) as client:
        going = [job.submission_id for job in _jobs(client, args.id) if not job.status.is_terminal()]
        if len(going) > 1:
            raise InputError(f"Several jobs are running: {checks.listing(going)}. Name the one to stop.")
        if not going:
            output.tell(f"{args.id} has ended already." if args.id else "No job is running.")
            return 0
        client.stop_job(going[0])
        deadline = time.monotonic() + 2 * _SECONDS_TO_STOP
        while not client.get_job_status(going[0]).is_terminal():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"{going[0]} was told to stop, but has not yet. Watch it with `distsim status`."
                )
            time.sleep(0.3)
        last = client.get_job_logs(going[0]).strip().rpartition("\n")[2]
    print(f"Stopped {going[0]}.")
    if last.startswith("To go on"):
        output.tell(last)
    return 0
