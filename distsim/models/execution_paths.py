"""Record whether a compiled model's calls ran in SIMD lanes or one at a time, and why.

*Lanes* make several calls at once in vector registers, and the *scalar path* makes one at a time. Each task
reports which it took, and the most informative report goes into the result's ``details``.
"""

from typing import NamedTuple

from distsim.models.guard import thread_state


class ExecutionPath(NamedTuple):
    """The way in which compiled calls were made, with the reason for it."""

    on_lanes: bool  # false for the scalar path
    reason: str

    def details(self) -> dict[str, str]:
        """Return the entries for the result's ``details``."""
        return {"path": "lanes" if self.on_lanes else "scalar", "path_reason": self.reason}


TOO_SHORT = ExecutionPath(False, "the run was too short to repay compiling the model for lanes")
TOO_FEW = ExecutionPath(False, "too few replications came at a time to fill the lanes")


def more_informative(earlier: ExecutionPath | None, later: ExecutionPath | None) -> ExecutionPath | None:
    """Return the path that says more about the whole run. The later one wins a tie.

    Every run begins on the scalar path. So any use of lanes ranks first, then a specific reason against them,
    then ``TOO_FEW``, and last ``TOO_SHORT``.
    """
    if earlier is None or later is None:
        return earlier or later

    def rank(path: ExecutionPath) -> tuple[bool, bool, bool]:
        return path.on_lanes, path not in (TOO_SHORT, TOO_FEW), path == TOO_FEW

    return max(later, earlier, key=rank)


def record_path(path: ExecutionPath) -> None:
    """Record that some calls of this thread's present task took this path."""
    thread_state.path = more_informative(thread_state.path, path)
