"""When a node's memory runs out, Ray kills tasks, whoever took the memory."""

import re
from math import inf

from distsim.errors import ClusterError, tell

_USED = re.compile(r"was ([\d.]+)GB used / ([\d.]+)GB")
_KILLED = re.compile(r"Selected to kill.*?memory used=([\d.]+)GB")
_SETTLING_SECONDS = 2.0  # kills this close together have one cause
_CALM_SECONDS = 15.0  # without a kill, after which twice as many tasks may run
_REPEAT_SECONDS = 60.0
_HOPELESS_SECONDS, _HOPELESS_KILLS = 600.0, 20  # both, with no task finished
NOTE = (
    "A machine was short of memory, so Ray killed tasks and they ran again. That slowed the run, and changed "
    "no estimate."
)


def is_the_tasks_own(report: str) -> bool:
    """Whether a killed task held more than everything else on its node together."""
    used = _USED.search(report)
    return used is not None and any(float(held) > float(used[1]) / 2 for held in _KILLED.findall(report))


class Shortage:
    """How many tasks a machine that is short of memory should run: half as many after each kill."""

    def __init__(self) -> None:
        self.allowed = inf
        self.kills = self._kills_in_a_row = 0
        self._stalled = inf  # since when
        self._killed = self._changed = self._told = -inf

    def note_kill(self, now: float, report: str, running: int, can_limit: bool) -> None:
        self.kills, self._killed = self.kills + 1, now
        self._kills_in_a_row, self._stalled = self._kills_in_a_row + 1, min(self._stalled, now)
        if can_limit and now - self._changed > _SETTLING_SECONDS:
            self.allowed, self._changed = max(min(self.allowed, running) // 2, 1), now
        if now - self._told > _REPEAT_SECONDS:
            self._told = now
            used = f" ({found[1]} of {found[2]} GB are in use)" if (found := _USED.search(report)) else ""
            cure = (
                "Fewer tasks run at once until there is room. Close other programs to make some."
                if can_limit
                else 'To put fewer on a node, say what each needs, as in resources={"memory": "4GB"}.'
            )
            tell(f"A machine is short of memory{used}, so Ray is killing tasks, which then run again. {cure}")

    def note_success(self) -> None:
        self._kills_in_a_row, self._stalled = 0, inf

    def refuse_if_hopeless(self, now: float) -> None:
        if now - self._stalled > _HOPELESS_SECONDS and self._kills_in_a_row >= _HOPELESS_KILLS:
            raise ClusterError(
                f"For {_HOPELESS_SECONDS / 60:g} minutes, Ray has killed every task for want of memory. Free "
                "some, or use a machine with more; with out, resume goes on from here."
            )

    def relax(self, now: float, slots: int) -> None:
        if self.allowed < inf and now - max(self._killed, self._changed) > _CALM_SECONDS:
            self.allowed, self._changed = 2 * self.allowed if 2 * self.allowed < slots else inf, now

    def is_recent(self, now: float) -> bool:
        return now - self._killed < _CALM_SECONDS

    def needs_a_pause(self, now: float) -> bool:
        """Even one task is too many, and each new try starts a process."""
        return self.allowed == 1 and now - self._killed < _SETTLING_SECONDS
