"""Read the status of a Ray cluster's autoscaler, and ask it for the cores that a run can use.

Ray keeps one request for the whole cluster, and keeps it for ever, so a killed driver would leave its nodes
running. Each run therefore renews a ``CoreRequest`` with a ``RequestBroker`` on the head. The broker adds up
the requests of all runs, and drops any that is not renewed.
"""

from __future__ import annotations

import json
import os
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ray._raylet import GcsClient  # type: ignore[attr-defined]
    from ray.actor import ActorHandle
    from ray.core.generated.autoscaler_pb2 import AutoscalingState
    from ray.core.generated.gcs_pb2 import GcsNodeInfo

Resources = dict[str, float]  # amounts by Ray's names, such as {"CPU": 1}, of one task or one node

ANSWER_SECONDS = 2.0  # allowed for a question to the head; short, so that a dead head is soon noticed
HEAD_RESOURCE = "node:__internal_head__"  # a resource of which the head has 1, in steps of 1e-4
_RECENT_SECONDS = 15.0  # a failure to start a node counts for three of the autoscaler's rounds
# One core is requested for each so many seconds of work left. Less would not repay a node, which takes a
# minute or more to boot, and is paid for until the autoscaler removes it.
_WORK_SECONDS_PER_CORE = 30.0
_MAX_TASKS = 2**14  # about as many as one driver can keep busy
_BROKER = "distsim-broker-1"  # the actor's name; change it with its methods, since an old one may be running
_RENEW_SECONDS = 2.0  # under the autoscaler's round of 5 s, so that each round sees a fresh request
_LAPSE_SECONDS = 30.0  # many renewals, so that only a dead driver's request expires
_LINGER_SECONDS = 10.0  # an idle broker waits this long for another run before it exits
_BISECTION_TOLERANCE = 1 / 16  # as a share of the capacity; queued tasks make Ray add the rest


class AutoscalerStatus(NamedTuple):
    """A summary of what the autoscaler is doing for one run's tasks."""

    has_autoscaler: bool = False
    booting: int = 0  # the number of nodes that are starting
    is_failing: bool = False  # whether it has just failed to start one; only its log says why
    has_no_such_node: bool = False  # whether no kind of node that it may start fits the run's tasks
    may_be_starting: bool = False  # whether the nodes look as if they had one, but none has reported


def autoscaler_status(gcs: GcsClient, nodes: list[GcsNodeInfo], resources: Resources) -> AutoscalerStatus:
    """Return the status of either of Ray's two autoscalers.

    The newer gives each node an instance id. So does KubeRay, with or without an autoscaler, so only a report
    shows that there is one.
    """
    if not any(node.instance_id for node in nodes):
        return _status_of_older_autoscaler(gcs)
    state = _autoscaling_state(gcs)
    if not state.ByteSize():
        return _status_of_older_autoscaler(gcs)._replace(may_be_starting=True)
    infeasible = [dict(request.resources_bundle) for request in state.infeasible_resource_requests]
    booting = len(state.pending_instances) + sum(request.count for request in state.pending_instance_requests)
    failures = state.failed_instance_requests
    is_failing = any(time.time() - failure.failed_ts < _RECENT_SECONDS for failure in failures)
    return AutoscalerStatus(True, booting, is_failing, has_no_such_node=resources in infeasible)


def _autoscaling_state(gcs: GcsClient) -> AutoscalingState:
    """Return the newer autoscaler's latest report, from the head's global control store (GCS)."""
    from ray.core.generated.autoscaler_pb2 import GetClusterStatusReply

    reply = GetClusterStatusReply.FromString(gcs.get_cluster_status(timeout_s=ANSWER_SECONDS))
    return reply.autoscaling_state


def _status_of_older_autoscaler(gcs: GcsClient) -> AutoscalerStatus:
    """Return the status of the older autoscaler, which does not say what it cannot start.

    On a cluster of fixed size it still reports, but calls each node's kind node_ID.
    """
    status = gcs.internal_kv_get(b"__autoscaling_status", None, timeout=ANSWER_SECONDS)
    report = json.loads(status or "{}").get("autoscaler_report")
    if not report:
        return AutoscalerStatus()
    booting = len(report["pending_nodes"]) + sum(report["pending_launches"].values())
    kinds = report["node_availability_summary"]["node_availabilities"].values()
    has_autoscaler = any(not kind.startswith("node_") for kind in report["active_nodes"])
    is_failing = any(not kind["is_available"] for kind in kinds)
    return AutoscalerStatus(has_autoscaler, booting if has_autoscaler else 0, is_failing)


def tasks_worth_asking_for(work_left: float, parallelism: float) -> int:
    """Return how many simultaneous tasks to request for ``work_left`` seconds of work."""
    return int(min(work_left / _WORK_SECONDS_PER_CORE, parallelism, _MAX_TASKS))


class CoreRequest:
    """One run's request for room to run ``tasks`` tasks at once.

    The driver sets ``tasks``, and the thread that monitors the cluster calls ``renew``.
    """

    def __init__(self, ray: ModuleType, run: str, resources: Resources) -> None:
        self.tasks = 0
        self._ray, self._run, self._resources = ray, run, resources
        self._broker: ActorHandle | None = None
        self._reply: Future[None] | None = None
        self._renewed = 0.0

    def renew(self) -> None:
        """Send the request to the broker again, if that is due. Start a broker if there is none."""
        if (self.tasks or self._broker) and time.monotonic() - self._renewed >= _RENEW_SECONDS:
            if self._reply and self._reply.done() and self._reply.exception():
                self._broker = None  # the broker exited just as this run began
            self._broker = self._broker or self._find_broker()
            self._send(self.tasks)

    def _find_broker(self) -> ActorHandle:
        on_the_head = {"num_cpus": 0, "resources": {HEAD_RESOURCE: 0.001}}
        shared = {"name": _BROKER, "namespace": "distsim", "lifetime": "detached", "get_if_exists": True}
        return self._ray.remote(RequestBroker).options(**on_the_head, **shared).remote()

    def _send(self, tasks: int) -> Future[None]:
        assert self._broker is not None
        self._reply = self._broker.ask.remote(self._run, self._resources, tasks).future()
        self._renewed = time.monotonic()
        return self._reply

    def release(self) -> None:
        """Withdraw the request at the end of the run."""
        if self._broker:
            with suppress(Exception):  # the request lapses by itself
                self._send(0).result(ANSWER_SECONDS)


class CapacitySearch:
    """A bisection search for the largest request that the cluster can meet.

    The newer autoscaler ignores a request that it cannot meet in full, and does not report its limit.
    """

    def __init__(self) -> None:
        self._met = 0  # the largest request that is known to fit
        self._unmet = _MAX_TASKS * 2**10  # the smallest that is known not to; at first, beyond any cluster

    def next_request(self, wanted: int) -> int:
        """Return how many of the ``wanted`` tasks to ask for next."""
        if wanted < self._unmet:
            return wanted
        if self._unmet - self._met <= max(_BISECTION_TOLERANCE * self._met, 1):
            return self._met
        return (self._met + self._unmet) // 2

    def record(self, requested: int, was_met: bool) -> None:
        """Narrow the search with the autoscaler's answer to a request."""
        if was_met:
            self._met = max(self._met, min(requested, self._unmet - 1))
        else:
            self._unmet = min(self._unmet, requested)
            if self._met >= self._unmet:  # the capacity has shrunk, so start the search again
                self._met = 0


class _ActiveRequest(NamedTuple):
    """A run's request as the broker holds it, with the time at which it expires."""

    resources: Resources
    tasks: int
    expiry: float


class RequestBroker:
    """An actor on the head that passes the sum of all unexpired requests to the autoscaler."""

    def __init__(self) -> None:
        self._requests: dict[str, _ActiveRequest] = {}
        self._capacity, self._lock = CapacitySearch(), threading.Lock()
        self._requested: list[Resources] | None = None
        self._rounds_seen: set[int] = set()  # the autoscaler's rounds since that request
        self._last_renewal = time.monotonic()
        threading.Thread(target=self._maintain, daemon=True).start()

    def ask(self, run: str, resources: Resources, tasks: int) -> None:
        """Add or renew one run's request."""
        with self._lock:
            self._last_renewal = time.monotonic()
            self._requests[run] = _ActiveRequest(resources, tasks, self._last_renewal + _LAPSE_SECONDS)
            self._request_total()

    def _maintain(self) -> None:
        """Drop expired requests and search for the capacity, until no run needs the broker."""
        while True:
            time.sleep(1)
            with self._lock, suppress(Exception):  # the head may be slow to answer
                self._update_capacity()
                self._request_total()
                if not self._requested and time.monotonic() - self._last_renewal > _LINGER_SECONDS:
                    os._exit(0)

    def _update_capacity(self) -> None:
        """Record whether the autoscaler can meet the present request."""
        from ray.experimental.internal_kv import internal_kv_get_gcs_client

        state = _autoscaling_state(internal_kv_get_gcs_client())
        self._rounds_seen.add(state.last_seen_cluster_resource_state_version)
        for unmet in state.infeasible_cluster_resource_constraints:
            self._capacity.record(sum(request.count for request in unmet.resource_requests), was_met=False)
        # The first report may be older than the request, and the second may have been under way.
        if len(self._rounds_seen) > 2 and not state.infeasible_cluster_resource_constraints:
            self._capacity.record(len(self._requested or ()), was_met=True)

    def _request_total(self) -> None:
        """Ask the autoscaler for the sum of the requests, if that has changed."""
        from ray.autoscaler.sdk import request_resources

        now = time.monotonic()
        self._requests = {run: request for run, request in self._requests.items() if request.expiry > now}
        wanted = sum(request.tasks for request in self._requests.values())
        allowed = self._capacity.next_request(wanted)
        bundles = []
        for request in self._requests.values():  # the runs share what is allowed in proportion
            bundles += [request.resources] * (request.tasks * allowed // max(wanted, 1))
        if bundles != self._requested:
            request_resources(bundles=bundles)
            self._requested, self._rounds_seen = bundles, set()
