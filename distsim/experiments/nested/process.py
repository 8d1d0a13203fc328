"""The driver's side: run one stage after another, and read them together."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np

from distsim.engine import process, stopping, summary
from distsim.engine.indexed import Indexed
from distsim.engine.process import Context
from distsim.engine.stopping import Reading
from distsim.engine.summary import Layout, Tally
from distsim.errors import Failure, InputError, ModelError
from distsim.experiments.nested import error_model, findings, outcome
from distsim.experiments.nested.findings import Findings
from distsim.experiments.nested.sampler import NestedSampler
from distsim.experiments.nested.schedule import Chosen, Given
from distsim.experiments.nested.stage import RANDOMISED, Stage
from distsim.experiments.replications import PAIRING_BATCHES
from distsim.models.outputs import Names, Rows

_MOST_PLOTTED = 600
_WORTH_TRACING = 2**25  # a compiled stage this cheap is over in less time than a few looks would take


class NestedProcess(Indexed):
    unit = "outer points"
    saved = (*Indexed.saved, "found", "stages", "counted", "split", "plotted")
    kernel: NestedSampler
    setting: Stage | None

    def __init__(self, kernel: NestedSampler, context: Context, m: Any, t: Any) -> None:
        super().__init__(kernel, context)
        self._given = (m, t)
        self.found: list[Findings] = []
        self.stages = self.counted = 0  # finished, and the successes in them
        self.plotted: dict[str, Any] = {}
        self._schedule = self._new_schedule()
        self.split = self._split()
        self.self_limited = self._schedule.self_limited()
        self.notes.update(kernel.outer.notes)

    def _new_schedule(self) -> Given | Chosen:
        style, outer = self.kernel.style, self.kernel.outer
        return (
            Chosen(style, outer, self.rule)
            if self._given == (None, None)
            else Given(*self._given, style, outer, self.rule)
        )

    def _split(self) -> tuple[Any, ...]:
        return (
            self._schedule.m,
            self._schedule.t,
            self.rule.budget if self._schedule.m and not self._schedule.t else None,
        )

    def classes(self) -> Iterable[type]:
        return (*super().classes(), Findings, Stage)

    @property
    def _plain(self) -> bool:
        """Independent points at a given effort, which can stop at any count."""
        return self.setting is not None and self.setting.rule == "iid" and isinstance(self._schedule, Given)

    def begin(self) -> None:
        self._schedule = self._new_schedule()
        if self._split() != self.split:
            raise InputError(
                "m or t depends on the budget, so this run cannot go on to another budget. Start a new run."
            )
        if self.setting is None:
            self._next_stage(record=False)
        elif (
            self.rule.budget
            and not self._plain
            and self.spent + self.setting.points * self.row_units() > self.rule.budget * (1 + 1e-12)
        ):
            raise InputError(
                "The stored run is part way through a stage that costs more than this budget. Raise it."
            )
        if not self.reason:
            super().begin()

    def _next_stage(self, record: bool) -> None:
        if self.stages:
            Indexed.look(self, record)
        if not self.reason and self.offset >= (self.rule.n or inf):
            self.reason = "n"
        if self.reason:
            return
        names = self.names or ()
        targets = [names.index(name) for name in self.rule.choose(names, names)] if names else []
        stage = self._schedule.next(self.found, self.stages, self.spent, self.offset, targets)
        self.notes.update(self._schedule.notes)
        if stage is None:
            self.reason = "budget" if self.rule.budget else "n"
            return
        weight = stage.weight if stage.rule == "iid" and not stage.size else 1 / stage.points
        self.setting = stage._replace(number=self.stages, first=self.offset, weight=weight)
        self.tally = Tally(self.layout(self.names)) if self.names else None
        self.rewind()

    def layout(self, names: Names) -> Layout:
        assert self.setting is not None
        self.rule.choose(names, names)
        leaf = summary.leaf_for(len(names) * self.setting.layers)
        return findings.layout(
            self.setting, len(names), self.rule.joint, PAIRING_BATCHES * self.context.paired, leaf
        )

    def row_units(self) -> float:
        return self.setting.point_cost if self.setting else 1

    def cost(self) -> float:
        return self.spent + self.position * self.row_units()

    def limit(self) -> tuple[float, str]:
        ends = [((self.rule.n or inf) - self.offset, "n")]
        if self.setting and self.setting.size:
            ends.insert(0, (self.setting.points, "stage"))
        elif self.rule.budget:
            ends.append((self.rule.budget * (1 + 1e-12) // self.row_units(), "budget"))
        return min(ends, key=lambda end: end[0])

    def at_limit(self) -> None:
        if (reason := self.limit()[1]) != "stage":
            self.reason = reason
            return
        found, successes = self._current()
        self.found += [found] if found else []
        self.stages, self.counted = self.stages + 1, self.counted + successes
        self.spent, self.offset = self.cost(), self.offset + self.position
        self.setting, self.tally, self.position = None, None, 0
        self.epoch += 1
        self._next_stage(record=True)

    def look_after(self, position: int, per_position: int = 1) -> float:
        stage = self.setting
        if self._plain:
            return super().look_after(position)
        if stage and self.kernel.compiled and stage.points * stage.point_cost < _WORTH_TRACING:
            return inf
        if stage and self.context.traced and stage.groups and not stage.twin and not self.rule.sequential:
            return (
                due
                if (due := stopping.next_look(max(position, stage.points // 4 - 1), 2)) < stage.points
                else inf
            )
        return inf

    def progress(self) -> tuple[float, float]:
        if self._plain:
            return super().progress()
        stage, rule, done = self.setting, self.rule, self.cost()
        planned = self.spent + (stage.points * stage.point_cost if stage else 0)
        ends = [rule.budget or inf, (rule.n or inf) * self.row_units(), planned if self._schedule.m else inf]
        if rule.sequential and self.stages:
            ends.append(max(self.growth * self.spent, planned))
        return done, max(min(ends), done) if rule.limited or rule.sequential else planned

    def age(self, reading: Reading) -> float:
        return max(reading.n, reading.cost / 64)

    def effort(self, reading: Reading) -> tuple[float, str]:
        return (
            super().effort(reading)
            if isinstance(self._schedule, Given)
            else (reading.cost, "units of budget")
        )

    def _current(self) -> tuple[Findings | None, int]:
        if self.setting is None or self.tally is None:
            return None, 0
        kernel, so_far = self.kernel, self.tally.summary()
        found = findings.read(
            self.setting, kernel.style, kernel.outer, self.tally.layout, so_far, self.position
        )
        return found, so_far.moments.n

    def read(self, final: bool = False) -> Reading:
        current, successes = self._current()
        stages = [*self.found, *([current] if current else [])]
        reading = Reading(n=self.counted + successes, cost=self.cost())
        if not stages or not self.names:
            if reading.n:
                reading.warnings.append(
                    "The run ended before its rule had all its points, so there is no estimate. Allow more."
                )
            return reading
        style, outer = self.kernel.style, self.kernel.outer
        total = error_model.combine(stages, style, outer)
        outcome.estimate(reading, self.names, stages, total, self.rule, self.context.paired)
        if final:
            outcome.describe(reading, self.names, stages, total, style, outer)
            reading.figures["response"] = self.plotted or None
        if any(found.stage.rule in RANDOMISED and not found.stage.groups for found in stages):
            reading.warnings.append(
                "With randomizations=0 the interval covers the inner noise, but does not include the "
                "sequence's integration error. Leave randomizations out for one that does."
            )
        return reading

    def _keep(self, rows: Rows, first: int, count: int) -> None:
        before = len(self.observations)
        super()._keep(rows, first, count)
        if len(self.observations) == before or self.setting is None:
            return
        kept, inputs = self.observations[-1], self.kernel.outer.passed
        if self.plotted.get("stage") != self.setting.number:
            self.plotted = {
                "stage": self.setting.number,
                "inputs": {},
                "name": list(kept)[list(kept).index("effort") + 1],
                "values": [],
            }
        # Spread over the stage if its points come in order.
        stride = -(-self.setting.points // _MOST_PLOTTED) if self.setting.rule in ("simpson", "gauss") else 1
        rows_wanted = np.flatnonzero(kept["index"] % stride == 0)[
            : _MOST_PLOTTED - len(self.plotted["values"])
        ]
        self.plotted["values"] += kept[self.plotted["name"]][rows_wanted].tolist()
        for name in [name for name in inputs if name in kept and kept[name].ndim == 1][:4]:
            self.plotted["inputs"].setdefault(name, []).extend(kept[name][rows_wanted].tolist())

    def error(self, failure: Failure, lead: str = "The model failed") -> ModelError:
        error = super().error(failure, lead)
        if not (self._plain and isinstance(self._given[1], int)):
            keys = ("n", "budget", "seconds", "atol", "rtol", "targets")
            error._limits = {key: value for key in keys if (value := getattr(self.rule, key)) is not None}
        return error

    def replay(self, index: int) -> dict[str, Any]:
        """The stages before this point's own are made again, since they chose it."""
        if isinstance(self._schedule, Chosen) and not (self.rule.limited or self.rule.sequential):
            raise InputError(
                "This experiment chooses its own split, so replay needs the run's limits too, such as budget."
            )
        self.start()
        while (
            self.setting
            and self.setting.size
            and index >= self.offset + self.setting.points
            and not self.reason
        ):
            process.step(self)
        if self.reason:
            raise InputError(
                f"The run has only {self.offset + self.position:,} outer points, so there is no index "
                f"{index}."
            )
        return super().replay(index)
