"""This module builds the tables of estimates that presenters print.

An output of a model is either a single number or a curve. A curve has one estimate for each of its entries,
with names such as ``infected[3]``. A number gets a row with its interval, and a curve is summarised in one
line. The tables have a column for the scenario, so that they serve a sweep as well as a single run.
The ``leading`` names are those that the user cares most about, which come first.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.results import text
from distsim.results.text import MISSING, TextTable, rounded, without_rounding_error
from distsim.stats.intervals import Estimate

_MAX_LINE_LENGTH = 76  # A curve's line then fits a terminal beside its name.

Estimates = Mapping[str, Estimate]
# Such a function describes a curve in one line. It takes the entries' estimates, the counts of those that
# were sometimes undefined, and the name of the axis with a space after it (or "").
CurveSummary = Callable[[Estimates, Mapping[str, int], str], str]


class ScenarioRow(NamedTuple):
    """The estimates of one run, or of one scenario of a sweep."""

    label: str
    estimates: Estimates
    defined: Mapping[str, int]  # how many replications had a value, for the estimates that some lacked


def order_outputs(names: Iterable[str], leading: Sequence[str]) -> dict[str, Names]:
    """Return the estimates' names by output. Outputs with a name in ``leading`` come first, in its order."""
    ranks = curves.index_by_name(tuple(leading))
    outputs = curves.entries_by_output(tuple(dict.fromkeys(names)))

    def rank(output: str) -> int:
        return min(ranks.get(name, len(leading)) for name in outputs[output])

    return {output: outputs[output] for output in sorted(outputs, key=rank)}


def _outputs_of(scenarios: Sequence[ScenarioRow], leading: Sequence[str]) -> dict[str, Names]:
    """Return the ordered outputs that any of the scenarios has."""
    return order_outputs((name for scenario in scenarios for name in scenario.estimates), leading)


def interval_header(value_heading: str, confidence: float) -> list[str]:
    """Return the headings of the columns that ``interval_cells`` fills."""
    return [value_heading, f"{text.percent(confidence)} interval", "std. error"]


def interval_cells(estimate: Estimate) -> list[str]:
    """Return the cells for an estimate's value, interval and standard error, all rounded alike."""
    estimate = without_rounding_error(estimate)
    half_width = estimate.half_width
    interval = f"{rounded(estimate.low, half_width)} to {rounded(estimate.high, half_width)}"
    if estimate.low is None and estimate.high is None:
        interval = MISSING
    return [rounded(estimate.value, half_width), interval, rounded(estimate.stderr, half_width)]


def tabulate_numbers(
    title: str, header: list[str], scenarios: Sequence[ScenarioRow], leading: Sequence[str], max_rows: int
) -> TextTable:
    """Tabulate the estimates that are single numbers, by name and then by scenario."""
    numbers = [name for name, entries in _outputs_of(scenarios, leading).items() if len(entries) == 1]
    pairs = [(name, scenario) for name in numbers for scenario in scenarios if name in scenario.estimates]
    shown = pairs[:max_rows]
    header = ["name", "scenario", *header]
    rows = [[name, scenario.label, *interval_cells(scenario.estimates[name])] for name, scenario in shown]
    if any(name in scenario.defined for name, scenario in shown):
        header.append("defined in")
        for row, (name, scenario) in zip(rows, shown, strict=True):
            row.append(f"{scenario.defined[name]:,}" if name in scenario.defined else "all")
    return TextTable(title, header, rows, labels=2, more=len(pairs) - len(rows))


def tabulate_curves(
    title: str,
    summarize: CurveSummary,
    axis_names: Mapping[str, str],
    scenarios: Sequence[ScenarioRow],
    leading: Sequence[str],
    max_rows: int,
) -> TextTable:
    """Tabulate the curves, each in one line. Curves of quantiles are left out, unless in ``leading``."""
    leading_names = set(leading)
    all_rows = []
    for name, entries in _outputs_of(scenarios, leading).items():
        is_wanted = not curves.is_quantile(entries[0]) or not leading_names.isdisjoint(entries)
        if len(entries) > 1 and is_wanted:
            having_curve = [row for row in scenarios if any(entry in row.estimates for entry in entries)]
            all_rows += [(name, entries, scenario) for scenario in having_curve]
    rows = []
    for name, entries, scenario in all_rows[:max_rows]:
        curve = {entry: scenario.estimates[entry] for entry in entries if entry in scenario.estimates}
        output = name.rpartition("_q")[0] if curves.is_quantile(entries[0]) else name
        axis = f"{axis_names.get(output, '')} ".lstrip()
        rows.append([name, scenario.label, summarize(curve, scenario.defined, axis)])
    return TextTable(title, ["name", "scenario", "in brief"], rows, labels=3, more=len(all_rows) - len(rows))


def without_scenario(table: TextTable) -> TextTable:
    """Drop the column for the scenario, which is the second, and which a single run does not need."""
    header, *rows = ([*row[:1], *row[2:]] for row in (table.header, *table.rows))
    return table._replace(header=header, rows=rows, labels=table.labels - 1)


def format_briefly(estimate: Estimate) -> str:
    """Format an estimate as "value ± half-width", or as its value alone if its interval has no width."""
    has_width = without_rounding_error(estimate).half_width
    return text.plus_minus(estimate) if has_width else rounded(estimate.value, None)


def by_label(entries: Estimates) -> dict[str, Estimate]:
    """Return a curve's estimates by their labels: "3" in place of "infected[3]"."""
    return dict(zip(curves.entry_labels(entries), entries.values(), strict=True))


def list_in_one_line(labelled: Estimates) -> str | None:
    """List every entry of a curve, or return None if they do not fit in a line."""
    first_entries = islice(labelled.items(), _MAX_LINE_LENGTH)  # More than these could never fit.
    line = ", ".join(f"{label}: {format_briefly(estimate)}" for label, estimate in first_entries)
    return line if len(line) <= _MAX_LINE_LENGTH else None


def summarize_curve(entries: Estimates, defined: Mapping[str, int], axis: str) -> str:
    """Describe a curve in one line, by all its entries if they fit.

    Otherwise a curve along an axis is described by its ends and its peak or trough. One whose labels have no
    order is described by its least and greatest entries.
    """
    labelled = by_label(entries)
    about_undefined = _describe_undefined([defined[name] for name in entries if name in defined])
    if line := list_in_one_line(labelled):
        return line + about_undefined
    values = {label: estimate.value for label, estimate in labelled.items() if estimate.value is not None}
    if not values:
        return f"{len(entries):,} entries, with no estimate{about_undefined}"
    lowest, highest = min(values, key=values.__getitem__), max(values, key=values.__getitem__)
    if not curves.is_axis(list(labelled)):
        least, greatest = (f"{format_briefly(labelled[label])} at [{label}]" for label in (lowest, highest))
        return f"{len(entries):,} entries, from {least} to {greatest}{about_undefined}"
    first, last = next(iter(values)), next(reversed(values))
    at_ends = values[first], values[last]
    inner_extremes = [label for label in (highest, lowest) if values[label] not in at_ends]
    shown = (first, *inner_extremes[:1], last)
    points = ", ".join(f"{format_briefly(labelled[label])} at {axis}{label}" for label in shown)
    return f"{len(entries):,} points: {points}{about_undefined}"


def _describe_undefined(counts: list[int]) -> str:
    """Say how seldom some entries of a curve had a value, from the number of replications that had each."""
    words = ""
    if any(counts):
        words += f"; some defined only {min(count for count in counts if count):,} times"
    if 0 in counts:
        words += f"; {counts.count(0):,} never defined"
    return words
