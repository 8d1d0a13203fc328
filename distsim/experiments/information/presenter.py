"""This module prints and draws the value of information: EVPI, each group's EVPPI, and the options."""

from collections.abc import Iterator, Sequence
from functools import partial

from distsim.experiments.shared import table_error
from distsim.experiments.shared.uncertain.presenter import MAX_BARS, RankingPresenter, draw_bars
from distsim.inputs import curves
from distsim.results import Result, text
from distsim.results.drawing import Panel, draw_intervals, height_for_rows


class InformationPresenter(RankingPresenter):
    """The presenter that ranks the groups of inputs by their EVPPI, and the options by their benefit."""

    whole = "evpi"

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        return table_error.remarks(runs[0])

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        if best := self.result.details.get("best"):
            remarks.append(f"With no more information, {best} has the highest estimated benefit.")
        return remarks + self.remarks_on_negligible()

    def _ranked(self, stem: str) -> list[str]:
        """Return the names of the form ``stem[...]``, with the largest estimate first."""
        return self.largest_first(curves.selected_by(stem, tuple(self.result.estimates)))

    def rankings(self) -> Iterator[tuple[str, list[str]]]:
        if "evpi" in self.result:
            yield "The value of information", ["evpi", *self._ranked("evppi")]
            yield "Expected net benefits", self._ranked("benefit")

    def ranking_panels(self) -> Iterator[Panel]:
        """Yield a bar chart of EVPI and the EVPPIs, and then a chart of the options' net benefits."""
        if "evpi" not in self.result:
            return
        level = f"{text.percent(self.result.confidence)} intervals"
        names = ["evpi", *self._ranked("evppi")]
        groups = ["everything (EVPI)", *curves.entry_labels(names[1:MAX_BARS])]
        yield Panel(
            "What it is worth to learn",
            f"The expected gain from learning these inputs before deciding, with {level}."
            + self.describe_left_out(names),
            partial(draw_bars, groups, {"": self.bars(names)}, "expected gain in net benefit"),
            height_for_rows(len(groups)),
            ("evpi", "evppi", *names[:2]),
        )
        options = self._ranked("benefit")[:MAX_BARS]
        benefits = [vars(self.result[name]) for name in options]
        yield Panel(
            "The options",
            f"Each one's expected net benefit with no more information, and {level}.",
            partial(draw_intervals, curves.entry_labels(options), benefits, "net benefit", "option", None),
            height_for_rows(len(options)),
            ("benefit",),
        )
