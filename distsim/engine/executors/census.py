"""A cluster's nodes, and whether its head still answers.

A thread asks, since a question to a dead head blocks, and the driver must stay free to store the run.
"""

import socket
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from distsim.engine.executors import autoscaling
from distsim.engine.executors.autoscaling import ANSWER_SECONDS, Demand, Outlook, Shape
from distsim.errors import ClusterError

_EVERY_SECONDS, _NODES_A_SECOND = 1.0, 100
# A head is given up after this much silence, or sooner if its port is closed. Ray kills a driver at 60 s.
SILENT_SECONDS, _CLOSED_SECONDS = 30.0, 5.0
_FIRST_ANSWER_SECONDS = 30.0


class Count(NamedTuple):
    offers: list[Shape]  # of each living node
    outlook: Outlook
    has_own_node: bool


class Census:
    def __init__(self, ray: Any, shape: Shape, demand: Demand | None) -> None:
        """``demand`` is None for a Ray that cannot grow."""
        self._gcs, self._shape, self._demand = ray._private.worker.global_worker.gcs_client, shape, demand
        self._own_node = bytes.fromhex(ray.get_runtime_context().get_node_id())
        self.address: str = self._gcs.address
        self._closed = threading.Event()
        self.latest = Count([], Outlook(), True)
        try:
            self._count(_FIRST_ANSWER_SECONDS)
        except Exception as error:
            raise ClusterError(f"The head at {self.address} does not answer: {error}") from None
        self._thread = threading.Thread(target=self._keep, name="distsim census", daemon=True)
        self._thread.start()

    def _count(self, seconds: float) -> None:
        every = self._gcs.get_all_node_info(timeout=seconds).values()
        nodes = [node for node in every if node.state == node.ALIVE]
        self._unanswered: float | None = None  # since when
        outlook = self.latest.outlook
        if self._demand:
            with suppress(Exception):  # only the nodes are needed to go on
                outlook = autoscaling.outlook(self._gcs, nodes, self._shape)
        # The head takes 20 s to notice that this machine's raylet is dead, and Ray then kills the driver.
        own = [
            (node.node_manager_address, node.node_manager_port)
            for node in nodes
            if node.node_id == self._own_node
        ]
        has_own_node = bool(own) and not _is_closed(*own[0])
        self.latest = Count([dict(node.resources_total) for node in nodes], outlook, has_own_node)

    def _keep(self) -> None:
        while not self._closed.wait(max(_EVERY_SECONDS, len(self.latest.offers) / _NODES_A_SECOND)):
            self._unanswered = self._unanswered or time.monotonic()
            with suppress(Exception):  # the silence is what counts
                self._count(ANSWER_SECONDS)
                if self._demand and self.latest.outlook.scales and not self._closed.is_set():
                    self._demand.renew()

    def loss(self) -> str | None:
        """Why the cluster can no longer be used."""
        if not self.latest.has_own_node:
            return "Ray has stopped on this machine"
        silence = 0.0 if (since := self._unanswered) is None else time.monotonic() - since
        host, _, port = self.address.rpartition(":")
        if silence > SILENT_SECONDS or (silence > _CLOSED_SECONDS and _is_closed(host, int(port))):
            return f"Ray's head at {self.address} has stopped answering"
        return None

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2 * ANSWER_SECONDS)


def _is_closed(host: str, port: int) -> bool:
    """Whether the machine answers that nothing listens there."""
    try:
        socket.create_connection((host.strip("[]"), port), timeout=0.2).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False
