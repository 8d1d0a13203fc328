"""This module prints and draws each output's Sobol indices, with the largest total index first."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from distsim.experiments.shared.uncertain.presenter import MAX_BARS, RankingPresenter, draw_bars
from distsim.results import text
from distsim.results.drawing import Panel, height_for_rows, label

_MAX_OUTPUTS_DRAWN = 6  # each takes a panel, and more would make a figure too large to read
_MAX_OUTPUT_LABEL_LENGTH = 18  # characters, so that a panel's title fits its width
_LEGEND_HEIGHT, _SECOND_BAR_HEIGHT = 0.4, 0.12  # inches


class _IndexNames(NamedTuple):
    """The names of one output's estimates. The lists are in the order of the total indices."""

    output: str
    groups: list[str]  # such as rate
    first: list[str]  # such as first[rate], or first[cost,rate] if there are several outputs
    total: list[str]
    noise: str  # the name of the noise's share


class SensitivityPresenter(RankingPresenter):
    """The presenter of a sensitivity analysis, with three tables and a bar chart for each output."""

    whole = "the variance"

    def remarks(self) -> list[str]:
        return self.remarks_on_negligible()

    def _ranked_names(self) -> Iterator[_IndexNames]:
        """Yield the names of each output's estimates, sorted by decreasing total index."""
        outputs = self.result.details.get("outputs", ())
        for output in outputs:
            prefix = f"{output}," if len(outputs) > 1 else ""
            group_of = {f"total[{prefix}{group}]": group for group in self.result.details["groups"]}
            total = self.largest_first(group_of)
            groups = [group_of[name] for name in total]
            first = [f"first[{prefix}{group}]" for group in groups]
            noise = f"noise[{output}]" if prefix else "noise"
            yield _IndexNames(output, groups, first, total, noise)

    def rankings(self) -> Iterator[tuple[str, list[str]]]:
        for names in self._ranked_names():
            yield f"Total indices of {names.output}", names.total
            yield f"First-order indices of {names.output}", names.first
            yield f"The noise's share of {names.output}", [names.noise]

    def ranking_panels(self) -> Iterator[Panel]:
        """Yield a chart of the total and first-order indices for each of the first outputs that have any."""
        level = text.percent(self.result.confidence)
        varying = (names for names in self._ranked_names() if self.result[names.total[0]].value is not None)
        for names in islice(varying, _MAX_OUTPUTS_DRAWN):
            groups = names.groups[:MAX_BARS]
            noise = self.result[names.noise]
            caption = (
                f"Shares of the variance of the mean, with {level} intervals. The first-order share is an "
                "input's alone, and the total has its interactions too."
            )
            if noise.value:
                caption += f" Noise is {text.plus_minus(noise)} of the output's own variance."
            series = {"total": self.bars(names.total), "first-order": self.bars(names.first)}
            yield Panel(
                f"What drives {label(names.output, _MAX_OUTPUT_LABEL_LENGTH)}",
                caption + self.describe_left_out(names.groups),
                partial(draw_bars, groups, series, "share of the variance"),
                height_for_rows(len(groups)) + _SECOND_BAR_HEIGHT * len(groups) + _LEGEND_HEIGHT,
                ("first", "total", "noise"),
            )
