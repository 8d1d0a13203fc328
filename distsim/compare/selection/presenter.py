"""This module prints and draws the result of a selection.

It shows the choice and its guarantee, the top-ranked scenarios against the winner, the winner's fresh
estimates, and how the replications were allocated.
"""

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
from distsim.results.drawing import DATA_COLOUR, Panel, draw_intervals, height_for_rows, label, set_log_scale
from distsim.results.presenter import AnyPresenter, NamesToDraw, Presenter
from distsim.results.text import TextTable
from distsim.stats.intervals import Estimate
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SELECTION = "selection"
# These limits are judgements, which keep a table or a panel small enough to take in at once.
_MAX_SCENARIOS_LISTED = 10
_MAX_SCENARIOS_DRAWN = 12  # besides the winner
_MAX_SCENARIOS_NAMED = 4  # in a remark
_MAX_LATER_ROWS = 4  # of the allocation table, besides those of the first round and of the winner


class _AllocationRow(NamedTuple):
    """A row of the allocation table: some consecutive rounds, or the winner's fresh replications."""

    name: str
    scenario_counts: list[int]  # in each of its rounds
    count_reached: int  # the replications of each scenario by its end
    replications: int  # that it took, over all scenarios


@kinds.presenter(SELECTION)
class SelectionPresenter(Presenter[SelectionResult]):
    """The presenter of a selection. It includes what the winner's own presenter shows."""

    result_type = SelectionResult

    @property
    def _winner_presenter(self) -> AnyPresenter | None:
        return self.result.winner._presenter() if self.result.winner else None

    def summary(self) -> str:
        """State the choice, the guarantee that holds for it, and the work that it took."""
        result = self.result
        scenarios = result.details["scenarios"]
        ended = f"The selection {text.describe_ending(result.reason)}."
        if result.scenario is None:
            return f"There is no choice yet among the {scenarios:,} scenarios. {ended}"
        direction = "highest" if "maximize" in result.details else "lowest"
        extreme = f"the {direction} {result._objective}"
        sure = f"With {text.percent(result.confidence)} confidence, it"
        if result.within == inf:
            claim = f"It seems to have {extreme}, but nothing can be vouched for."
        elif result.within:
            claim = f"{sure} is within {text.format_number(result.within)} of {extreme}."
        else:
            claim = f"{sure} has {extreme}."
        done = f"{result.n:,} replications of {scenarios:,} scenarios"
        return f"The choice is {result.scenario}. {claim} That took {done}. {ended}"

    def remarks(self) -> list[str]:
        """Name the differences with no spread, which may be exact, or may hide a rare event."""
        unvaried = self.result.details.get("unvaried")
        if not unvaried:
            return []
        named = set(unvaried[:_MAX_SCENARIOS_NAMED])
        count = min(row["n"] for row in self.result._rows("selections") if row["scenario"] in named)
        labels = checks.join_truncated(unvaried, _MAX_SCENARIOS_NAMED, "; ")
        return [
            f"The winner's difference from {labels} never varied in "
            f"{count:,} replications or more. If a rare event could change it, raise min_n."
        ]

    def _top_ranked(self, count: int) -> list[Row]:
        """Return the first rows of the ranking, as long as they can be compared with the winner."""
        rows = self.result._rows("selections")[:count] if self.result.scenario else []
        return list(takewhile(lambda row: row["difference"] is not None, rows))

    def tables(self, max_rows: int) -> list[TextTable]:
        """Tabulate the ranking, the winner's fresh estimates, and the allocation of the work."""
        all_tables = [self._ranking_table()]
        if self._winner_presenter:
            for table in self._winner_presenter.tables(max_rows):
                title = f"{table.title} of the winner, from fresh replications"
                all_tables.append(table._replace(title=title))
        all_tables.append(self._allocation_table())
        return [table for table in all_tables if table.rows]

    def _ranking_table(self) -> TextTable:
        """Tabulate the top-ranked scenarios, each with its difference from the winner."""
        rows = []
        for row in self._top_ranked(_MAX_SCENARIOS_LISTED):
            difference = Estimate(row["difference"], None, row["low"], row["high"])
            value, interval, _ = tables.interval_cells(difference)
            if difference.half_width is None:
                interval = text.MISSING
            figures = ["", ""] if row["rank"] == 1 else [value, interval]
            rows.append([row["scenario"], row["status"], f"{row['n']:,}", *figures])
        header = ["scenario", "status", "replications", "difference", "interval"]
        title = f"The leaders' {self.result._objective}, minus the winner's"
        return TextTable(title, header, rows, labels=2, more=self.result.details["scenarios"] - len(rows))

    def _allocation_table(self) -> TextTable:
        """Tabulate how the replications were divided among the rounds and the winner's estimate."""
        phases = list(_allocation_rows(self.result.details.get("rounds", [])))
        if winner := self.result.winner:
            phases.append(_AllocationRow("the winner, afresh", [1], winner.n, winner.n))
        total = sum(phase.replications for phase in phases)
        rows = [
            [name, _range_text(scenarios), f"{count:,}", f"{replications:,}", f"{replications / total:.0%}"]
            for name, scenarios, count, replications in phases
        ]
        header = ["phase", "scenarios", "each up to", "replications", "share"]
        return TextTable("Where the work went", header, rows)

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return self._winner_presenter.curve_tables(max_rows) if self._winner_presenter else []

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        """Draw the elimination phase and then the winner, or only the winner's estimates that are named."""
        panels = list(self._elimination_panels()) if names is None else []
        if self._winner_presenter:
            for panel in self._winner_presenter.panels(names):
                panels.append(panel._replace(caption=f"The winner's fresh replications. {panel.caption}"))
        return panels

    def _elimination_panels(self) -> Iterator[Panel]:
        """Draw the top-ranked scenarios against the winner, and the number of survivors in each round."""
        result = self.result
        if others := self._top_ranked(_MAX_SCENARIOS_DRAWN + 1)[1:]:
            better = "right" if "maximize" in result.details else "left"
            caption = (
                f"Each minus {result.scenario}. Better is to the {better}. One that left the race early has "
                "a wider interval."
            )
            labels = [row["scenario"] for row in others]
            x_label = f"difference in {label(result._objective, 18)}"
            rows = [{**row, "value": row["difference"]} for row in others]
            draw = partial(draw_intervals, labels, rows, x_label, "scenario", 0.0, max_name_length=36)
            yield Panel("Against the winner", caption, draw, height_for_rows(len(others)))
        rounds = result.details.get("rounds", ())
        if len(rounds) > 1:
            caption = "How many scenarios were given at least so many replications."
            yield Panel("Where the work went", caption, partial(_draw_survivors, rounds))

    def describe_undrawn(self, panels: Sequence[Panel]) -> str | None:
        return self._winner_presenter.describe_undrawn(panels) if self._winner_presenter else None

    def settings(self) -> dict[str, object]:
        details = self.result.details
        first = {"Scenarios": f"{details['scenarios']:,}", "Within": details.get("within_asked")}
        return first | super().settings()

    def failures(self) -> list[Failure]:
        return self.result.failures + (self.result.winner.failures if self.result.winner else [])

    def as_json(self) -> dict[str, object]:
        return super().as_json() | {
            "estimate": vars(self.result.estimate),
            "winner": self._winner_presenter.as_json() if self._winner_presenter else None,
            "table": self.result.table().to_pylist(),
            "failures": [vars(failure) for failure in self.result.failures],
        }


def _allocation_rows(rounds: Sequence[Mapping[str, int]]) -> Iterator[_AllocationRow]:
    """Join the rounds into a few rows of the allocation table. The first round has a row of its own."""
    counts = [0, *(round_["n"] for round_ in rounds)]
    scenarios = [round_["scenarios"] for round_ in rounds]
    rounds_per_row = max(ceil((len(rounds) - 1) / _MAX_LATER_ROWS), 1)
    edges = sorted({0, *range(1, len(rounds), rounds_per_row), len(rounds)})
    for start, stop in pairwise(edges):
        name = f"round {stop:,}" if stop == start + 1 else f"rounds {_range_text([start + 1, stop])}"
        replications = sum(scenarios[k] * (counts[k + 1] - counts[k]) for k in range(start, stop))
        yield _AllocationRow(name, scenarios[start:stop], counts[stop], replications)


def _range_text(numbers: Sequence[int]) -> str:
    """Write the first and the last number as "40 to 12", or as one number if they are equal."""
    return " to ".join(dict.fromkeys(f"{number:,}" for number in (numbers[0], numbers[-1])))


def _draw_survivors(rounds: Sequence[Mapping[str, int]], axes: Axes) -> None:
    """Draw the number of survivors against the replications of each, as steps on logarithmic axes."""
    sizes = [round_["scenarios"] for round_ in rounds]
    edges = [1, *(round_["n"] for round_ in rounds)]
    axes.stairs(sizes, edges, baseline=1, fill=True, color=DATA_COLOUR, alpha=0.75)
    axes.set(xlabel="replications of each", ylabel="scenarios in the race", xlim=(1, edges[-1] * 1.1))
    axes.set_ylim(1, 1.3 * sizes[0])
    set_log_scale(axes, "x")
    set_log_scale(axes, "y")
