"""Start and stop an embedded Ray, which is a private cluster on this machine that one run owns.

It starts in a process of its own, so that the run works on meanwhile. That process ends Ray when its standard
input closes, which also happens if the driver is killed.
"""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from distsim.engine.executors import allocation, ray_node
from distsim.errors import ClusterError
from distsim.models.programs.process_trees import IN_OWN_GROUP, end_trees, python_command


class EmbeddedRay:
    """The driver's handle on the process that runs the embedded Ray."""

    label = "local Ray"

    def __init__(self, cpus: float, host: str = "") -> None:
        """Start the head. It listens on loopback only, unless other machines are to reach it at ``host``."""
        self._folder = ray_node.new_folder()
        with (self._folder / "head.log").open("wb") as log:
            self._process: subprocess.Popen[bytes] = subprocess.Popen(
                [*python_command(__name__, "serve"), str(self._folder), str(cpus), host],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self._folder,
                env=ray_node.inherited_environment() | ray_node.ENVIRONMENT,
                **IN_OWN_GROUP,
            )

    def address(self) -> str | None:
        """Return the head's address, or None until Ray is up. Raise ClusterError if it has failed."""
        if self.failure_reason():
            log = ""
            with suppress(OSError):  # a head that was told to end has removed its folder
                log = (self._folder / "head.log").read_text(errors="replace")[-1500:]
            raise ClusterError(f"A local Ray did not start. Use workers=1, or mend the cause:\n{log}")
        with suppress(FileNotFoundError):
            return (self._folder / "address").read_text()
        return None

    def failure_reason(self) -> str | None:
        """Return why the cluster can no longer be used, or None if it can."""
        return None if self._process.poll() is None else "The local Ray has died"

    def close(self) -> None:
        """Kill Ray's processes, and delete its folder. An orderly shutdown would take over a second."""
        if self._process.poll() is None:
            with suppress(psutil.Error):
                end_trees([psutil.Process(self._process.pid)])
        with self._process:  # closes its pipe, and waits for it
            pass
        shutil.rmtree(self._folder, ignore_errors=True)


def serve() -> None:
    """Run Ray until standard input closes. This is the main function of the embedded Ray's process."""
    folder, cpus, host = Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
    is_on_slurm = allocation.job_id() is not None
    if is_on_slurm:
        ray_node.remove_if_killed(folder)
        # Slurm sends SIGTERM to all of a job's processes. If the driver's node left the cluster at that, Ray
        # would kill the driver before it had stored its run. Ray's daemons inherit this mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        (folder / "address.new").write_text(ray_node.start_head(folder, cpus, host or None))
        (folder / "address.new").rename(folder / "address")
        if is_on_slurm:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)  # older threads do not have the mask
        with suppress(SystemExit):  # Ray raises it at SIGTERM
            sys.stdin.buffer.read()
    finally:
        end_trees(psutil.Process().children())
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
