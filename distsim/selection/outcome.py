"""What a selection tells its user: why it ended, its warnings, its details and a row for each scenario."""

import json
from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.runner import Conclusion
from distsim.errors import InputError
from distsim.running import describing
from distsim.selection import choice as choosing
from distsim.selection.choice import Choice
from distsim.selection.objective import Objective
from distsim.selection.standings import Fate, Standings
from distsim.studies.scenarios import Setting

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
    question: Question, standings: Standings | None, fresh: Conclusion | None, cut: str | None, limit: str
) -> Outcome:
    """``cut`` is why the work was cut short, if it was. ``limit`` is the one that binds the race."""
    choice = choosing.of(standings, question.objective) if standings else None
    if standings is None or choice is None:
        return _without_a_choice(question, standings, cut, limit)
    is_met = question.within is not None and choice.within <= question.within and bool(standings.first_count)
    reason = _reason(question, standings, is_met, fresh, cut, limit)
    warnings = choosing.doubts(standings, choice, question.labels, question.objective.name)
    if question.within is not None and not is_met:
        warnings.insert(0, _shortfall(question.within, choice.within, reason))
    if fresh and fresh.reading.n:
        against = choosing.contradiction(
            standings, choice, question.objective, fresh.reading, question.within or 0.0
        )
        warnings = [*filter(None, [against]), *warnings]
        warnings += [f"In the winner's estimate: {warning}" for warning in fresh.reading.warnings]
    else:
        warnings.append("It ended before the winner had fresh replications, so there is no estimate of it.")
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
    if standings and not cut:
        raise InputError(
            f"{question.objective.name!r} had no value in any scenario, in {standings.n:,} replications "
            "of each. An output that it uses was never defined, or its formula divides by zero. Mend that, "
            "or choose another."
        )
    said = (
        f"It ended before each of the {len(question.labels):,} scenarios had a value, so there is no choice."
    )
    return Outcome(
        cut or limit,
        [said + " Allow more work." * (cut not in _CUT_SHORT)],
        {"within_asked": question.within},
        [],
    )


def _reason(
    question: Question,
    standings: Standings,
    is_met: bool,
    fresh: Conclusion | None,
    cut: str | None,
    limit: str,
) -> str:
    if cut in _CUT_SHORT:
        return cut
    if question.within is None:
        return fresh.reason if fresh else cut or limit
    if not is_met:
        return (
            "stalled"
            if standings.first_count and standings.margins.max() <= question.within
            else cut or limit
        )
    if fresh and "work_needed" in fresh.reading.details:
        return fresh.reason
    return "precision"


def _shortfall(asked: float, vouched: float, reason: str) -> str:
    amount = f"{vouched:.3g}" if vouched < inf else "any amount"
    so_far = f"The choice may fall short of the best by {amount}, not {asked:g}."
    if reason == "stalled":
        return f"{so_far} Scenarios that an earlier limit set aside cannot come back. Start a new selection."
    return f"{so_far} Allow more work, or loosen within."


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
