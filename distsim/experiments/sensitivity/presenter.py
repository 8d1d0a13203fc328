"""What a sensitivity analysis prints and draws: each output's Sobol indices, in the order of the totals."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from distsim.experiments.shared.uncertain.presenter import (
    MAX_BARS,
    RankingPresenter,
    describe_left_out,
    draw_bars,
)
from distsim.results import text
from distsim.results.drawing import Panel, label, rows_high

_MAX_OUTPUTS_DRAWN = 6
_LEGEND_HEIGHT, _SECOND_BAR_HEIGHT = 0.4, 0.12  # inches


class _IndexNames(NamedTuple):
    """The names of one output's estimates. The lists are in the order of the total indices."""

    output: str
    groups: list[str]
    first: list[str]
    total: list[str]
    noise: str


class SensitivityPresenter(RankingPresenter):
    whole = "the variance"

    def remarks(self) -> list[str]:
        return self.remarks_on_negligible()

    def _indices(self) -> Iterator[_IndexNames]:
        outputs = self.result.details.get("outputs", ())
        for output in outputs:
            prefix = f"{output}," if len(outputs) > 1 else ""
            group_of = {f"total[{prefix}{group}]": group for group in self.result.details["groups"]}
            total = self.largest_first(group_of)
            groups = [group_of[name] for name in total]
            first = [f"first[{prefix}{group}]" for group in groups]
            yield _IndexNames(output, groups, first, total, f"noise[{output}]" if prefix else "noise")

    def rankings(self) -> Iterator[tuple[str, list[str]]]:
        for names in self._indices():
            yield f"Total indices of {names.output}", names.total
            yield f"First-order indices of {names.output}", names.first
            yield f"The noise's share of {names.output}", [names.noise]

    def ranking_panels(self) -> Iterator[Panel]:
        level = text.percent(self.result.confidence)
        varying = (names for names in self._indices() if self.result[names.total[0]].value is not None)
        for names in islice(varying, _MAX_OUTPUTS_DRAWN):
            groups, noise = names.groups[:MAX_BARS], self.result[names.noise]
            caption = (
                f"Shares of the variance of the mean, with {level} intervals. The first-order share is an "
                "input's alone, and the total has its interactions too."
            )
            if noise.value:
                caption += f" Noise is {text.plus_minus(noise)} of the output's own variance."
            series = {"total": self.bars(names.total), "first-order": self.bars(names.first)}
            yield Panel(
                f"What drives {label(names.output, 18)}",
                caption + describe_left_out(names.groups),
                partial(draw_bars, groups, series, "share of the variance"),
                rows_high(len(groups)) + _SECOND_BAR_HEIGHT * len(groups) + _LEGEND_HEIGHT,
                ("first", "total", "noise"),
            )
