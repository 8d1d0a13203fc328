"""A selection in words and tables: the choice, the leaders against the winner, and where the work went."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf
from typing import Any

from distsim.inputs import checks
from distsim.report import text
from distsim.report.text import MISSING, Grid, rounded
from distsim.stats.intervals import Estimate

_MOST_PHASES = 6  # rows of the table of work
_MOST_NAMED = 4


def objective(result: Any) -> str:
    return str(result.details.get("maximize") or result.details["minimize"])


def summary(result: Any) -> str:
    done = f"{result.n:,} replications of {result.details['scenarios']:,} scenarios"
    ended = f"The selection {text.ending(result.reason)}."
    if result.scenario is None:
        return f"There is no choice yet among the {result.details['scenarios']:,} scenarios. {ended}"
    extreme = f"the {'highest' if 'maximize' in result.details else 'lowest'} {objective(result)}"
    sure = f"With {text.percent(result)} confidence, it"
    if result.within == inf:
        claim = f"It seems to have {extreme}, but nothing can be vouched for."
    elif result.within:
        claim = f"{sure} is within {text.figure(result.within)} of {extreme}."
    else:
        claim = f"{sure} has {extreme}."
    return f"The choice is {result.scenario}. {claim} That took {done}. {ended}"


def remarks(result: Any) -> list[str]:
    """A difference with no spread may be exact, or may hide an event that has not happened."""
    if not (unvaried := result.details.get("unvaried")):
        return []
    count = min(
        row["n"] for row in result._rows("selections") if row["scenario"] in set(unvaried[:_MOST_NAMED])
    )
    return [
        f"The winner's difference from {checks.joined(unvaried, _MOST_NAMED, '; ')} never varied in "
        f"{count:,} replications or more. If a rare event could change it, raise min_n."
    ]


def leaders(result: Any, most: int) -> list[Any]:
    """The rows of the table that can be compared with the winner, up to the first that cannot."""
    rows = result._rows("selections")[:most] if result.scenario else []
    return rows[: next((k for k, row in enumerate(rows) if row["difference"] is None), most)]


def against_the_winner(result: Any, most: int) -> Grid:
    def cells(row: Any) -> list[str]:
        gap = text.without_rounding(Estimate(row["difference"], None, row["low"], row["high"]))
        ends = f"{rounded(gap.low, gap.half_width)} to {rounded(gap.high, gap.half_width)}"
        figures = [rounded(gap.value, gap.half_width), MISSING if gap.half_width is None else ends]
        return [row["scenario"], row["status"], f"{row['n']:,}", *(["", ""] if row["rank"] == 1 else figures)]

    rows = list(map(cells, leaders(result, most)))
    header = ["scenario", "status", "replications", "difference", "interval"]
    title = f"The leaders' {objective(result)}, minus the winner's"
    return Grid(title, header, rows, 2, result.details["scenarios"] - len(rows))


def work(result: Any) -> Grid:
    """Rounds are joined into phases, with the first alone."""
    rounds = result.details.get("rounds", [])
    counts = [0, *(one["n"] for one in rounds)]
    spent = [one["scenarios"] * (one["n"] - before) for one, before in zip(rounds, counts, strict=False)]
    each = max(-(-(len(rounds) - 1) // (_MOST_PHASES - 2)), 1)
    edges = sorted({0, *range(1, len(rounds), each), len(rounds)})
    phases = [
        (
            "round" + "s" * (b > a + 1) + f" {_span([a + 1, b])}",
            [one["scenarios"] for one in rounds[a:b]],
            counts[b],
            sum(spent[a:b]),
        )
        for a, b in pairwise(edges)
    ]
    if result.winner:
        phases.append(("the winner, afresh", [1], result.winner.n, result.winner.n))
    total = sum(phase[-1] for phase in phases)
    rows = [
        [name, _span(field), f"{count:,}", f"{own:,}", f"{own / total:.0%}"]
        for name, field, count, own in phases
    ]
    return Grid("Where the work went", ["phase", "scenarios", "each up to", "replications", "share"], rows)


def _span(numbers: Sequence[int]) -> str:
    return " to ".join(dict.fromkeys(f"{number:,}" for number in (numbers[0], numbers[-1])))
