"""Whether a compiled model's calls ran in vector lanes, and why. Each task reports it, for ``details``."""

from typing import NamedTuple

from distsim.models.guard import place


class Path(NamedTuple):
    on_lanes: bool
    reason: str

    def details(self) -> dict[str, str]:
        return {"path": "lanes" if self.on_lanes else "scalar", "path_reason": self.reason}


TOO_SHORT = Path(False, "the run was too short to repay compiling the model for lanes")
TOO_FEW = Path(False, "too few replications came at a time to fill the lanes")


def telling(a: Path | None, b: Path | None) -> Path | None:
    """Of two parts of a run, the one that says most about the whole. Every run begins on the scalar path."""
    if a is None or b is None:
        return a or b
    return max(b, a, key=lambda path: (path.on_lanes, path not in (TOO_SHORT, TOO_FEW), path == TOO_FEW))


def take(path: Path) -> None:
    place.path = telling(place.path, path)
