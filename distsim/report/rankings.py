"""The inputs of a sensitivity analysis, or the groups to learn, with those that matter most first."""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

from distsim.inputs import curves


class Indices(NamedTuple):
    """Of one output. The lists have the names of its estimates, in the order of the totals."""

    output: str
    groups: list[str]
    first: list[str]
    total: list[str]
    noise: str


def _largest_first(result: Any, names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: inf if result[name].value is None else -result[name].value)


def indices(result: Any) -> Iterator[Indices]:
    outputs = result.details.get("outputs", ())
    for output in outputs:
        lead = f"{output}," if len(outputs) > 1 else ""
        by_name = {f"total[{lead}{group}]": group for group in result.details["groups"]}
        groups = [by_name[name] for name in _largest_first(result, by_name)]
        first, total = ([f"{kind}[{lead}{group}]" for group in groups] for kind in ("first", "total"))
        yield Indices(output, groups, first, total, f"noise[{output}]" if lead else "noise")


def among(result: Any, curve: str) -> list[str]:
    return _largest_first(result, curves.meaning(curve, tuple(result.estimates)))


def tables(result: Any) -> Iterator[tuple[str, list[str]]]:
    """A title, and the names of its estimates."""
    for one in indices(result):
        yield f"Total indices of {one.output}", one.total
        yield f"First-order indices of {one.output}", one.first
        yield f"The noise's share of {one.output}", [one.noise]
    if "evpi" in result.estimates:
        yield "The value of information", ["evpi", *among(result, "evppi")]
        yield "Expected net benefits", among(result, "benefit")
