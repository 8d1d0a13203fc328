"""Monitor a Ray cluster: which nodes it has, and whether its head still answers.

A thread does the polling, since a question to a dead head blocks, and the driver (the run's main loop) must
stay free to store the run.
"""

import socket
import threading
import time
from contextlib import suppress
from types import ModuleType
from typing import NamedTuple

from distsim.engine.executors import autoscaling
from distsim.engine.executors.autoscaling import ANSWER_SECONDS, AutoscalerStatus, CoreRequest, Resources
from distsim.errors import ClusterError

# The head is polled this often, and less often on a large cluster, where each answer lists every node.
_POLL_SECONDS, _NODES_PER_SECOND = 1.0, 100
# A head is given up after this much silence, or sooner if its port is closed. Ray kills a driver at 60 s.
_SILENT_SECONDS, _CLOSED_SECONDS = 30.0, 5.0
_FIRST_ANSWER_SECONDS = 30.0  # as long as the silence that is allowed later


class ClusterState(NamedTuple):
    """The answer to one poll of the head."""

    node_resources: list[Resources]  # of each living node
    autoscaler: AutoscalerStatus
    has_own_node: bool  # whether Ray still runs on the driver's machine


class ClusterMonitor:
    """A thread that keeps ``latest`` up to date, and renews the run's request for cores."""

    def __init__(self, ray: ModuleType, resources: Resources, request: CoreRequest | None) -> None:
        """Poll once and start the thread. ``request`` is None for a Ray that cannot grow."""
        self._gcs = ray._private.worker.global_worker.gcs_client  # for the head's global control store
        self._resources, self._request = resources, request
        self._own_node = bytes.fromhex(ray.get_runtime_context().get_node_id())
        self.address: str = self._gcs.address
        self._closed = threading.Event()
        self.latest = ClusterState([], AutoscalerStatus(), True)
        try:
            self._poll(_FIRST_ANSWER_SECONDS)
        except Exception as error:
            raise ClusterError(f"The head at {self.address} does not answer: {error}") from None
        self._thread = threading.Thread(target=self._poll_until_closed, name="distsim census", daemon=True)
        self._thread.start()

    def _poll(self, seconds: float) -> None:
        """Ask the head for its nodes, and wait up to ``seconds`` for the answer."""
        all_nodes = self._gcs.get_all_node_info(timeout=seconds).values()
        nodes = [node for node in all_nodes if node.state == node.ALIVE]
        self._silent_since: float | None = None
        autoscaler = self.latest.autoscaler
        if self._request:
            with suppress(Exception):  # only the nodes are needed to go on
                autoscaler = autoscaling.autoscaler_status(self._gcs, nodes, self._resources)
        # The head takes 20 s to notice that Ray's daemon on this machine is dead, and Ray then kills the
        # driver. So check the daemon's port directly.
        here = next((node for node in nodes if node.node_id == self._own_node), None)
        has_own_node = here is not None and not _is_closed(here.node_manager_address, here.node_manager_port)
        self.latest = ClusterState([dict(node.resources_total) for node in nodes], autoscaler, has_own_node)

    def _poll_until_closed(self) -> None:
        """Poll at intervals, and record when the head stopped answering."""
        while not self._closed.wait(max(_POLL_SECONDS, len(self.latest.node_resources) / _NODES_PER_SECOND)):
            self._silent_since = self._silent_since or time.monotonic()
            with suppress(Exception):  # a poll that fails leaves `_silent_since` set
                self._poll(ANSWER_SECONDS)
                if self._request and self.latest.autoscaler.has_autoscaler and not self._closed.is_set():
                    self._request.renew()

    def failure_reason(self) -> str | None:
        """Return why the cluster can no longer be used, or None if it can."""
        if not self.latest.has_own_node:
            return "Ray has stopped on this machine"
        since = self._silent_since  # read once, because the polling thread resets it
        silence = 0.0 if since is None else time.monotonic() - since
        host, _, port = self.address.rpartition(":")
        if silence > _SILENT_SECONDS or (silence > _CLOSED_SECONDS and _is_closed(host, int(port))):
            return f"Ray's head at {self.address} has stopped answering"
        return None

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2 * ANSWER_SECONDS)


def _is_closed(host: str, port: int) -> bool:
    """Return whether the machine answers that nothing listens on this port."""
    try:
        socket.create_connection((host.strip("[]"), port), timeout=0.2).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False
