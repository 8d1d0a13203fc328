"""Run Ray on one node of a Slurm allocation. ``srun`` starts this module's ``serve`` on every node.

The driver writes two lines to its standard input: first the token and the files to check, as JSON, and later
the head's address. So the token is on no command line and in no file. The node answers on standard output
with *reports*, each of which is a line of the form ``distsim-node NAME EVENT DETAIL``. It ends when its input
closes, which also happens if the driver is killed.
"""

import json
import os
import select
import signal
import socket
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from distsim.engine.executors import allocation, ray_node, shared_disk
from distsim.models.programs import process_trees, watchdog

REPORT = "distsim-node"
_POLL_SECONDS = 0.5  # how soon a node whose Ray has died gives up; the head takes far longer to notice
_CONNECT_SECONDS = 30  # a firewall drops packets in silence, and an error is due within a minute
_WATCHDOG_SECONDS = 5.0  # a judgement of the time to remove a program's folders, well within Slurm's 30 s


def _report(event: str, detail: object = "") -> None:
    """Tell the driver of an event, on one line."""
    line = f"{REPORT} {os.environ.get('SLURMD_NODENAME', '?')} {event} {detail}"
    print(" ".join(line.splitlines()).encode(errors="backslashreplace").decode(), flush=True)


def serve() -> None:
    """Run the node, and then leave no process or file behind."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    marker = process_trees.marker_name(f"node{os.getpid()}")
    os.environ[marker] = "ray"  # all that this process starts inherits it
    folder, exit_code = ray_node.new_folder(), 0
    ray_node.remove_if_killed(folder)
    try:
        _run(folder)
    except KeyboardInterrupt:
        pass
    except Exception:
        traceback.print_exc()
        exit_code = 1
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _clean_up(folder, marker)
    os._exit(exit_code)


def _run(folder: Path) -> None:
    """Check the files, join the cluster, and return once the driver has finished or Ray has died."""
    if not (line := sys.stdin.readline()):
        return
    instructions = json.loads(line)
    for number, (path, expected) in enumerate(instructions["files"]):
        if (description := shared_disk.describe(path)) != expected:
            _report("differs", f"{number} {description}")  # the driver decides whether that matters
    # This is the address at which the node has just reached srun, and so can reach the head.
    _report("started", os.environ["SLURM_LAUNCH_NODE_IPADDR"])
    os.environ.update(instructions["environment"])
    os.chdir(folder)
    ray_node.load_ray()
    if not (head := sys.stdin.readline().strip()):
        return
    # A start that SIGTERM has cut short can block for minutes, so this thread stays free to clean up.
    running = ThreadPoolExecutor(1).submit(_join, folder, head)
    while not select.select([sys.stdin], [], [], _POLL_SECONDS)[0]:
        if running.done():
            return running.result()


def _join(folder: Path, head: str) -> None:
    """Start Ray on this node, and return once it has died."""
    try:
        host = _own_address(head)
    except OSError as error:
        _report("unreachable", f"{head} ({error})")
        return
    cores = allocation.cores_on_node() or 1
    node = ray_node.start_worker_node(folder, cores, host, head)
    _report("joined", cores)
    while node.remaining_processes_alive():
        time.sleep(_POLL_SECONDS)


def _own_address(head: str) -> str:
    """Return this node's IP address on the network that leads to the head."""
    host, _, port = head.rpartition(":")
    with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as connection:
        return str(connection.getsockname()[0])


def _clean_up(folder: Path, marker: str) -> None:
    """End Ray and the model's programs, and remove their folders before Slurm kills what is left."""
    process_trees.end_trees(psutil.Process().children())
    watchdog.remove_folder(folder)
    deadline = time.monotonic() + _WATCHDOG_SECONDS
    while others := [process for process, _ in process_trees.marked_processes(marker)]:
        if time.monotonic() > deadline:  # until then, the workers' watchdogs are doing their work
            process_trees.end_trees(others)
            return
        time.sleep(0.05)
