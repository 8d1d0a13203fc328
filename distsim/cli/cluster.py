"""Carry out the subcommands ``submit``, ``status``, ``logs`` and ``stop``, through Ray's Jobs API.

``submit`` uploads a job's files and this copy of distsim to the cluster's dashboard. The head node then runs
``distsim run`` on them, so the user's own machine may disconnect. The other three watch or end that run.
"""

import json
import logging
import os
import re
import secrets
import shlex
import shutil
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from distsim import cli
from distsim.cli import arguments, building, output, running, staging
from distsim.engine.executors import connection
from distsim.errors import ClusterError, InputError
from distsim.inputs import checks, jobs
from distsim.results import text
from distsim.running import options

if TYPE_CHECKING:
    from ray.job_submission import JobDetails, JobSubmissionClient

_DEFAULT_URL = "http://127.0.0.1:8265"
_ADDRESS_VARIABLES = ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS")
_SLURM_ADVICE = 'For Slurm, submit with --slurm "OPTIONS", and watch the job from the same folder.'
# Ray kills a job this long after asking it to stop. It is a judgement: long enough for the run to store its
# work so far, and short enough to wait for.
_SECONDS_TO_STOP = 30
# These are the pauses between requests to the dashboard, short enough that a person notices no delay.
_LOG_POLL_SECONDS = 1
_STOP_POLL_SECONDS = 0.3
# This shell command starts a Python that has Ray installed. If Ray was started by its full path, that Python
# may not be on PATH. It is then read from the command line of Ray's node manager, the shell's grandparent.
_START_PYTHON = (
    r"py=python; $py -c 'import ray' 2> /dev/null || py=$(tr '\0' '\n' "
    r"< /proc/$(sed -n 's/^PPid:\s*//p' /proc/$PPID/status)/cmdline "
    r"""| sed -n 's/^--python_worker_command=\([^ ]*\).*/\1/p'); exec "${py:-python3}" -P"""
)


def _dashboard_url(args: Namespace) -> str:
    """Return the URL of Ray's dashboard: from --address, or else from Ray's variables, or the default."""
    variables = (os.environ.get(name, "") for name in _ADDRESS_VARIABLES)
    address = args.address or next((value for value in variables if value.startswith("http")), _DEFAULT_URL)
    return address if "://" in address else f"http://{address}"


def is_in_use(args: Namespace) -> bool:
    """Return whether one of Ray's variables names a dashboard, or one answers at the default address."""
    if _dashboard_url(args) == _DEFAULT_URL:
        parts = urlsplit(_DEFAULT_URL)
        try:
            connection.probe(str(parts.hostname), parts.port or 0, _DEFAULT_URL)
        except ClusterError:
            return False
    return True


@contextmanager
def _connect(args: Namespace) -> Iterator["JobSubmissionClient"]:
    """Yield a client of the dashboard, and turn its errors inside the block into ones that say what to do."""
    url = _dashboard_url(args)
    try:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}[parts.scheme]
    except (ValueError, KeyError):
        raise InputError(f"--address must be the URL of Ray's dashboard, such as {_DEFAULT_URL}.") from None
    try:
        connection.probe(parts.hostname or "", port, url)
    except ClusterError as error:
        if not args.address and shutil.which("sbatch"):
            error.args = (f"{error} {_SLURM_ADVICE}",)
        raise
    connection.load_ray()
    from ray.job_submission import JobSubmissionClient

    logging.disable(logging.WARNING)
    for name in _ADDRESS_VARIABLES:  # Ray would prefer them to the flag
        os.environ.pop(name, None)
    try:
        yield JobSubmissionClient(url)
    except (InputError, ClusterError, BrokenPipeError):
        raise
    except Exception as error:  # Ray gives the HTTP status only in the text of its errors
        if re.search(r"\b413\b", str(error)):
            problem = f"refused the job's files as too large. {staging.TOO_LARGE_ADVICE}"
        elif "Authentication" in type(error).__name__ or re.search(r"\b40[13]\b|[Tt]oken", str(error)):
            problem = f"needs a token, which is missing or wrong. {connection.TOKEN_CURE}"
        else:
            problem = f"did not answer as Ray's dashboard (often on port 8265) does: {error}"
        raise ClusterError(f"{url} {problem}") from None


def submit(args: Namespace) -> int:
    """Check a job as far as is possible without loading its code, upload it, start it, and print its id."""
    job = jobs.read(args.job)
    for table in job.experiments.values():
        building.check_experiment_table(table)
    # Here --address names the dashboard, so it must not be taken as an option of the run.
    run_options = options.parse({"out": "results"} | running.merged_options(job, args) | {"address": None})
    out = staging.remote_out(run_options.out)
    flags = arguments.without_flags(args.argv[1:], "--address", "--out", "--pip")
    flags.remove(args.job)
    flags = [staging.remote_flag(flag, job.folder) for flag in flags if flag != "--json"]
    job_id = f"distsim-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
    with tempfile.TemporaryDirectory() as upload:
        remote_job = staging.copy_job_files(job, args.job, Path(upload))
        words = ["run", remote_job, "--progress", *flags, "--address", "auto", "--out", out]
        environment = {
            "working_dir": upload,
            "py_modules": [str(Path(__file__).parents[1])],  # so that the cluster runs this very distsim
            "excludes": ["__pycache__"],
            "env_vars": {
                running.SUBMIT_ARGV_VARIABLE: json.dumps(args.argv),
                "RAY_JOB_STOP_WAIT_TIME_S": str(_SECONDS_TO_STOP),
            },
        }
        if run_options.placement.pip:
            environment["pip"] = list(run_options.placement.pip)
        with _connect(args) as client:
            client.submit_job(
                entrypoint=f"{_START_PYTHON} -m distsim {shlex.join(words)}",
                submission_id=job_id,
                runtime_env=environment,
                metadata={"distsim": run_options.name or args.job, "out": out},
            )

    if args.json:
        output.print_json({"id": job_id, "out": out})
    else:
        print(job_id)
    where = f"Results will be in {out}"
    if "://" not in out:
        where += " on the head node. Copy them off before the cluster goes, or give --out s3://..."
    output.print_message(where)
    address_flag = f" --address {_dashboard_url(args)}" if args.address else ""
    output.print_message(f"To watch it: distsim logs {job_id} --follow{address_flag}")
    return 0


def _submitted_jobs(client: "JobSubmissionClient", job_id: str | None) -> list["JobDetails"]:
    """Return all the cluster's distsim jobs, oldest first, or only the one with this id, which must exist."""
    submitted = [job for job in client.list_jobs() if "distsim" in (job.metadata or {})]
    submitted.sort(key=lambda job: job.start_time or 0)
    if job_id is None:
        return submitted
    checks.require_known([job_id], [job.submission_id for job in reversed(submitted)], "job")
    return [job for job in submitted if job.submission_id == job_id]


def _job_state(job: "JobDetails") -> str:
    """Return Ray's state for a job, or "short" if it only missed its tolerance, which Ray calls a failure."""
    return "short" if job.driver_exit_code == cli.EXIT_SHORT_OF_TOLERANCE else str(job.status.value).lower()


def _failed_to_start(job: "JobDetails") -> bool:
    """Return whether a job failed without an exit code. Only Ray's own message then says why."""
    return _job_state(job) == "failed" and job.driver_exit_code is None


def _last_log_line(client: "JobSubmissionClient", job_id: str) -> str:
    """Return the last line that a job has printed."""
    return str(client.get_job_logs(job_id).strip().rpartition("\n")[2])


def status(args: Namespace) -> int:
    """Print the state of every submitted job, or of one job with its latest line of output."""
    with _connect(args) as client:
        submitted = _submitted_jobs(client, args.id)
        last_line = _last_log_line(client, args.id) if args.id else ""
    rows = [[j.submission_id, j.metadata["distsim"], _job_state(j), j.metadata["out"]] for j in submitted]
    output.print_jobs(rows, args.json, is_one=bool(args.id))
    if not args.id:
        return 0
    job = submitted[0]
    output.print_message(job.message if _failed_to_start(job) else last_line)
    return cli.EXIT_FAILED if _job_state(job) == "failed" else 0


def logs(args: Namespace) -> int:
    """Print a job's output. With --follow, go on until the job ends, and return its exit code."""
    with _connect(args) as client:
        submitted = _submitted_jobs(client, args.id)
        if not submitted:
            raise InputError("No job has been submitted to this cluster. Start one with `distsim submit`.")
        job_id = submitted[-1].submission_id
        printed_length = 0
        while True:
            job = client.get_job_info(job_id)  # before the log, so that an ended job's log is complete
            log = client.get_job_logs(job_id)
            print(text.escape(log[printed_length:], keep="\n\t"), end="", flush=True)
            printed_length = len(log)
            if not args.follow or job.status.is_terminal():
                break
            time.sleep(_LOG_POLL_SECONDS)
    if _failed_to_start(job):
        output.print_message(job.message)
    exit_codes = {
        "failed": job.driver_exit_code or cli.EXIT_FAILED,
        "short": cli.EXIT_SHORT_OF_TOLERANCE,
        "stopped": cli.EXIT_INTERRUPTED,
    }
    return exit_codes.get(_job_state(job), 0) if args.follow else 0


def stop(args: Namespace) -> int:
    """Stop a running job, wait until it has ended, and pass on the command that resumes it."""
    with _connect(args) as client:
        active = [j.submission_id for j in _submitted_jobs(client, args.id) if not j.status.is_terminal()]
        job_id = output.job_to_stop(active, args.id)
        if job_id is None:
            return 0
        client.stop_job(job_id)
        deadline = time.monotonic() + 2 * _SECONDS_TO_STOP
        while not client.get_job_status(job_id).is_terminal():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"{job_id} was told to stop, but has not yet. Watch it with `distsim status`."
                )
            time.sleep(_STOP_POLL_SECONDS)
        last_line = _last_log_line(client, job_id)
    print(f"Stopped {job_id}.")
    if last_line.startswith("To go on"):
        output.print_message(last_line)
    return 0
