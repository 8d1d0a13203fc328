"""This module prints and draws the result of a sweep.

The differences from the baseline come first, since they are more precise than the scenarios' own estimates.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import cast

from distsim import kinds
from distsim.inputs import checks, curves
from distsim.results import Result, SweepResult, curve_panels, tables, text
from distsim.results.drawing import PALETTE, Panel, draw_intervals, height_for_rows, label
from distsim.results.presenter import MAX_NUMBERS_DRAWN, EstimatesPresenter, NamesToDraw, PlotSelection
from distsim.results.run_presenter import RunPresenter
from distsim.results.text import TextTable
from distsim.stats.intervals import Estimate
from distsim.store.rows import Row

SWEEP = "sweep"
# These limits are judgements, which keep the report's settings and panels readable.
_MAX_SCENARIOS_LISTED = 50
_MAX_PARAMETERS_LISTED = 8  # of each scenario
_MAX_LINES = 200  # in one panel; more would only fill it in


@kinds.presenter(SWEEP)
class SweepPresenter(EstimatesPresenter[SweepResult]):
    """The presenter of a sweep. Its ``runs`` are the results of the scenarios."""

    result_type = SweepResult
    full_tables = "table(), differences() and report()"

    @property
    def runs(self) -> Sequence[Result]:
        return self.result.results

    @property
    def _scenario_presenter(self) -> type[RunPresenter]:
        return cast(type[RunPresenter], kinds.presenter_of(self.runs[0].kind))

    @property
    def _baseline(self) -> str:
        return str(self.result.details["baseline"])

    @property
    def _formulas(self) -> Mapping[str, str]:
        """Return the functions of the differences, by name."""
        return dict(self.result._stored("experiment").get("of_differences", {}))

    def _differences(self) -> dict[str, dict[str, Estimate]]:
        """Return the differences by scenario and name."""
        differences: dict[str, dict[str, Estimate]] = {}
        for row in self.result._rows("differences"):
            estimate = Estimate(row["value"], row["stderr"], row["low"], row["high"])
            differences.setdefault(row["scenario"], {})[row["name"]] = estimate
        return differences

    def estimate_names(self) -> tuple[str, ...]:
        of_differences = (row["name"] for row in self.result._rows("differences"))
        return tuple(dict.fromkeys((*super().estimate_names(), *of_differences)))

    def leading_names(self) -> list[str]:
        """Return the names to show first: the functions of the differences, and then the targets."""
        rows = self.result._rows("differences")
        targets = self.result._row["targets"]
        formulas = self._formulas
        compared = dict.fromkeys(row["name"] for row in rows) if formulas else ()
        if "targets" not in self.result._stored("options"):  # outputs that no scenario changes go last
            changed = {curves.output_of(row["name"]) for row in rows if row["value"]}
            targets = sorted(targets, key=lambda name: curves.output_of(name) not in changed)
        return [*(name for name in compared if formulas.keys() & curves.selecting_names(name)), *targets]

    def summary(self) -> str:
        """State the size of the sweep, and why it ended."""
        counts = [run.n for run in self.runs]
        sizes = " to ".join(dict.fromkeys([f"{min(counts):,}", f"{max(counts):,}"]))
        unit = self._scenario_presenter.unit
        return (
            f"{len(counts):,} scenarios on common random numbers, of {sizes} {unit} each. "
            f"The sweep {text.describe_ending(self.result.reason)}."
        )

    def remarks(self) -> list[str]:
        return self._scenario_presenter.remarks_on(self.runs)

    def tables(self, max_rows: int) -> list[TextTable]:
        """Tabulate the differences in single numbers, then those in curves, and then each scenario."""
        scenarios = [tables.ScenarioRow(name, row, {}) for name, row in self._differences().items()]
        header = tables.interval_header("difference", self.result.confidence)
        names = self.leading_names()
        numbers_title = f"Differences from {self._baseline} (the intervals hold together)"
        curves_title = f"Differences in curves and tables from {self._baseline}"
        axes = self.curve_axes()
        all_tables = [
            tables.tabulate_numbers(numbers_title, header, scenarios, names, max_rows),
            tables.tabulate_curves(curves_title, _summarize_difference, axes, scenarios, names, max_rows),
            *self.estimate_tables(max_rows),
        ]
        return [table for table in all_tables if table.rows]

    def settings(self) -> dict[str, object]:
        """List the scenarios, ahead of the settings that any run has."""
        lines = []
        for scenario in self.result.details.get("scenarios", ()):
            lines.append(scenario["label"])
            if "=" not in scenario["label"]:  # a name does not say what the scenario sets
                parameters = text.format_option(scenario["params"]).splitlines()
                lines[-1] += f": {checks.join_truncated(parameters, _MAX_PARAMETERS_LISTED)}"
        scenarios = checks.join_truncated(lines, _MAX_SCENARIOS_LISTED, "\n") if lines else ""
        return {"Scenarios": scenarios, **super().settings()}

    def as_json(self) -> dict[str, object]:
        pairs = zip(self.runs, self.result.details["scenarios"], strict=True)
        results = [run._presenter().as_json() | scenario for run, scenario in pairs]
        return super().as_json() | {"results": results, "differences": self.result._rows("differences")}

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        chosen = self.choose_plotted(names)
        of_curves = [panel for curve in chosen.curves for panel in self._curve_panels(curve)]
        return [*of_curves, *self._difference_panels(chosen), *self._scenario_panels(chosen.numbers)]

    def _curve_panels(self, curve: str) -> Iterator[Panel]:
        """Draw the curve in each scenario, then its differences, and then its quantiles."""
        runs = [run for run in self.runs if curve in curves.entries_by_curve(tuple(run.estimates))]
        colours = {run._row["scenario"]: k for k, run in enumerate(self.runs)}
        x_label = curve_panels.axis_label(self.runs[0], curve)
        is_few = len(self.runs) <= len(PALETTE)  # so that each scenario has a colour of its own
        omission = f" The first {_MAX_LINES} of {len(runs):,} are drawn." if len(runs) > _MAX_LINES else ""
        lines = []
        for run in runs[:_MAX_LINES]:
            scenario = run._row["scenario"]
            lines.append(curve_panels.read_curve_line(scenario, run._curve_rows(curve), colours[scenario]))
        if lines:
            level = text.percent(self.result.confidence)
            if not is_few:
                caption = f"Each scenario, from dark to light in order.{omission}"
            elif curves.is_axis(curves.first_indices(lines[0].labels)):
                caption = f"Each scenario, with a {level} band for its whole curve."
            else:
                caption = f"Each scenario, with {level} intervals."
            title = f"{label(curve, 22)} in each scenario"
            yield from curve_panels.comparison_panels(lines, title, caption, x_label, curve, is_few)
        differences = []
        for scenario, estimates in list(self._differences().items())[:_MAX_LINES]:
            if entries := curves.entries_by_curve(tuple(estimates)).get(curve):
                rows = [vars(estimates[name]) | {"name": name} for name in entries]
                differences.append(curve_panels.read_curve_line(scenario, rows, colours[scenario]))
        if differences:
            title = f"Differences in {label(curve, 22)}"
            caption = f"Each scenario minus {self._baseline}."
            if is_few:
                caption += " Where the shading is clear of the dashed line, the difference is real."
            caption += omission
            yield from curve_panels.comparison_panels(
                differences, title, caption, x_label, curve, is_few, reference=0.0
            )
        if len(runs) <= curve_panels.MAX_FANS:
            yield from curve_panels.fan_panels(runs, curve)

    def _difference_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Draw the differences in the chosen numbers. If the user named none, others fill the spare room."""
        known = [row for row in self.result._rows("differences") if row["value"] is not None]
        names = list(chosen.numbers)
        if not chosen.is_named:
            names += [row["name"] for row in known if not curves.parse_entry(row["name"])]
        for name in list(dict.fromkeys(names))[: max(MAX_NUMBERS_DRAWN, len(chosen.numbers))]:
            if rows := [row for row in known if row["name"] == name]:
                yield self._difference_panel(name, rows)

    def _difference_panel(self, name: str, rows: Sequence[Row]) -> Panel:
        """Draw each scenario's interval for one difference, or for one function of the differences."""
        draw = partial(draw_intervals, [row["scenario"] for row in rows], rows)
        if formula := self._formulas.get(name):
            title = label(name)
            draw = partial(draw, title, "scenario", None)
            caption = f"From each scenario's differences from {self._baseline}: {formula.replace('`', '')}."
        else:
            title = f"Differences in {label(name, 22)}"
            draw = partial(draw, f"difference in {label(name, 18)}", "scenario", 0.0)
            caption = (
                f"Each scenario minus {self._baseline}. An interval clear of the dashed line shows a real "
                "difference."
            )
        return Panel(title, caption, draw, height_for_rows(len(rows)), (name,))

    def _scenario_panels(self, names: list[str]) -> Iterator[Panel]:
        """Draw the scenarios' own estimates of each of these numbers."""
        caption = (
            "These errors move together, so compare scenarios by their differences, not by whether "
            "these overlap."
        )
        for name in names:
            if runs := [run for run in self.runs if name in run and run[name].value is not None]:
                labels = [run._row["scenario"] for run in runs]
                rows = [vars(run[name]) for run in runs]
                draw = partial(draw_intervals, labels, rows, label(name), "scenario", None)
                title = f"{label(name, 22)} in each scenario"
                yield Panel(title, caption, draw, height_for_rows(len(runs)), (name,))


def _summarize_difference(entries: tables.Estimates, counts: Mapping[str, int], axis: str) -> str:
    """Describe a curve of differences by its largest entry, and by how many entries differ from 0."""
    labelled = tables.by_label(entries)
    if line := tables.list_in_one_line(labelled):
        return line
    largest = max(labelled, key=lambda at: abs(labelled[at].value or 0.0))
    clear = sum((entry.low or 0.0) > 0 or (entry.high or 0.0) < 0 for entry in labelled.values())
    where = f"largest {tables.format_briefly(labelled[largest])} at {axis}{largest}"
    return f"{where}; {clear:,} of {len(entries):,} are clear of 0"
