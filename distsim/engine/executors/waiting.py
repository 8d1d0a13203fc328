"""A cluster with no node for the tasks: whether to wait, and what to say meanwhile."""

from distsim.engine.executors.autoscaling import Outlook, Shape
from distsim.errors import ClusterError, tell

_FIRST_SECONDS, _REPEAT_SECONDS = 2.0, 300.0  # a wait is told of after the one, and again after the other
_JOINING_SECONDS = 15.0  # an autoscaler's report may not yet know of nodes that others are starting


def room(shape: Shape, offer: Shape) -> int:
    """How many tasks a node can run at once."""
    return int(min(offer.get(name, 0) / amount for name, amount in shape.items()) + 1e-9)


def refuse_if_hopeless(shape: Shape, offers: list[Shape], outlook: Outlook, waited: float) -> None:
    """A head alone may yet be joined by any kind of node."""
    has_workers = any(offer.get("CPU") for offer in offers)
    is_modest = room(shape, {"CPU": 1}) > 0
    if outlook.scales:
        is_hopeless = outlook.has_no_such_node and (
            has_workers or (not is_modest and waited > _JOINING_SECONDS)
        )
    else:
        is_hopeless = has_workers
    if is_hopeless:
        most = _listed({name: max(offer.get(name, 0) for offer in offers) for name in shape})
        raise ClusterError(
            f"No node can offer the resources that each task asks for ({_listed(shape)}); the most on any "
            f"node is {most}{', and the autoscaler has no larger kind' * outlook.scales}. Ask for less in "
            "`resources`, or add such a node."
        )


def _listed(shape: Shape) -> str:
    return ", ".join(
        f"{amount / 2**30:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in shape.items()
    )


class Wait:
    """One spell without workers."""

    def __init__(self, shape: Shape, now: float) -> None:
        self.began = self._told = now
        self._shape, self._said = shape, set[str]()

    def report(self, outlook: Outlook, now: float) -> None:
        if now - self._told > _REPEAT_SECONDS:
            self._said.clear()
        if (news := _news(outlook)) not in self._said and now - self.began >= _FIRST_SECONDS:
            self._said.add(news)
            self._told = now
            tell(f"Waiting for a node with {_listed(self._shape)}. {news}")


def _news(outlook: Outlook) -> str:
    if outlook.is_failing:
        return (
            "The autoscaler failed to start one, and will try again. Check the account's quota; "
            "`ray monitor cluster.yaml` shows the cause."
        )
    if outlook.booting:
        return f"The autoscaler is starting {outlook.booting}, which may take some minutes."
    if outlook.scales and not outlook.has_no_such_node:
        return "The autoscaler has been asked for one."
    return "No autoscaler is starting one: add it with `ray start --address`, or stop the run."
