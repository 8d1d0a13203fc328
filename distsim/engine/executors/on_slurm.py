"""Start and stop a private Ray cluster on all the nodes of the Slurm allocation that the driver is in.

The head is an embedded Ray with no cores, beside the driver. One ``srun`` starts a Ray node with the job's
cores on every machine, the driver's included. slurm_node.py is what runs there, and describes the messages.
"""

import ipaddress
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import inf

from distsim.engine.executors import allocation, ray_node, shared_disk, slurm_commands, slurm_node
from distsim.engine.executors.embedded import EmbeddedRay
from distsim.errors import ClusterError, InputError, tell
from distsim.models.programs.process_trees import IN_OWN_GROUP, python_command

_SRUN_FLAGS = (
    *("--ntasks-per-node=1", "--whole", "--cpu-bind=none"),  # one task on each node gets all the job's cores
    "--overlap",  # the driver may itself be in a step that holds some of them
    *("--no-kill", "--kill-on-bad-exit=0", "--wait=0"),  # the other nodes outlive one that is lost
    *("--mpi=none", "--export=ALL", "--chdir=/", "--input=all", "--label", "--job-name=distsim"),
)
# srun would take these, which describe the job's tasks, as options for a step that has other tasks.
_TASK_VARIABLES = re.compile(
    r"SRUN_|SLURM_(NTASKS|NPROCS|NNODES|DIST|CPU_BIND|MEM_BIND|HINT|EXACT|EXCLUSIVE|STD|.*_PER_(TASK|GPU)$)"
)
# A shell runs Python and reports its exit, since a node may have no such Python. It waits through SIGTERM,
# and Ray is shielded from the signals with which Slurm can be asked to announce a time limit.
_WRAPPER = f'trap : TERM; trap "" USR1 USR2; "$@"; echo "{slurm_node.REPORT} $SLURMD_NODENAME exited $?"'
_CANNOT_EXECUTE = ("126", "127")  # a shell's exit codes for a program that it cannot find or start
# A line from a node, which srun begins with the task's number. If it is a report, a name and an event follow.
_LINE = re.compile(rf" *(\d+): (?:{slurm_node.REPORT} (\S+) (\w+) ?)?(.*)")
_LINES_KEPT = 12  # of each node's output, for a message; enough for the end of a traceback
# The run begins without a node that is this much later than the first. It may still join.
_LATE_SECONDS = 45.0
# The nodes get this long to clean up, and srun then this long to kill them. Slurm itself allows a job 30 s.
_END_SECONDS, _KILL_SECONDS = 8.0, 2.0


class SlurmCluster:
    """The driver's handle on the cluster. ``paths`` are the folders and files that every node must see."""

    label = "Ray on Slurm"

    def __init__(self, paths: Iterable[str]) -> None:
        if os.environ.get("RAY_AUTH_MODE", "token").lower() != "token":
            raise InputError(
                "RAY_AUTH_MODE turns Ray's token off, so any user of the cluster could run code in this job. "
                "Unset that variable."
            )
        self._node_count = _node_count()
        self._head: EmbeddedRay | None = None
        self._head_address: str | None = None
        self._routes: dict[int, str] = {}  # by task, the IP address at which its node reaches this machine
        self._cores: dict[int, int] = {}  # by task, for the nodes that have joined
        self._exited: set[int] = set()
        self._output: defaultdict[int | None, deque[str]] = defaultdict(lambda: deque(maxlen=_LINES_KEPT))
        self._bytes_read = 0
        self._is_up = False
        self._give_up_at, self._go_on_at = time.monotonic() + ray_node.START_SECONDS, inf
        self._files = shared_disk.expectations(paths)
        instructions = {"files": self._files, "environment": ray_node.ENVIRONMENT}
        counts = [f"--nodes={self._node_count}", f"--ntasks={self._node_count}"]
        srun = [slurm_commands.locate("srun"), *counts, *_SRUN_FLAGS]
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (it is closed with the cluster)
        self._srun: subprocess.Popen[bytes] = subprocess.Popen(
            [*srun, "/bin/sh", "-c", _WRAPPER, "sh", *python_command(slurm_node.__name__, "serve")],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=_step_environment(),
            **IN_OWN_GROUP,
        )
        self._sender = ThreadPoolExecutor(1)  # srun reads nothing until the step starts, so a write may block
        self._send(json.dumps(instructions))

    def _send(self, line: str) -> None:
        """Send a line to every node."""
        assert self._srun.stdin is not None
        self._sender.submit(self._srun.stdin.write, f"{line}\n".encode())
        self._sender.submit(self._srun.stdin.flush)

    def address(self) -> str | None:
        """Advance the start. Return the head's address once the nodes have joined, or raise ClusterError."""
        if self._is_up:
            return self._head_address
        has_ended = self._srun.poll() is not None
        self._read_output()
        is_overdue = time.monotonic() > self._give_up_at and not self._cores
        if has_ended or is_overdue:
            outcome = "has ended" if has_ended else f"has started none in {ray_node.START_SECONDS} s"
            raise ClusterError(f"Ray did not start on the job's nodes: srun {outcome}.{self._tail(None)}")
        if self._head is None:
            if self._have_enough_answered(self._routes):
                self._head = EmbeddedRay(0, _head_host(self._routes))
        elif self._head_address is None:
            self._head_address = self._head.address()
            if self._head_address:
                self._send(self._head_address)
        elif self._have_enough_answered(self._cores):
            self._is_up = True
            joined = len(self._cores)
            nodes = f"{joined} of {self._node_count}" if joined < self._node_count else str(joined)
            allocation.announce(f"{nodes} node{'s' * (self._node_count > 1)}", sum(self._cores.values()))
        return None

    def _have_enough_answered(self, answers: dict[int, str] | dict[int, int]) -> bool:
        """Return whether all the nodes have completed a stage of the start, or the rest are too late."""
        if not answers:
            return False
        self._go_on_at = min(self._go_on_at, time.monotonic() + _LATE_SECONDS)
        if len(answers.keys() | self._exited) < self._node_count and time.monotonic() < self._go_on_at:
            return False
        self._go_on_at = inf
        return True

    def _read_output(self) -> None:
        """Handle the whole lines that srun and the nodes have printed since the last call."""
        descriptor = self._log.fileno()
        unread = os.pread(descriptor, os.fstat(descriptor).st_size - self._bytes_read, self._bytes_read)
        for line in unread.split(b"\n")[:-1]:
            self._bytes_read += len(line) + 1
            text = line.decode(errors="replace")
            match = _LINE.fullmatch(text)
            if match and match[3]:
                self._receive(int(match[1]), *match.groups()[1:])
            elif match:
                self._output[int(match[1])].append(match[4])
            else:
                self._output[None].append(text)
                if self._is_up and "Node failure" in text:
                    tell(f"{text}. The run goes on with the other nodes.")

    def _receive(self, task: int, node: str, event: str, detail: str) -> None:
        """Handle a node's report. A node that cannot start ends a run that has not yet begun."""
        if event == "started":
            self._routes[task] = detail
        elif event == "joined":
            self._cores[task] = int(detail)
        elif event == "differs":
            number, _, on_node = detail.partition(" ")
            if difference := shared_disk.explain(*self._files[int(number)], on_node):
                raise ClusterError(
                    f"Node {node} {difference}. Keep the model and its data on a file system that all the "
                    "nodes share, and start the run there."
                )
        elif task not in self._exited:
            self._exited.add(task)
            was_killed = event == "exited" and (detail == "0" or int(detail) > 128)
            if self._cores.pop(task, None) or was_killed:
                tell(f"Ray has stopped on node {node}. The run goes on with any other nodes.")
            elif self._is_up:
                tell(f"{_explain(node, event, detail)} The run goes on without that node.")
            else:
                raise ClusterError(f"{_explain(node, event, detail)}{self._tail(task)}")

    def _tail(self, task: int | None) -> str:
        """Return the last lines of a node's output, or with None of srun's own, to follow a message."""
        return "".join(f"\n{line}" for line in self._output[task])

    def failure_reason(self) -> str | None:
        """Return why the cluster can no longer be used, or None if it can."""
        if self._head and self._head.failure_reason():
            return "Ray's head has died"
        self._read_output()
        return None if self._srun.poll() is None else "Ray has stopped on every node of the Slurm job"

    def close(self) -> None:
        """Let the nodes clean up and end, or else have srun kill them, and then end the head."""
        if self._log.closed:
            return
        assert self._srun.stdin is not None
        self._sender.submit(self._srun.stdin.close)
        for seconds, hasten in ((_END_SECONDS, self._srun.terminate), (_KILL_SECONDS, self._srun.kill)):
            with suppress(subprocess.TimeoutExpired):
                self._srun.wait(seconds)
            hasten()  # this does nothing once srun has ended
        self._srun.wait()
        self._sender.shutdown()
        self._log.close()
        if self._head:
            self._head.close()


def _node_count() -> int:
    """Return how many nodes the job has now. Slurm's variable still counts any that have been lost."""
    at_start = allocation.variable("JOB_NUM_NODES") or 1
    try:
        job = slurm_commands.find_job(str(allocation.job_id()))
    except ClusterError:
        return at_start  # srun has more patience with a busy controller
    if job is None or not job.is_active:
        raise ClusterError(
            f"Slurm job {allocation.job_id()}, which SLURM_JOB_ID names, has ended. Get a new allocation."
        )
    return job.nodes or at_start


def _step_environment() -> dict[str, str]:
    """Return the variables for srun, which passes them on to the nodes."""
    # Ray would lower its workers' priority, and other jobs on a shared node would then take their cores.
    variables = {"RAY_worker_niceness": "0"} | ray_node.inherited_environment()
    return {name: value for name, value in variables.items() if not _TASK_VARIABLES.match(name)}


def _head_host(routes: dict[int, str]) -> str:
    """Return the head's IP address. The first task is usually on this machine, so the last knows best."""
    hosts = [routes[task] for task in sorted(routes, reverse=True)]
    return next((host for host in hosts if not ipaddress.ip_address(host).is_loopback), "127.0.0.1")


def _explain(node: str, event: str, detail: str) -> str:
    """Return why a node could not join the cluster, and what to do about it."""
    if event == "unreachable":
        return (
            f"Node {node} cannot reach Ray's head at {detail}. The nodes of a job must be able to connect to "
            "each other on any port. Ask your site, or use one node."
        )
    if detail in _CANNOT_EXECUTE:
        return (
            f"Node {node} cannot see or start the Python at {sys.executable}. Install Python and its "
            "environment on a file system that all the nodes share."
        )
    return f"Ray did not start on node {node}, where Python failed. Every node needs the same packages."
