"""Respond when a node runs out of memory, and Ray kills tasks to free some.

Ray kills them whoever took the memory, so a kill does not show that the model failed. The task runs again. On
a single machine, the number of tasks at once is halved after a kill, and doubled after a time without one.
"""

import re
from math import inf

from distsim.errors import ClusterError, tell

_USED = re.compile(r"was ([\d.]+)GB used / ([\d.]+)GB")
_KILLED = re.compile(r"Selected to kill.*?memory used=([\d.]+)GB")
_SETTLING_SECONDS = 2.0  # kills this close together have one cause
_CALM_SECONDS = 15.0  # after this long without a kill, twice as many tasks may run
_REPEAT_SECONDS = 60.0  # between messages, so that a long shortage does not flood the log
# The run fails once both are reached with no task finished. That gives the user time to free some memory.
_HOPELESS_SECONDS, _HOPELESS_KILLS = 600.0, 20
NOTE = (
    "A machine was short of memory, so Ray killed tasks and they ran again. That slowed the run, and changed "
    "no estimate."
)


def is_caused_by_task(report: str) -> bool:
    """Return whether Ray's report shows that a killed task held over half of the memory in use."""
    used = _USED.search(report)
    return used is not None and any(float(killed) > float(used[1]) / 2 for killed in _KILLED.findall(report))


class MemoryThrottle:
    """A limit on the tasks that run at once on a machine that is short of memory."""

    def __init__(self) -> None:
        self.allowed = inf  # tasks at once
        self.kills = self._kills_in_a_row = 0
        self._stalled_since = inf
        self._last_kill = self._last_change = self._last_message = -inf

    def record_kill(self, now: float, report: str, running: int, can_limit: bool) -> None:
        """Halve the limit, if the run ``can_limit`` its tasks, and tell the user what is going on."""
        self.kills += 1
        self._kills_in_a_row += 1
        self._last_kill, self._stalled_since = now, min(self._stalled_since, now)
        if can_limit and now - self._last_change > _SETTLING_SECONDS:
            self.allowed, self._last_change = max(min(self.allowed, running) // 2, 1), now
        if now - self._last_message > _REPEAT_SECONDS:
            self._last_message = now
            match = _USED.search(report)
            used = f" ({match[1]} of {match[2]} GB are in use)" if match else ""
            advice = 'To put fewer on a node, say what each needs, as in resources={"memory": "4GB"}.'
            if can_limit:
                advice = "Fewer tasks run at once until there is room. Close other programs to make some."
            problem = f"A machine is short of memory{used}, so Ray is killing tasks, which then run again."
            tell(f"{problem} {advice}")

    def record_success(self) -> None:
        self._kills_in_a_row, self._stalled_since = 0, inf

    def check_progress(self, now: float) -> None:
        """Raise ClusterError if every task has been killed for a long time."""
        if now - self._stalled_since > _HOPELESS_SECONDS and self._kills_in_a_row >= _HOPELESS_KILLS:
            raise ClusterError(
                f"For {_HOPELESS_SECONDS / 60:g} minutes, Ray has killed every task for want of memory. Free "
                "some, or use a machine with more; with out, resume goes on from here."
            )

    def relax(self, now: float, slots: int) -> None:
        """Double the limit after a time without a kill, and lift it once it allows all ``slots`` tasks."""
        if self.allowed < inf and now - max(self._last_kill, self._last_change) > _CALM_SECONDS:
            doubled = 2 * self.allowed
            self.allowed = doubled if doubled < slots else inf
            self._last_change = now

    def is_recent(self, now: float) -> bool:
        """Return whether Ray has killed a task for want of memory within the last ``_CALM_SECONDS``."""
        return now - self._last_kill < _CALM_SECONDS

    def needs_a_pause(self, now: float) -> bool:
        """Return whether a lone task has just been killed. Retrying at once would only churn processes."""
        return self.allowed == 1 and now - self._last_kill < _SETTLING_SECONDS
