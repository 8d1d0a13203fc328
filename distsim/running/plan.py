"""What one call drives: a run, the scenarios of a sweep, or the cells of a study."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from distsim.engine.process import Process
from distsim.engine.stopping import Reading
from distsim.running.about import About


@dataclass
class Member:
    """A row of the runs table. Its id is the whole run's id with ``suffix`` added."""

    about: About
    process: Process | None = None  # whose trace, failures and observations are stored under it
    suffix: str = ""
    scenario: str | None = None
    details: dict[str, Any] = field(default_factory=dict)  # known before the work starts


@dataclass
class Ending:
    outcomes: list[tuple[str, Reading]]  # the reason and the last reading of each member
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


class Plan(ABC):
    members: list[Member]
    processes: list[Process]

    def begin(self) -> None:
        for process in self.processes:
            process.start()

    def next_round(self) -> bool:
        """Called when every process has ended. True if it has started some again."""
        return False

    def state(self) -> dict[str, Any]:
        return {"processes": [process.state() for process in self.processes]}

    def restore(self, state: dict[str, Any]) -> None:
        for process, saved in zip(self.processes, state["processes"], strict=True):
            process.restore(saved)

    @abstractmethod
    def end(self, reason: str | None) -> Ending:
        """``reason`` is given if the work was cut short."""


class Single(Plan):
    def __init__(self, about: About, process: Process) -> None:
        self.members, self.processes = [Member(about, process)], [process]

    def end(self, reason: str | None) -> Ending:
        (process,) = self.processes
        process.reason = "failed" if reason == "failed" else process.reason
        reading = process.conclude(reason)
        return Ending([(str(process.reason), reading)])
