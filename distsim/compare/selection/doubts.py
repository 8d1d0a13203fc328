"""Warnings of what a choice rests on, and of signs that it is wrong."""

from collections.abc import Sequence
from math import inf

import numpy as np

from distsim.compare.selection.choice import Choice
from distsim.compare.selection.objective import Objective
from distsim.compare.selection.standings import Standings
from distsim.compare.sweep.warnings import listed
from distsim.engine.analysis import Analysis
from distsim.engine.policies import MIN_N
from distsim.stats import Array, comparisons

_FALSE_ALARM = 0.005  # the chance that luck alone contradicts a sound choice


def _named(labels: Sequence[str], scenarios: Array) -> str:
    return listed(labels[k] for k in scenarios.tolist())


def shortfall(standings: Standings, choice: Choice, labels: Sequence[str], asked: float, name: str) -> str:
    amount = f"{choice.within:.3g}" if choice.within < inf else "any amount"
    so_far = f"The choice may fall short of the best by {amount}, not {asked:g}."
    if standings.first_count and standings.margins.max() <= asked:
        return f"{so_far} Scenarios that an earlier limit set aside cannot come back. Start a new selection."
    if standings.is_unsteady.any():
        return (
            f"{so_far} In {_named(labels, standings.survivors[standings.is_unsteady])}, {name!r} is too near "
            "a step or a zero denominator to tell which side it is on, or is too seldom defined. More work "
            "helps only if it is not right on it. Otherwise move the step, or leave that scenario out."
        )
    return f"{so_far} Allow more work, or loosen within."


def assumptions(standings: Standings, labels: Sequence[str], name: str) -> list[str]:
    found, field = [], standings.field
    if (first := standings.first_count or standings.n) < MIN_N:
        found.append(
            f"The scenarios were first compared after only {first} replications each. So the guarantee "
            f"assumes that their differences in {name!r} are roughly normal, with no rare event or long "
            f"tail. If that is in doubt, give min_n={MIN_N}, which takes {MIN_N * len(labels):,} "
            "replications or more."
        )
    if len(blank := np.flatnonzero(np.isnan(field.value))):
        found.append(
            f"{len(blank):,} of the scenarios had no value of {name!r} in {field.n[blank].min():,} "
            f"replications, and are left out of the choice: {_named(labels, blank)}. Their calls failed, or "
            "it was undefined. If it is only seldom defined, raise min_n."
        )
    return found


def _luck(standings: Standings, units: int) -> float:
    """In standard errors, for the luckiest of all the scenarios."""
    return comparisons.critical_value(units, _FALSE_ALARM / len(standings.field.fate))


def _cure(standings: Standings) -> str:
    return (
        "The race may have missed a rare event or a long tail. Run it again with "
        f"min_n={10 * max(standings.first_count or 0, MIN_N):,} or more."
    )


def overtaken(standings: Standings, choice: Choice, labels: Sequence[str], name: str) -> list[str]:
    """If the winner has since fallen well below what a scenario had when it was ruled out."""
    field, out = standings.field, np.flatnonzero(~choice.is_contender)
    worth = (
        field.value[choice.winner]
        + choice.within
        + _luck(standings, standings.units) * field.stderr[choice.winner]
    )
    least = field.value[out] - _luck(standings, standings.first_count or standings.units) * field.stderr[out]
    if not len(better := out[least > worth + comparisons.ROUNDING * abs(worth)]):
        return []
    return [
        f"When {_named(labels, better)} was ruled out, it had a clearly better {name!r} than the winner has "
        f"now. {_cure(standings)}"
    ]


def contradiction(standings: Standings, choice: Choice, objective: Objective, fresh: Analysis) -> list[str]:
    """If the winner now does worse than luck explains, and than the runner-up by more than was vouched for.

    The race's own spread is the measure, since the event that it missed would widen the fresh interval too.
    """
    estimate, field = fresh.estimates.get(objective.name), standings.field
    if estimate is None or estimate.value is None:
        return []
    seen, lead = field.value[choice.winner], -choice.differences.mean[choice.ranking[1]]
    stderr = field.stderr[choice.winner] * (1 + standings.n / fresh.n) ** 0.5
    fall = seen - objective.sign * estimate.value - comparisons.ROUNDING * abs(seen)
    if not (fall > _luck(standings, standings.units) * stderr and fall > lead + choice.within):
        return []
    return [
        f"The fresh replications contradict the choice. They put the winner's {objective.name!r} at "
        f"{estimate.value:.4g}, where the race saw {objective.sign * seen:.4g}, with a lead of {lead:.3g}. "
        f"{_cure(standings)}"
    ]
