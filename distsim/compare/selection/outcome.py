"""What a selection tells its user: why it ended, its warnings, its details and a row for each scenario."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distsim.compare.scenarios.parsing import Setting
from distsim.compare.selection import choice as choosing
from distsim.compare.selection import doubts
from distsim.compare.selection.choice import Choice
from distsim.compare.selection.objective import Objective
from distsim.compare.selection.standings import Fate, Standings
from distsim.engine.runner import Conclusion
from distsim.engine.stopping import UNVARIED_BOUND
from distsim.errors import InputError
from distsim.running import describing

_CUT_SHORT = ("failed", "interrupted")


class Question(NamedTuple):
    labels: Sequence[str]
    values: Sequence[Setting]  # of each scenario, with the defaults of what only others set
    objective: Objective
    within: float | None
    inherits_within: bool  # from the stored run, if there is one


class Outcome(NamedTuple):
    reason: str
    warnings: list[str]
    details: dict[str, Any]
    rows: list[dict[str, Any]]


def of(
    question: Question, standings: Standings | None, fresh: Conclusion | None, cut: str | None, ended: str
) -> Outcome:
    """``cut`` is why the work was cut short, if it was. ``ended`` is why an unsettled race ended."""
    choice = choosing.of(standings, question.objective) if standings else None
    if standings is None or choice is None:
        return _without_a_choice(question, standings, cut, ended)
    is_met = question.within is not None and choice.within <= question.within and bool(standings.first_count)
    reason = cut if cut in _CUT_SHORT else _reason(question, is_met, fresh, cut or ended)
    warnings = _warnings(question, standings, choice, is_met, fresh)
    constant = choice.ranking[choice.is_constant[choice.ranking]].tolist()
    details = {
        "best": describing.each(question.values[choice.winner]),
        "scenario": question.labels[choice.winner],
        "within": question.within if is_met else choice.within,
        "within_asked": question.within,
        "first_look": standings.first_count,
        "rounds": [{"scenarios": look.entrants, "n": look.replications} for look in standings.looks],
        "unvaried": [question.labels[k] for k in constant],
    }
    return Outcome(reason, warnings, details, _rows(question, standings, choice))


def _without_a_choice(
    question: Question, standings: Standings | None, cut: str | None, limit: str
) -> Outcome:
    if standings and not cut and standings.field.n.sum() >= UNVARIED_BOUND:
        raise InputError(
            f"{question.objective.name!r} had no value in any scenario, in {standings.n:,} replications "
            "of each. An output that it uses was never defined, or its formula divides by zero. Mend that, "
            "or choose another."
        )
    warning = f"It ended before all {len(question.labels):,} scenarios had been tried, so there is no choice."
    if standings:
        warning = f"{question.objective.name!r} has had no value in any scenario yet, so there is no choice."
    if cut not in _CUT_SHORT:
        warning += " Allow more work."
    return Outcome(cut or limit, [warning], {"within_asked": question.within}, [])


def _reason(question: Question, is_met: bool, fresh: Conclusion | None, limit: str) -> str:
    if question.within is None:
        return fresh.reason if fresh else limit
    if not is_met:
        return limit
    is_imprecise = fresh and "work_needed" in fresh.analysis.details
    return fresh.reason if fresh and is_imprecise else "precision"


def _warnings(
    question: Question, standings: Standings, choice: Choice, is_met: bool, fresh: Conclusion | None
) -> list[str]:
    labels, name = question.labels, question.objective.name
    found = doubts.overtaken(standings, choice, labels, name)
    if fresh:
        found += doubts.contradiction(standings, choice, question.objective, fresh.analysis)
    if question.within is not None and not is_met:
        found.append(doubts.shortfall(standings, choice, labels, question.within, name))
    found += doubts.assumptions(standings, labels, name)
    if fresh and fresh.analysis.n:
        return found + [f"In the winner's estimate: {warning}" for warning in fresh.analysis.warnings]
    return [*found, "It ended before the winner had fresh replications, so there is no estimate of it."]


def _rows(question: Question, standings: Standings, choice: Choice) -> list[dict[str, Any]]:
    field, sign, order = standings.field, question.objective.sign, choice.ranking
    status = np.where(
        choice.is_contender, "contender", np.where(field.fate == Fate.NO_VALUE, "no value", "ruled out")
    )
    status[choice.winner] = "best"
    low, high = (choice.differences.low, choice.differences.high)[::sign]
    columns = {
        "status": status,
        "n": field.n,
        "value": sign * field.value + 0.0,  # which makes 0 of -0
        "stderr": field.stderr,
        "difference": sign * choice.differences.mean + 0.0,
        "low": sign * low + 0.0,
        "high": sign * high + 0.0,
    }
    figures = zip(*(column[order].tolist() for column in columns.values()), strict=True)
    return [
        {"scenario": question.labels[k], "rank": rank, "name": question.objective.name}
        | dict(zip(columns, own, strict=True))
        | {"params": json.dumps(describing.each(question.values[k]))}
        for rank, (k, own) in enumerate(zip(order.tolist(), figures, strict=True), 1)
    ]
