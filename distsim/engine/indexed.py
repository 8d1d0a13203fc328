"""The driver's side of experiments whose units are independent and numbered."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from math import ceil, floor, inf
from typing import Any

import numpy as np

from distsim.engine import summary
from distsim.engine.process import Context, Process, Task
from distsim.engine.sampler import Part, Span, conform
from distsim.engine.stopping import UNVARIED_BOUND
from distsim.engine.summary import Layout, Node, Tally
from distsim.errors import InputError
from distsim.models.model import CPU
from distsim.models.outputs import Names, Rows
from distsim.stats import Array

_HOPELESS_START = 100  # with this many failures and no success, skipping is pointless
_ROUNDING = 1 + 1e-12  # ten costs of 0.1 fit a budget of 1


class Indexed(Process):
    """Counts an unbroken prefix of the rows. A subclass says what to keep of them, and reads it."""

    saved = (*Process.saved, "names", "tally", "position", "setting", "spent", "offset", "leaf_cost")
    overrun = "drop"
    cost_name: str | None = None  # the output that holds a row's cost; otherwise each costs 1

    def __init__(self, kernel: Any, context: Context) -> None:
        super().__init__(kernel, context)
        self.names: Names | None = None
        self.tally: Tally | None = None
        self.position = 0
        self.setting: Any = None
        # For work that comes before these rows, such as a pilot: its cost and its count.
        self.spent = 0.0
        self.offset = 0
        self.leaf_cost = 0.0
        self._issued = self._raw_until = self._looked = 0
        self._due: float = inf

    @abstractmethod
    def layout(self, names: Names) -> Layout:
        """Called once the outputs' names are known, so also the place to check them."""

    def classes(self) -> Iterable[type]:
        return (*super().classes(), *summary.CLASSES)

    def limit(self) -> tuple[float, str]:
        """The position at which the rows end, and the reason."""
        n, budget = self.rule.n or inf, self.rule.budget
        if budget is None or self.cost_name:
            return n, "n"
        afforded = floor(budget * _ROUNDING)
        afforded += self.overrun == "finish" or (self.overrun == "finish_first" and not afforded)
        return (n, "n") if n <= afforded else (afforded, "budget")

    def at_limit(self) -> None:
        self.reason = self.limit()[1]

    def row_units(self) -> float:
        return 1.0

    def cost(self) -> float:
        if self.cost_name is None:
            return self.spent + self.position
        return self.spent + (self.tally.closed_total(self._cost_row) + self.leaf_cost if self.tally else 0.0)

    @property
    def _cost_row(self) -> int:
        return (self.names or ()).index(self.cost_name)

    def begin(self) -> None:
        self.refuse_less(self.offset + self.position)
        self.rewind()
        if self.position and self.look_after(self.position - 1) == self.position and self.rule.sequential:
            self.look(record=False)
        if not self.reason and self.position >= self.limit()[0]:
            self.at_limit()
        elif not self.reason and self.rule.budget and self.cost() > self.rule.budget * _ROUNDING:
            self.reason = "budget"

    def rewind(self) -> None:
        self.epoch += 1
        self._issued = self._looked = self.position
        self._raw_until = 0
        self._due = self.look_after(self.position)

    def _projected(self) -> float:
        """Where the rows will probably end."""
        end = self.limit()[0]
        if self.rule.sequential and self._due < inf:
            end = min(end, max(self.growth * max(self._looked, 1), self.least))
        if self.cost_name and self.rule.budget and (cost := self.cost() - self.spent) > 0:
            end = min(end, self.position * (self.rule.budget - self.spent) / cost + 1)
        return end

    def progress(self) -> tuple[float, float]:
        return self.position * self.row_units(), max(self._projected(), self.position) * self.row_units()

    def _horizon(self, slots: int) -> float:
        """How far to run ahead. Whatever lies past the stop is thrown away."""
        end, position = self.limit()[0], self.position
        if self.rule.sequential and self._due < inf:
            aim = max(min(0.9 * self.growth, 4.0) * self._looked, self.least - 1, position)
            ahead = self.look_after(int(aim))
            end = min(end, max(self.look_after(int(ahead)) if slots > 1 else ahead, position + slots))
        if self.cost_name and self.rule.budget:
            guess = min(self._projected(), 8 * position) if position else 16
            end = min(end, max(ceil(1.01 * guess) + 2, position + slots))
        return end

    def plan(self, units: float, slots: int, grain: float = 0.0) -> Task | None:
        start, horizon = self._issued, self._horizon(slots)
        if start >= horizon:
            return None
        size = units / self.row_units()
        share, grain = (horizon - self.position) / slots + 1, grain / self.row_units()
        if slots > 1 and share > 8 * grain:  # smaller towards the end, so that the workers finish together
            least = size / (8 if slots <= 32 else 3)  # many workers on small tasks would outrun the driver
            size = min(size, max((horizon - start) / (2 * slots), least, grain))
        size = min(size, max(share, grain))
        layout = self.tally.layout if self.tally else None
        leaf = layout.leaf if layout else 4096
        raw = layout is None or self.context.keep or start < self._raw_until
        stop = int(min(start + max(min(size, 2 * leaf if raw else 2**40), 1), horizon))
        if stop - start >= leaf and stop < horizon:
            stop -= stop % leaf
        self._issued = stop = int(min(self.kernel.atom(stop - 1)[1], self.limit()[0]))
        return self.task(self.span(start, stop)._replace(layout=None if raw else layout))

    def span(self, start: int, stop: int) -> Span:
        return Span(self.context.seed, start, stop, self.setting, self.names, keep=self.context.keep)

    def task(self, span: Span) -> Task:
        return Task(span, (span.stop - span.start) * self.row_units(), self.context.guard)

    def crashed(self, task: Task, why: str) -> list[Task]:
        span = task.work
        cuts = {self.kernel.atom(int(at))[0] for at in np.linspace(span.start, span.stop - 1, 9)}
        edges = sorted({span.start, span.stop, *(cut for cut in cuts if cut > span.start)})
        if len(edges) == 2:
            return [task._replace(guard=replace(task.guard, doomed={span.start: why}))]
        return [self.task(span._replace(start=a, stop=b)) for a, b in pairwise(edges)]

    def outputs(self, task: Task, result: list[Part]) -> dict[str, Array]:
        rows = result[0].rows
        named = dict(zip(rows.names or (), rows.data, strict=False))
        return {name: row for name, row in named.items() if not name == self.cost_name == CPU}

    def again(self, task: Task, rows: int) -> tuple[Task, int]:
        span = task.work
        units = rows * task.units / (span.stop - span.start)
        return Task(span._replace(stop=span.start + rows, layout=None), units, task.guard), rows

    def absorb(self, task: Task, result: list[Part]) -> None:
        epoch = self.epoch
        for part in result:
            if self.reason or self.epoch != epoch:
                return
            self.notes |= part.rows.notes
            if part.node:
                self._take_node(part.rows, part.node)
            else:
                self._take_rows(conform(part.rows, self.names))

    def _take_node(self, rows: Rows, node: Node) -> None:
        assert self.tally is not None
        if self.cost_name:
            moments, budget = node.summary.moments, self.rule.budget or inf
            if (
                self.cost() + moments.total[self._cost_row] > budget * (1 - 1e-9)
                or moments.low[self._cost_row] < 0
            ):
                self.epoch += 1  # the exact row is wanted: have this range again, raw
                self._issued, self._raw_until = self.position, self.position + node.size
                return
        self.tally.add_node(node)
        self.leaf_cost = 0.0
        self._advance(rows, node.size)

    def _take_rows(self, rows: Rows) -> None:
        start, count, epoch = self.position, rows.data.shape[1], self.epoch
        if rows.names and self.tally is None:
            self.names, self.tally = rows.names, Tally(self.layout(rows.names))
            self.tally.add_rows(np.full((self.tally.layout.width, start), np.nan))
        if rows.names is None:
            rows.data = np.full((self.tally.layout.width if self.tally else 1, count), np.nan)
        while self.position < start + count and not self.reason and self.epoch == epoch:
            leaf = self.tally.layout.leaf if self.tally else summary.LEAF
            stop = int(min(start + count, self._due, (self.position // leaf + 1) * leaf))
            wanted = stop - self.position
            chunk = rows.data[:, self.position - start : stop - start]
            taken, over = self._afford(chunk) if self.cost_name and self.tally else (wanted, False)
            if self.tally:
                self.tally.add_rows(chunk[:, :taken])
            if self.context.keep and rows.names and taken:
                self._keep(rows, self.position - start, taken)
            self._advance(rows, taken, over)
        if self.reason or self.epoch != epoch:
            return
        if rows.problem:
            raise InputError(f"At index {self.offset + self.position}: {rows.problem}")
        if rows.failures and not self.context.guard.skip:
            raise self.error(replace(rows.failures[0], index=self.offset + self.position))

    def _afford(self, chunk: Array) -> tuple[int, bool]:
        """How many of these rows count, and whether the budget ends there."""
        assert self.tally is not None
        self.tally.close_leaf()
        if self.tally.count == self.tally.closed:
            self.leaf_cost = 0.0
        costs = chunk[self._cost_row]
        running = np.cumsum(np.concatenate([[self.leaf_cost], np.where(np.isnan(costs), 0.0, costs)]))
        before = self.spent + self.tally.closed_total(self._cost_row)
        crossing = before + running[1:] > (self.rule.budget or inf) * _ROUNDING
        over = bool(crossing.any())
        taken = int(crossing.argmax()) if over else len(costs)
        if (negative := costs[:taken] < 0).any():
            at = int(negative.argmax())
            raise InputError(
                f"At index {self.position + at} the cost {self.cost_name!r} is negative ({costs[at]:g}). "
                "Name an output that measures the work done as cost."
            )
        if over and (
            self.overrun == "finish" or (self.overrun == "finish_first" and self.position + taken == 0)
        ):
            taken += 1
        self.leaf_cost = float(running[taken])
        if self.rule.budget and not self.rule.n and self.position >= UNVARIED_BOUND and not self.cost():
            raise InputError(
                f"The cost {self.cost_name!r} is always 0, so the budget would never run out. Give n."
            )
        return taken, over

    def _keep(self, rows: Rows, first: int, count: int) -> None:
        good = first + np.flatnonzero(~np.isnan(rows.data[0, first : first + count]))
        if not len(good):
            return
        columns = rows.kept or dict(zip(rows.names or (), rows.data, strict=False))
        index = good + (self.offset + self.position - first)
        self.observations.append(numbered(index, {name: column[good] for name, column in columns.items()}))

    def _advance(self, rows: Rows, count: int, over: bool = False) -> None:
        start, self.position = self.position, self.position + count
        for failure in rows.failures if self.context.guard.skip else ():
            if start <= failure.index < self.position:
                self.record(replace(failure, index=self.offset + failure.index))
                if self.failed == _HOPELESS_START == self.offset + failure.index + 1:
                    raise self.error(self.failures[0], f"The first {self.failed} calls all failed, starting")
        if self.position == self._due:
            self._looked, self._due = self.position, self.look_after(self.position)
            self.look()
        if not self.reason and over:
            self.reason = "budget"
        elif not self.reason and self.position >= self.limit()[0]:
            self.at_limit()

    def replay(self, index: int) -> dict[str, Any]:
        at = index - self.offset
        rows = self.kernel.rows(
            self.span(at, at + 1)._replace(keep=True), replace(self.context.guard, skip=False)
        )
        if rows.problem:
            raise InputError(rows.problem)
        if rows.failures:
            raise self.error(replace(rows.failures[0], index=index))
        columns = rows.kept or dict(zip(rows.names, rows.data, strict=False))
        return {name: column[0].tolist() for name, column in columns.items()}


def numbered(index: Array, columns: dict[str, Array]) -> dict[str, Array]:
    """Observations to store. An output that is itself called "index" gains an underscore."""
    return {"index": index} | {
        f"{name}_" if name.rstrip("_") == "index" else name: v for name, v in columns.items()
    }
