"""Decide whether to wait when a cluster has no node for the run's tasks, and tell the user why."""

from distsim.engine.executors import allocation
from distsim.engine.executors.autoscaling import AutoscalerStatus, Resources
from distsim.errors import ClusterError, tell

_FIRST_SECONDS = 2.0  # a shorter wait is not worth a message
_REPEAT_SECONDS = 300.0  # about the time that a slow node takes to boot
_JOINING_SECONDS = 15.0  # an autoscaler may not have reported yet, or not know of nodes that others start


def tasks_that_fit(needs: Resources, node: Resources) -> int:
    """Return how many tasks with these needs a node can run at once."""
    return int(min(node.get(name, 0) / amount for name, amount in needs.items()) + 1e-9)


def check_tasks_can_fit(
    needs: Resources, nodes: list[Resources], autoscaler: AutoscalerStatus, waited: float
) -> None:
    """Raise ClusterError if no node, now or later, can run a task with these needs.

    A cluster that has only its head may yet be joined by any kind of node, so the run waits for that.
    """
    is_hopeless = has_workers = any(node.get("CPU") for node in nodes)
    if autoscaler.has_autoscaler:
        needs_special_node = tasks_that_fit(needs, {"CPU": 1}) == 0  # more than one core, a GPU or memory
        has_waited_in_vain = needs_special_node and waited > _JOINING_SECONDS
        is_hopeless = autoscaler.has_no_such_node and (has_workers or has_waited_in_vain)
    elif autoscaler.may_be_starting and waited <= _JOINING_SECONDS:
        is_hopeless = False
    if is_hopeless:
        most = _describe({name: max(node.get(name, 0) for node in nodes) for name in needs})
        no_larger = ", and the autoscaler has no larger kind" if autoscaler.has_autoscaler else ""
        cure = (
            "give the job more on each node, with -c or --mem" if allocation.job_id() else "add such a node"
        )
        raise ClusterError(
            f"No node can offer the resources that each task asks for ({_describe(needs)}); the most on any "
            f"node is {most}{no_larger}. Ask for less in `resources`, or {cure}."
        )


def _describe(needs: Resources) -> str:
    """Return amounts of resources as text for a message."""
    return ", ".join(
        f"{amount / 2**30:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in needs.items()
    )


class NodeWait:
    """A period during which the run has no workers, and what the user has been told about it."""

    def __init__(self, needs: Resources, now: float) -> None:
        self.began = self._last_report = now
        self._needs, self._reported = needs, set[str]()

    def report(self, autoscaler: AutoscalerStatus, now: float) -> None:
        """Tell the user what the autoscaler is doing, if that is new or was last said long ago."""
        if now - self._last_report > _REPEAT_SECONDS:
            self._reported.clear()
        status = _describe_autoscaler(autoscaler)
        if status not in self._reported and now - self.began >= _FIRST_SECONDS:
            self._reported.add(status)
            self._last_report = now
            tell(f"Waiting for a node with {_describe(self._needs)}. {status}")


def _describe_autoscaler(autoscaler: AutoscalerStatus) -> str:
    """Return what the autoscaler is doing about the missing node, and what the user can do."""
    if autoscaler.is_failing:
        return (
            "The autoscaler failed to start one, and will try again. Check the account's quota; "
            "`ray monitor cluster.yaml` shows the cause."
        )
    if autoscaler.booting:
        return f"The autoscaler is starting {autoscaler.booting}, which may take some minutes."
    if autoscaler.has_autoscaler and not autoscaler.has_no_such_node:
        return "The autoscaler has been asked for one."
    return "No autoscaler is starting one: add it with `ray start --address`, or stop the run."
