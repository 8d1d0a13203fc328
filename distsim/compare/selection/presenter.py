"""What a selection prints and draws: the choice, the leaders against the winner, and where the work went."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise, takewhile
from math import ceil, inf
from typing import TYPE_CHECKING, NamedTuple

from distsim import kinds
from distsim.errors import Failure
from distsim.inputs import checks
from distsim.results import SelectionResult, tables, text
from distsim.results.drawing import INK, Panel, intervals, label, logarithmic, rows_high
from distsim.results.presenter import AnyPresenter, NamesToDraw, Presenter
from distsim.results.text import TextTable
from distsim.stats.intervals import Estimate
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SELECTION = "selection"
_MAX_LEADERS_LISTED, _MAX_RIVALS_DRAWN, _MAX_NAMED = 10, 12, 4
_MAX_LATER_PHASES = 4  # rows of the table of work, besides those of the first round and of the winner


class _Phase(NamedTuple):
    """A row of the table of work."""

    name: str
    scenarios: list[int]  # in each of its rounds
    count_reached: int
    replications: int


@kinds.presenter(SELECTION)
class SelectionPresenter(Presenter[SelectionResult]):
    result_type = SelectionResult

    @property
    def _of_winner(self) -> AnyPresenter | None:
        return self.result.winner._presenter() if self.result.winner else None

    def summary(self) -> str:
        result, scenarios = self.result, self.result.details["scenarios"]
        ended = f"The selection {text.ending(result.reason)}."
        if result.scenario is None:
            return f"There is no choice yet among the {scenarios:,} scenarios. {ended}"
        extreme = f"the {'highest' if 'maximize' in result.details else 'lowest'} {result._objective}"
        sure = f"With {text.percent(result.confidence)} confidence, it"
        if result.within == inf:
            claim = f"It seems to have {extreme}, but nothing can be vouched for."
        elif result.within:
            claim = f"{sure} is within {text.figure(result.within)} of {extreme}."
        else:
            claim = f"{sure} has {extreme}."
        done = f"{result.n:,} replications of {scenarios:,} scenarios"
        return f"The choice is {result.scenario}. {claim} That took {done}. {ended}"

    def remarks(self) -> list[str]:
        """Name the differences with no spread, which may be exact, or may hide a rare event."""
        if not (unvaried := self.result.details.get("unvaried")):
            return []
        named = set(unvaried[:_MAX_NAMED])
        count = min(row["n"] for row in self.result._rows("selections") if row["scenario"] in named)
        return [
            f"The winner's difference from {checks.joined(unvaried, _MAX_NAMED, '; ')} never varied in "
            f"{count:,} replications or more. If a rare event could change it, raise min_n."
        ]

    def _leaders(self, count: int) -> list[Row]:
        """Return the first rows of the ranking, up to one that cannot be compared with the winner."""
        rows = self.result._rows("selections")[:count] if self.result.scenario else []
        return list(takewhile(lambda row: row["difference"] is not None, rows))

    def tables(self, max_rows: int) -> list[TextTable]:
        fresh = self._of_winner.tables(max_rows) if self._of_winner else []
        fresh = [
            table._replace(title=f"{table.title} of the winner, from fresh replications") for table in fresh
        ]
        return [table for table in (self._table_of_leaders(), *fresh, self._table_of_work()) if table.rows]

    def _table_of_leaders(self) -> TextTable:
        rows = []
        for row in self._leaders(_MAX_LEADERS_LISTED):
            difference = Estimate(row["difference"], None, row["low"], row["high"])
            value, interval, _ = tables.interval_cells(difference)
            if difference.half_width is None:
                interval = text.MISSING
            figures = ["", ""] if row["rank"] == 1 else [value, interval]
            rows.append([row["scenario"], row["status"], f"{row['n']:,}", *figures])
        header = ["scenario", "status", "replications", "difference", "interval"]
        title = f"The leaders' {self.result._objective}, minus the winner's"
        return TextTable(title, header, rows, labels=2, more=self.result.details["scenarios"] - len(rows))

    def _table_of_work(self) -> TextTable:
        phases = list(_phases(self.result.details.get("rounds", [])))
        if winner := self.result.winner:
            phases.append(_Phase("the winner, afresh", [1], winner.n, winner.n))
        total = sum(phase.replications for phase in phases)
        rows = [
            [name, _span(scenarios), f"{count:,}", f"{replications:,}", f"{replications / total:.0%}"]
            for name, scenarios, count, replications in phases
        ]
        return TextTable(
            "Where the work went", ["phase", "scenarios", "each up to", "replications", "share"], rows
        )

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return self._of_winner.curve_tables(max_rows) if self._of_winner else []

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        fresh = self._of_winner.panels(names) if self._of_winner else []
        fresh = [
            panel._replace(caption=f"The winner's fresh replications. {panel.caption}") for panel in fresh
        ]
        return [*self._race_panels(), *fresh] if names is None else fresh

    def _race_panels(self) -> Iterator[Panel]:
        result = self.result
        if rivals := self._leaders(_MAX_RIVALS_DRAWN + 1)[1:]:
            better = "right" if "maximize" in result.details else "left"
            caption = (
                f"Each minus {result.scenario}. Better is to the {better}. One that left the race early has "
                "a wider interval."
            )
            labels, across = (
                [row["scenario"] for row in rivals],
                f"difference in {label(result._objective, 18)}",
            )
            rows = [{**row, "value": row["difference"]} for row in rivals]
            draw = partial(intervals, labels, rows, across, "scenario", 0.0, longest=36)
            yield Panel("Against the winner", caption, draw, rows_high(len(rivals)))
        if len(rounds := result.details.get("rounds", ())) > 1:
            caption = "How many scenarios were given at least so many replications."
            yield Panel("Where the work went", caption, partial(_draw_survivors, rounds))

    def undrawn(self, panels: Sequence[Panel]) -> str | None:
        return self._of_winner.undrawn(panels) if self._of_winner else None

    def settings(self) -> dict[str, object]:
        details = self.result.details
        return {
            "Scenarios": f"{details['scenarios']:,}",
            "Within": details.get("within_asked"),
            **super().settings(),
        }

    def failures(self) -> list[Failure]:
        return self.result.failures + (self.result.winner.failures if self.result.winner else [])

    def as_json(self) -> dict[str, object]:
        return super().as_json() | {
            "estimate": vars(self.result.estimate),
            "winner": self._of_winner.as_json() if self._of_winner else None,
            "table": self.result.table().to_pylist(),
            "failures": [vars(failure) for failure in self.result.failures],
        }


def _phases(rounds: Sequence[Mapping[str, int]]) -> Iterator[_Phase]:
    """Join the rounds into a few phases. The first round is a phase of its own."""
    counts = [0, *(each["n"] for each in rounds)]
    scenarios = [each["scenarios"] for each in rounds]
    rounds_per_phase = max(ceil((len(rounds) - 1) / _MAX_LATER_PHASES), 1)
    for start, stop in pairwise(sorted({0, *range(1, len(rounds), rounds_per_phase), len(rounds)})):
        name = f"round {stop:,}" if stop == start + 1 else f"rounds {_span([start + 1, stop])}"
        replications = sum(scenarios[k] * (counts[k + 1] - counts[k]) for k in range(start, stop))
        yield _Phase(name, scenarios[start:stop], counts[stop], replications)


def _span(numbers: Sequence[int]) -> str:
    return " to ".join(dict.fromkeys(f"{number:,}" for number in (numbers[0], numbers[-1])))


def _draw_survivors(rounds: Sequence[Mapping[str, int]], axes: Axes) -> None:
    sizes, edges = [each["scenarios"] for each in rounds], [1, *(each["n"] for each in rounds)]
    axes.stairs(sizes, edges, baseline=1, fill=True, color=INK, alpha=0.75)
    axes.set(xlabel="replications of each", ylabel="scenarios in the race", xlim=(1, edges[-1] * 1.1))
    axes.set_ylim(1, 1.3 * sizes[0])
    logarithmic(axes, "x")
    logarithmic(axes, "y")
