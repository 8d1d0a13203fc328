"""Results as plain text, with each figure rounded to the digits that its interval supports."""

from math import floor, log10
from statistics import NormalDist
from typing import Any, NamedTuple

from distsim.inputs import checks, curves
from distsim.stats.intervals import Estimate

MISSING = "-"
_NOTABLE = 1 / 3  # of the half-width: an independent error of this size would add 5% to it
_ROUNDING = 1e-13  # of a value: a few hundred times a float's precision
_HARMLESS = "\u00a0\u200c\u200d\u202f\u3000"  # spaces and joiners, which many scripts need
RANKED = ("sensitivity", "value_of_information")  # kinds whose tables rank the inputs, and are no curves
_MOST_NAMED = 8
_UNITS = {
    "nested": "outer points",
    "steady_state": "observations",
    "analysis": "observations",
    "replications": "replications",
    "derivative": "differences",
    "limit": "terms",
    "multilevel": "calls",
    "sensitivity": "calls",
    "value_of_information": "calls",
}
_REASONS = {
    "n": "reached its count",
    "budget": "spent its budget",
    "seconds": "reached its time limit",
    "precision": "reached the precision asked for",
    "stalled": "stalled short of the precision asked for",
    "interrupted": "was interrupted",
    "failed": "failed",
}


class Grid(NamedTuple):
    """A table of text. The first ``labels`` columns are words, and the rest figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    more: int = 0  # rows that are left out

    def first(self, count: int) -> "Grid":
        return self._replace(rows=self.rows[:count], more=self.more + len(self.rows[count:]))


def safe(text: object, keep: str = "") -> str:
    """Users' text, with nothing in it that a terminal would act on."""
    return "".join(
        c if c.isprintable() or c in keep or c in _HARMLESS else c.encode("unicode_escape").decode()
        for c in str(text)
    )


def rounded(value: float | None, half_width: float | None) -> str:
    """To the second significant digit of the half-width."""
    if value is None:
        return MISSING
    if not half_width:
        return f"{value:.6g}"
    place = floor(log10(float(f"{half_width:.1e}"))) - 1
    size = floor(log10(max(abs(value), half_width)))
    if -7 <= place <= 6 or (-10 <= place < 0 and size > -4):
        return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"
    return f"{value:.{min(max(size - place, 0), 15)}e}"


def without_rounding(estimate: Estimate) -> Estimate:
    """A fixed difference between noisy sums varies in its last bits."""
    if estimate.value and estimate.half_width and estimate.half_width < _ROUNDING * abs(estimate.value):
        return Estimate(estimate.value, 0.0, estimate.value, estimate.value)
    return estimate


def plus_minus(estimate: Estimate) -> str:
    width = without_rounding(estimate).half_width
    return rounded(estimate.value, width) + ("" if width is None else f" ± {rounded(width, width)}")


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return MISSING
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{figure(seconds / size, 2)} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"


def unit(kind: str) -> str:
    return _UNITS.get(kind, "iterations")


def ending(reason: str) -> str:
    return _REASONS[reason]


def summary(result: Any) -> str:
    """One sentence on what was done."""
    ended = ending(result.reason)
    if result.kind == "sweep":
        counts = [f"{pick(one.n for one in result.results):,}" for pick in (min, max)]
        each = f"{' to '.join(dict.fromkeys(counts))} {unit(result.results[0].kind)}"
        return (
            f"{len(result.results):,} scenarios on common random numbers, of {each} each. The sweep {ended}."
        )
    if result.kind == "study":
        count, repeats = len(result.details["experiments"]), result._stored("experiment")["repeats"]
        done = f"A study of {count} experiment{'s' * (count > 1)}, with {repeats:,} runs at each level."
        return done if result.reason == "n" else f"{done} It {ended}."
    cut = f", with a warm-up of {figure(warmup)} cut" if (warmup := result.details.get("warmup")) else ""
    if result.kind == "analysis":
        return f"{result.n:,} observations of a saved series{cut}."
    failed = result.details.get("failed", 0)
    cost = "" if result.cost == result.n + failed else f" at a cost of {figure(result.cost, 4)}"
    skipped = f" ({failed:,} more failed)" if failed else ""
    return f"{result.n:,} {unit(result.kind)}{skipped}{cost}{cut}. The run {ended}."


def remarks(result: Any) -> list[str]:
    """Worth knowing, but no fault of the run."""
    runs = runs_of(result)
    return _of_gain(runs) + _of_draws(runs[0], result.confidence) + _of_shares(result) if runs else []


def _of_shares(result: Any) -> list[str]:
    said = []
    if result.kind == "value_of_information" and (best := result.details.get("best")):
        said.append(f"With no more information, {best} has the highest estimated benefit.")
    if result.kind in RANKED and (small := result.details.get("negligible")):
        whole = "the variance" if result.kind == "sensitivity" else "evpi"
        said.append(f"Under rtol times {whole}, and so not waited for: {checks.joined(small, _MOST_NAMED)}.")
    return said


def _of_gain(runs: list[Any]) -> list[str]:
    if not (ratios := [ratio for run in runs if (ratio := run.details.get("variance_ratio"))]):
        return []
    gains = " to ".join(dict.fromkeys(figure(float(f"{pick(ratios):.2g}"), 2) for pick in (min, max)))
    name = next(name for run in runs for name in run.targets if name in run.details["variance_ratios"])
    how = "Sobol points" if runs[0]._stored("experiment")["sampling"] == "sobol" else "mirrored pairs"
    return [f"Independent replications would have {gains} times the variance of these {how}, for {name}."]


def _of_draws(run: Any, confidence: float) -> list[str]:
    """The error that comes of having only so many."""
    if not (draws := run._stored("figures").get("draws")):
        return []
    reach = NormalDist().inv_cdf((1 + confidence) / 2)
    sizes = {name: reach * stderr for name, stderr in draws["stderr"].items() if stderr}
    if not (notable := [name for name in sizes if sizes[name] > _NOTABLE * (run[name].half_width or 0.0)]):
        return []
    name = max(notable, key=sizes.__getitem__) if curves.entry(notable[0]) else notable[0]
    is_fewer = round(draws["effective"]) < draws["rows"]
    worth = f", worth about {draws['effective']:,.0f} independent ones," if is_fewer else ""
    size = f"{'at most' if draws['is_bound'] else 'about'} ± {rounded(sizes[name], sizes[name])}"
    return [
        f"The intervals take the {draws['rows']:,} draws{worth} as the distribution itself. If they are a "
        f"sample from it, {name} has a further error of {size}, which only more draws can reduce."
    ]


def aligned(grid: Grid) -> str:
    lines = [[safe(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            c.ljust(w) if j < grid.labels else c.rjust(w)
            for j, (c, w) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def percent(result: Any) -> str:
    """Its confidence."""
    return f"{100 * result.confidence:g}%"


def runs_of(result: Any) -> list[Any]:
    """A sweep's scenarios, or else the result itself."""
    return list(getattr(result, "results", [result]))
