"""What a cluster's autoscaler is doing, and asking it for the cores that a run can use."""

import json
import os
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

Shape = dict[str, float]  # the resources of one task

ANSWER_SECONDS = 2.0  # allowed for a question to the head
HEAD = "node:__internal_head__"  # a resource of which the head has 1, in steps of 1e-4
_RECENT_SECONDS = 15.0  # three of the autoscaler's rounds
_SECONDS_A_CORE = 30.0  # of work. A node takes a minute or more to boot, and is paid for until it has idled.
_MOST_TASKS = 2**14  # that one driver can keep busy
_BROKER = "distsim-broker-1"  # rename it when its methods change
_RENEW_SECONDS, _LAPSE_SECONDS = 2.0, 30.0
_LINGER_SECONDS = 10.0  # of a broker that nobody needs
_CLOSE_ENOUGH = 1 / 16  # to the cluster's limit. The queue of tasks asks for the rest.


class Outlook(NamedTuple):
    scales: bool = False  # whether the cluster has an autoscaler
    booting: int = 0  # nodes
    is_failing: bool = False  # to start them. Only its log says why.
    has_no_such_node: bool = False  # among the kinds that it may start


def outlook(gcs: Any, nodes: list[Any], shape: Shape) -> Outlook:
    """Ray has two autoscalers. The newer gives each node an instance's id."""
    if not any(node.instance_id for node in nodes):
        return _older_outlook(gcs)
    state = _report(gcs)
    infeasible = [dict(request.resources_bundle) for request in state.infeasible_resource_requests]
    return Outlook(
        scales=True,
        booting=len(state.pending_instances) + sum(asked.count for asked in state.pending_instance_requests),
        is_failing=any(
            time.time() - one.failed_ts < _RECENT_SECONDS for one in state.failed_instance_requests
        ),
        has_no_such_node=shape in infeasible,
    )


def _report(gcs: Any) -> Any:
    from ray.core.generated.autoscaler_pb2 import GetClusterStatusReply

    return GetClusterStatusReply.FromString(
        gcs.get_cluster_status(timeout_s=ANSWER_SECONDS)
    ).autoscaling_state


def _older_outlook(gcs: Any) -> Outlook:
    """It does not say what it cannot start. With nothing to scale, it calls each node's kind node_ID."""
    status = gcs.internal_kv_get(b"__autoscaling_status", None, timeout=ANSWER_SECONDS)
    report = json.loads(status or "{}").get("autoscaler_report")
    if not report:
        return Outlook()
    booting = len(report["pending_nodes"]) + sum(report["pending_launches"].values())
    kinds = report["node_availability_summary"]["node_availabilities"].values()
    scales = any(not kind.startswith("node_") for kind in report["active_nodes"])
    return Outlook(scales, booting if scales else 0, any(not kind["is_available"] for kind in kinds))


def tasks_worth_asking_for(work_left: float, width: float) -> int:
    return int(min(work_left / _SECONDS_A_CORE, width, _MOST_TASKS))


class Demand:
    """One run's request. The driver sets ``tasks``, and another thread calls ``renew``."""

    def __init__(self, ray: Any, run: str, shape: Shape) -> None:
        self.tasks = 0
        self._ray, self._run, self._shape = ray, run, shape
        self._broker: Any = None
        self._receipt: Any = None
        self._renewed = 0.0

    def renew(self) -> None:
        if (self.tasks or self._broker) and time.monotonic() - self._renewed >= _RENEW_SECONDS:
            if self._receipt and self._receipt.done() and self._receipt.exception():
                self._broker = None  # it ended just as this run came
            self._broker = self._broker or self._find_broker()
            self._send(self.tasks)

    def _find_broker(self) -> Any:
        on_the_head = {"num_cpus": 0, "resources": {HEAD: 0.001}}
        shared = {"name": _BROKER, "namespace": "distsim", "lifetime": "detached", "get_if_exists": True}
        return self._ray.remote(Broker).options(**on_the_head, **shared).remote()

    def _send(self, tasks: int) -> None:
        self._receipt = self._broker.ask.remote(self._run, self._shape, tasks).future()
        self._renewed = time.monotonic()

    def release(self) -> None:
        if self._broker:
            with suppress(Exception):  # the request lapses by itself
                self._send(0)
                self._receipt.result(ANSWER_SECONDS)


class Limit:
    """The newer autoscaler ignores a request that it cannot meet in full, and does not tell its limit."""

    def __init__(self) -> None:
        self._met, self._unmet = 0, _MOST_TASKS * 2**10

    def allows(self, wanted: int) -> int:
        """By bisection."""
        if wanted < self._unmet:
            return wanted
        if self._unmet - self._met <= max(_CLOSE_ENOUGH * self._met, 1):
            return self._met
        return (self._met + self._unmet) // 2

    def learn(self, asked: int, was_met: bool) -> None:
        if was_met:
            self._met = max(self._met, min(asked, self._unmet - 1))
        else:
            self._unmet = min(self._unmet, asked)
            self._met = self._met if self._met < self._unmet else 0


class _Request(NamedTuple):
    shape: Shape
    tasks: int
    until: float


class Broker:
    """An actor on the head that adds up the requests of all runs, and drops any that is not renewed.

    Ray keeps one request for the whole cluster, for ever. A killed driver's would keep its nodes running.
    """

    def __init__(self) -> None:
        self._requests: dict[str, _Request] = {}
        self._limit, self._lock = Limit(), threading.Lock()
        self._standing: list[Shape] | None = None
        self._reports: set[int] = set()  # the autoscaler's rounds that have been seen since that was asked
        self._heard = time.monotonic()
        threading.Thread(target=self._keep, daemon=True).start()

    def ask(self, run: str, shape: Shape, tasks: int) -> None:
        with self._lock:
            self._heard = time.monotonic()
            self._requests[run] = _Request(shape, tasks, self._heard + _LAPSE_SECONDS)
            self._pass_on()

    def _keep(self) -> None:
        while True:
            time.sleep(1)
            with self._lock, suppress(Exception):  # the head may be slow to answer
                self._learn()
                self._pass_on()
                if not self._standing and time.monotonic() - self._heard > _LINGER_SECONDS:
                    os._exit(0)

    def _learn(self) -> None:
        from ray.experimental.internal_kv import internal_kv_get_gcs_client

        state = _report(internal_kv_get_gcs_client())
        self._reports.add(state.last_seen_cluster_resource_state_version)
        for unmet in state.infeasible_cluster_resource_constraints:
            self._limit.learn(sum(request.count for request in unmet.resource_requests), was_met=False)
        # The first report may be older than the request, and the second may have been under way.
        if len(self._reports) > 2 and not state.infeasible_cluster_resource_constraints:
            self._limit.learn(len(self._standing or ()), was_met=True)

    def _pass_on(self) -> None:
        from ray.autoscaler.sdk import request_resources

        self._requests = {run: one for run, one in self._requests.items() if one.until > time.monotonic()}
        wanted = sum(one.tasks for one in self._requests.values())
        allowed = self._limit.allows(wanted)
        bundles = [
            one.shape for one in self._requests.values() for _ in range(one.tasks * allowed // max(wanted, 1))
        ]
        if bundles != self._standing:
            request_resources(bundles=bundles)
            self._standing, self._reports = bundles, set()
