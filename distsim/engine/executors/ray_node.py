"""Start one node of a private Ray cluster, which has no dashboard and contacts no outside address.

Each node lives in a Python process of its own, and has its own temporary folder. Ray picks free ports, so any
number of such clusters can share a machine. `ray start` is not used, since it asks a public address for the
machine's own, and probes for a cloud.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

from distsim.engine.executors import allocation, capacity
from distsim.errors import ClusterError
from distsim.models.programs.process_trees import IN_BACKGROUND

if TYPE_CHECKING:
    from ray._private.node import Node

# The nodes and the driver must all have these.
ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name: use loopback, unless given an address
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # given none, Ray would write one to the home folder
}
# Ray allows each step of a start about 30 s, which a loaded machine or a slow shared disk can exceed.
START_SECONDS = 300
_DEFAULTS = {
    "NUMBA_NUM_THREADS": "1",
    "RAY_raylet_start_wait_time_s": str(START_SECONDS),
    "RAY_gcs_server_port_wait_time_s": str(START_SECONDS),
    "RAY_worker_register_timeout_seconds": str(START_SECONDS),
    "RAY_agent_register_timeout_ms": str(1000 * START_SECONDS),
}
_SOCKET_BYTES = 103  # of a socket's path on macOS; Linux allows 107
_BYTES_ADDED = 11 + 64  # what our folder's name and Ray's own paths add to the temporary folder's
_SHORT_FOLDERS = ("/tmp", "/var/tmp")
# The object store holds little but the model. It gets Ray's usual share of the memory, between the least
# that Ray accepts and a size that any node's /dev/shm can spare. What does not fit goes to the disk.
_STORE_SHARE, _MIN_STORE_BYTES, _MAX_STORE_BYTES = 0.3, 80 * 2**20, 2 * 2**30


def new_folder() -> Path:
    """Make a temporary folder whose path is short enough for the Unix sockets that Ray puts there."""
    usual = tempfile.gettempdir()
    fits = sys.platform == "win32" or len(os.fsencode(usual)) + _BYTES_ADDED <= _SOCKET_BYTES
    for base in (usual,) if fits else _SHORT_FOLDERS:
        with suppress(OSError):
            return Path(tempfile.mkdtemp(prefix="ds", dir=base))
    raise ClusterError(
        f"Ray needs a folder that it can write to, with a path of at most "
        f"{_SOCKET_BYTES - _BYTES_ADDED} bytes. Name one in the variable TMPDIR."
    )


def remove_if_killed(folder: Path) -> None:
    """Start a process that removes the folder once this one has ended, even if Slurm has killed it.

    It waits for the end of a pipe that this process keeps open. Where Slurm tracks a job's processes by
    their control group, it is killed too.
    """
    reading, _ = os.pipe()
    words = [*IN_BACKGROUND, "/bin/sh", "-c", 'read -r nothing; rm -rf "$0"', str(folder)]
    quiet = subprocess.DEVNULL
    subprocess.run(words, stdin=reading, stdout=quiet, stderr=quiet, cwd="/", env={"PATH": os.defpath})
    os.close(reading)


def inherited_environment() -> dict[str, str]:
    """Return the variables for a node's process, apart from those of ``ENVIRONMENT``."""
    return _DEFAULTS | {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}


def load_ray() -> None:
    """Import Ray, and disable the parts that a private cluster must not start."""
    import ray
    from ray._private import node, utils

    # The first of these probes cloud metadata addresses even with the dashboard off.
    for unwanted in ("start_api_server", "start_monitor", "start_log_monitor"):
        assert hasattr(node.Node, unwanted), f"Ray {ray.__version__} is not supported"
        setattr(node.Node, unwanted, lambda *args, **kwargs: None)
    utils.get_dashboard_dependency_error = ImportError  # the node's agent then loads no dashboard


def start_head(folder: Path, cpus: float, host: str | None) -> str:
    """Start a head at this IP address, or else on loopback, and return its address with the port."""
    load_ray()
    import ray

    memory, store_bytes = _memory_and_store_bytes()
    context = ray.init(
        "local",
        num_cpus=ceil(cpus),
        include_dashboard=False,
        object_store_memory=store_bytes,
        _memory=memory,
        _node_ip_address=host,
        _temp_dir=str(folder),
    )
    return str(context.address_info["gcs_address"])


def start_worker_node(folder: Path, cpus: int, host: str, head: str) -> "Node":
    """Start a node at the IP address ``host`` that joins the cluster whose head is at ``head``."""
    from ray._private import node, parameter

    memory, store_bytes = _memory_and_store_bytes()
    settings = parameter.RayParams(
        gcs_address=head,
        node_ip_address=host,
        num_cpus=cpus,
        memory=memory,
        object_store_memory=store_bytes,
        temp_dir=str(folder),
    )
    return node.Node(settings, head=False, shutdown_at_exit=False)


def _memory_and_store_bytes() -> tuple[int | None, int | None]:
    """Return a node's memory for tasks and for its object store. Ray finds them itself, except on Slurm."""
    if not allocation.job_id():
        return None, None
    memory = capacity.memory_bytes()
    return memory, min(max(int(_STORE_SHARE * memory), _MIN_STORE_BYTES), _MAX_STORE_BYTES)
