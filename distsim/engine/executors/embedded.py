"""Start and stop an embedded Ray, which is a private cluster on this machine that one run owns.

It starts in a process of its own, so that the run works on meanwhile. That process ends Ray when its standard
input closes, which also happens if the driver is killed.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from math import ceil
from pathlib import Path

import psutil

from distsim.errors import ClusterError
from distsim.models.programs.process_trees import IN_OWN_GROUP, end_trees

ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: listen on loopback only
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # given none, Ray would write one to the home folder
}
_SOCKET_BYTES = 103  # of a socket's path on macOS; Linux allows 107
_BYTES_ADDED = 11 + 64  # what our folder's name and Ray's own paths add to the temporary folder's
_SHORT_FOLDERS = ("/tmp", "/var/tmp")


def _new_folder() -> Path:
    """Make a temporary folder whose path is short enough for the Unix sockets that Ray puts there."""
    usual = tempfile.gettempdir()
    fits = sys.platform == "win32" or len(os.fsencode(usual)) + _BYTES_ADDED <= _SOCKET_BYTES
    for base in (usual,) if fits else _SHORT_FOLDERS:
        with suppress(OSError):
            return Path(tempfile.mkdtemp(prefix="ds", dir=base))
    raise ClusterError(
        f"A local Ray needs a folder that it can write to, with a path of at most "
        f"{_SOCKET_BYTES - _BYTES_ADDED} bytes. Name one in the variable TMPDIR."
    )


class EmbeddedRay:
    """The driver's handle on the process that runs the embedded Ray."""

    def __init__(self, cpus: float) -> None:
        self._folder = _new_folder()
        inherited = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
        package_parent = str(Path(__file__).parents[3])
        program = f"import sys; sys.path.append({package_parent!a}); from {__name__} import serve; serve()"
        with (self._folder / "head.log").open("wb") as log:
            self._process: subprocess.Popen[bytes] = subprocess.Popen(
                [sys.executable, "-P", "-c", program, str(self._folder), str(cpus)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self._folder,
                env={"NUMBA_NUM_THREADS": "1"} | inherited | ENVIRONMENT,
                **IN_OWN_GROUP,
            )

    def address(self) -> str | None:
        """Return the head's address, or None until Ray is up. Raise ClusterError if it has failed."""
        if self.has_ended():
            log = (self._folder / "head.log").read_text(errors="replace")[-1500:]
            raise ClusterError(f"A local Ray did not start. Use workers=1, or mend the cause:\n{log}")
        file = self._folder / "address"
        return file.read_text() if file.exists() else None

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def close(self) -> None:
        """Kill Ray's processes, and delete its folder. An orderly shutdown would take over a second."""
        if not self.has_ended():
            with suppress(psutil.Error):
                end_trees([psutil.Process(self._process.pid)])
        with self._process:  # closes its pipe, and waits for it
            pass
        shutil.rmtree(self._folder, ignore_errors=True)


def serve() -> None:
    """Run Ray until standard input closes. This is the main function of the embedded Ray's process."""
    folder, cpus = Path(sys.argv[1]), float(sys.argv[2])
    try:
        import ray
        from ray._private import node, utils

        # The first of these probes cloud metadata addresses even with the dashboard off.
        for unwanted in ("start_api_server", "start_monitor", "start_log_monitor"):
            assert hasattr(node.Node, unwanted), f"Ray {ray.__version__} is not supported"
            setattr(node.Node, unwanted, lambda *args, **kwargs: None)
        utils.get_dashboard_dependency_error = ImportError  # the node's agent then loads no dashboard
        context = ray.init("local", num_cpus=ceil(cpus), include_dashboard=False, _temp_dir=str(folder))
        (folder / "address.new").write_text(context.address_info["gcs_address"])
        (folder / "address.new").rename(folder / "address")
        sys.stdin.buffer.read()
    finally:
        end_trees(psutil.Process().children())
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
