"""Build the tables of estimates that presenters print: a row for each number, and a line for each curve."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.results.text import MISSING, TextTable, percent, plus_minus, rounded, without_rounding
from distsim.stats.intervals import Estimate

LONGEST_LINE = 76  # characters, so that a curve's line fits a terminal beside its name

Estimates = Mapping[str, Estimate]


class Scenario(NamedTuple):
    """The estimates of one run, or of one scenario of a sweep."""

    label: str
    estimates: Estimates
    defined: Mapping[str, int]  # the replications that had a value, for the estimates that some lacked


# This describes a curve in one line, from its entries, their counts, and the name of its axis.
CurveSummary = Callable[[Estimates, Mapping[str, int], str], str]


def ordered(names: Iterable[str], first: Sequence[str]) -> dict[str, Names]:
    """Return the entries of each output. The outputs that hold any of ``first`` come first."""
    rank = curves.places(tuple(first))
    outputs = curves.outputs(tuple(names)).items()
    return dict(sorted(outputs, key=lambda item: min(rank.get(name, len(first)) for name in item[1])))


def _outputs(scenarios: Sequence[Scenario], first: Sequence[str]) -> dict[str, Names]:
    return ordered(dict.fromkeys(name for scenario in scenarios for name in scenario.estimates), first)


def interval_header(figure: str, confidence: float) -> list[str]:
    """Return the headings of the columns that ``interval_cells`` fills."""
    return [figure, f"{percent(confidence)} interval", "std. error"]


def interval_cells(estimate: Estimate) -> list[str]:
    estimate = without_rounding(estimate)
    width = estimate.half_width
    ends = f"{rounded(estimate.low, width)} to {rounded(estimate.high, width)}"
    if estimate.low is None and estimate.high is None:
        ends = MISSING
    return [rounded(estimate.value, width), ends, rounded(estimate.stderr, width)]


def of_numbers(
    title: str, header: list[str], scenarios: Sequence[Scenario], first: Sequence[str], max_rows: int
) -> TextTable:
    """Tabulate the estimates that are single numbers, by name and then by scenario."""
    numbers = [name for name, entries in _outputs(scenarios, first).items() if len(entries) == 1]
    pairs = [(name, scenario) for name in numbers for scenario in scenarios if name in scenario.estimates]
    shown, header = pairs[:max_rows], ["name", "scenario", *header]
    rows = [[name, scenario.label, *interval_cells(scenario.estimates[name])] for name, scenario in shown]
    if any(name in scenario.defined for name, scenario in shown):
        header.append("defined in")
        for row, (name, scenario) in zip(rows, shown, strict=True):
            row.append(f"{scenario.defined[name]:,}" if name in scenario.defined else "all")
    return TextTable(title, header, rows, labels=2, more=len(pairs) - len(rows))


def of_curves(
    title: str,
    summarize: CurveSummary,
    axes: Mapping[str, str],
    scenarios: Sequence[Scenario],
    first: Sequence[str],
    max_rows: int,
) -> TextTable:
    """Tabulate the curves, with one line for each. Curves of quantiles are left out, unless in ``first``."""
    targets, pairs = curves.places(tuple(first)), list[tuple[str, Names, Scenario]]()
    for name, entries in _outputs(scenarios, first).items():
        is_wanted = not curves.is_quantile(entries[0]) or any(entry in targets for entry in entries)
        if len(entries) > 1 and is_wanted:
            having = [one for one in scenarios if any(entry in one.estimates for entry in entries)]
            pairs += [(name, entries, scenario) for scenario in having]
    rows = []
    for name, entries, (label, estimates, defined) in pairs[:max_rows]:
        curve = {entry: estimates[entry] for entry in entries if entry in estimates}
        rows.append([name, label, summarize(curve, defined, f"{axes.get(name, '')} ".lstrip())])
    return TextTable(title, ["name", "scenario", "in brief"], rows, labels=3, more=len(pairs) - len(rows))


def without_scenario(table: TextTable) -> TextTable:
    """Drop the second column, which a single run does not need."""
    header, *rows = ([*row[:1], *row[2:]] for row in (table.header, *table.rows))
    return table._replace(header=header, rows=rows, labels=table.labels - 1)


def brief(estimate: Estimate) -> str:
    return plus_minus(estimate) if without_rounding(estimate).half_width else rounded(estimate.value, None)


def by_label(entries: Estimates) -> dict[str, Estimate]:
    return dict(zip(curves.labels(entries), entries.values(), strict=True))


def in_one_line(labelled: Estimates) -> str | None:
    """List every entry, or return None if they do not fit in a line."""
    line = ", ".join(f"{label}: {brief(entry)}" for label, entry in islice(labelled.items(), LONGEST_LINE))
    return line if len(line) <= LONGEST_LINE else None


def summarize_curve(entries: Estimates, counts: Mapping[str, int], axis: str) -> str:
    """Describe a curve by its ends and its peak, and a table by its least and greatest entries."""
    labelled = by_label(entries)
    known = {label: entry for label, entry in labelled.items() if entry.value is not None}
    defined = _describe_counts([counts[name] for name in entries if name in counts])
    if line := in_one_line(labelled):
        return line + defined
    if not known:
        return f"{len(entries):,} entries, with no estimate{defined}"
    lowest, highest = (pick(known, key=lambda label: known[label].value or 0.0) for pick in (min, max))
    if not curves.is_axis(list(labelled)):
        ends = f"from {brief(known[lowest])} at [{lowest}] to {brief(known[highest])} at [{highest}]"
        return f"{len(entries):,} entries, {ends}{defined}"
    first, last = next(iter(known)), next(reversed(known))
    at_ends = known[first].value, known[last].value
    turning = [label for label in (highest, lowest) if known[label].value not in at_ends]
    points = ", ".join(f"{brief(known[label])} at {axis}{label}" for label in (first, *turning[:1], last))
    return f"{len(entries):,} points: {points}{defined}"


def _describe_counts(counts: list[int]) -> str:
    """Say how seldom the entries were defined that some replications lacked."""
    words = ""
    if any(counts):
        words += f"; some defined only {min(filter(None, counts)):,} times"
    if 0 in counts:
        words += f"; {counts.count(0):,} never defined"
    return words
