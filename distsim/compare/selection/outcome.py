"""This module builds what a selection reports: why it ended, its warnings, its details and its table.

Three of the warnings test the choice after the fact, for signs that a rare event or a long tail misled the
bounds. The tests are distsim's own. The messages call the elimination phase "the race".
"""

import json
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject, Params
from distsim.compare.scenarios.labels import join_labels
from distsim.compare.selection.elimination import FinalChoice, final_choice
from distsim.compare.selection.objective import SelectionObjective
from distsim.compare.selection.penalties import penalty_warnings
from distsim.compare.selection.state import ScenarioStatus, SelectionState
from distsim.engine.analysis import Analysis
from distsim.engine.policies import MIN_N
from distsim.engine.runner import Conclusion
from distsim.engine.stopping import CONSTANT_STALL_LIMIT
from distsim.errors import InputError
from distsim.running import describing
from distsim.stats import Array, comparisons

_ABNORMAL_ENDS = ("failed", "interrupted")
# The probability that chance alone makes a test contradict a sound choice. It is a judgement, which trades
# needless warnings against missed ones.
_FALSE_ALARM_PROBABILITY = 0.005


class SelectionProblem(NamedTuple):
    """The scenarios of a selection, and what the user asked of them."""

    labels: Sequence[str]
    values: Sequence[Params]  # each scenario's values of the swept parameters
    objective: SelectionObjective
    indifference_zone: float | None  # the user's `within`
    inherits_indifference_zone: bool  # whether a resume takes the zone from the stored run

    def name_scenarios(self, scenarios: Array) -> str:
        """Join the labels of these scenarios, for a message."""
        return join_labels(self.labels[k] for k in scenarios.tolist())


class SelectionOutcome(NamedTuple):
    """The parts of a selection's result, apart from the winner's estimates."""

    reason: str  # why it ended
    warnings: list[str]
    details: JsonObject
    rows: list[JsonObject]  # of the table `selections`, in order of rank


def build_outcome(
    problem: SelectionProblem,
    state: SelectionState | None,
    winner_run: Conclusion | None,
    cut_short_by: str | None,
    elimination_reason: str,
) -> SelectionOutcome:
    """Make the final choice, and report it.

    ``winner_run`` is the winner's fresh estimate, if it has one. ``cut_short_by`` is why the driver stopped
    early, if it did. ``elimination_reason`` is reported if the elimination phase ended undecided.
    """
    reason = cut_short_by or elimination_reason
    choice = final_choice(state, problem.objective) if state else None
    if state is None or choice is None:
        warning = _no_choice_warning(problem, state, cut_short_by)
        return SelectionOutcome(reason, [warning], {"within_asked": problem.indifference_zone}, [])
    zone = problem.indifference_zone
    is_zone_met = zone is not None and choice.max_shortfall <= zone and bool(state.first_stage_size)
    if cut_short_by not in _ABNORMAL_ENDS:
        reason = _reason_from_results(zone, is_zone_met, winner_run) or reason
    unvaried = choice.ranking[choice.is_constant[choice.ranking]].tolist()
    details = {
        "best": describing.describe_values(problem.values[choice.winner]),
        "scenario": problem.labels[choice.winner],
        "within": zone if is_zone_met else choice.max_shortfall,
        "within_asked": zone,
        "first_look": state.first_stage_size,
        "rounds": [{"scenarios": past.scenario_count, "n": past.replications} for past in state.rounds],
        "unvaried": [problem.labels[k] for k in unvaried],
    }
    # The signs that the choice is wrong come first.
    warnings = _wrong_elimination_warnings(problem, state, choice) + _late_jump_warnings(problem, state)
    if winner_run:
        warnings += _contradiction_warnings(problem.objective, state, choice, winner_run.analysis)
    warnings += penalty_warnings(problem.objective, state, winner_run.analysis if winner_run else None, zone)
    if zone is not None and not is_zone_met:
        warnings.append(_shortfall_warning(problem, state, choice, zone))
    warnings += _assumption_warnings(problem, state)
    if len(unvaried) == len(problem.labels) - 1 and not choice.differences.mean.any():
        warnings.append(
            f"All the scenarios had the same {problem.objective.name!r} in {state.n:,} replications, so the "
            "choice is arbitrary. Check that the model uses the parameters. If they differ only in a rare "
            "event, raise min_n."
        )
    if winner_run and winner_run.analysis.n:
        warnings += [f"In the winner's estimate: {warning}" for warning in winner_run.analysis.warnings]
    else:
        warnings.append("It ended before the winner had fresh replications, so there is no estimate of it.")
    return SelectionOutcome(reason, warnings, details, _table_rows(problem, state, choice))


def _reason_from_results(zone: float | None, is_zone_met: bool, winner_run: Conclusion | None) -> str | None:
    """Return "precision" if all that was asked for is met, or else why the winner's estimate stopped.

    Return None if neither applies, as when the elimination phase fell short of the indifference ``zone``.
    """
    # The winner's estimate has this detail if it fell short of `atol` or `rtol`.
    misses_tolerance = winner_run is not None and "work_needed" in winner_run.analysis.details
    if is_zone_met and not misses_tolerance:
        return "precision"
    if winner_run and (is_zone_met or zone is None):
        return winner_run.reason
    return None


def _table_rows(problem: SelectionProblem, state: SelectionState, choice: FinalChoice) -> list[JsonObject]:
    """Return a row for each scenario, in order of rank, with the objective back in the user's sign."""
    estimates, sign = state.estimates, problem.objective.sign
    status = np.where(estimates.status == ScenarioStatus.NO_VALUE, "no value", "ruled out")
    status = np.where(choice.is_contender, "contender", status)
    status[choice.winner] = "best"
    difference, low, high = choice.differences
    if sign < 0:
        low, high = high, low
    columns = {
        "status": status,
        "n": estimates.n,
        "value": sign * estimates.value + 0.0,  # adding 0 turns -0 into 0
        "stderr": estimates.stderr,
        "difference": sign * difference + 0.0,
        "low": sign * low + 0.0,
        "high": sign * high + 0.0,
    }
    cells_by_scenario = list(zip(*(column.tolist() for column in columns.values()), strict=True))
    return [
        {"scenario": problem.labels[k], "rank": rank, "name": problem.objective.name}
        | dict(zip(columns, cells_by_scenario[k], strict=True))
        | {"params": json.dumps(describing.describe_values(problem.values[k]))}
        for rank, k in enumerate(choice.ranking.tolist(), 1)
    ]


def _no_choice_warning(problem: SelectionProblem, state: SelectionState | None, cut_short: str | None) -> str:
    """Say why nothing was selected. Raise InputError if the objective seems never to have a value."""
    name = problem.objective.name
    if state is None:
        count = len(problem.labels)
        warning = f"It ended before all {count:,} scenarios had been tried, so there is no choice."
    elif not cut_short and state.estimates.n.sum() >= CONSTANT_STALL_LIMIT:
        raise InputError(
            f"{name!r} had no value in any scenario, in {state.n:,} replications of each. An output that it "
            "uses was never defined, or its formula divides by zero. Mend that, or choose another."
        )
    else:
        warning = f"{name!r} has had no value in any scenario yet, so there is no choice."
    return warning if cut_short in _ABNORMAL_ENDS else warning + " Allow more work."


def _shortfall_warning(
    problem: SelectionProblem, state: SelectionState, choice: FinalChoice, zone: float
) -> str:
    """Say that the guarantee is weaker than the indifference ``zone``, and what may help."""
    amount = f"{choice.max_shortfall:.3g}" if choice.max_shortfall < inf else "any amount"
    opening = f"The choice may fall short of the best by {amount}, not {zone:g}."
    if state.first_stage_size and state.upper_bounds.max() <= zone:
        return f"{opening} Scenarios that an earlier limit set aside cannot come back. Start a new selection."
    if state.is_nonlinear.any():
        nonlinear = problem.name_scenarios(state.survivors[state.is_nonlinear])
        return (
            f"{opening} In {nonlinear}, {problem.objective.name!r} is too near "
            "a step or a zero denominator to tell which side it is on, or is too seldom defined. More work "
            "helps only if it is not right on it. Otherwise move the step, or leave that scenario out."
        )
    return f"{opening} Allow more work, or loosen within."


def _assumption_warnings(problem: SelectionProblem, state: SelectionState) -> list[str]:
    """Warn if the first stage was too small to rely on normality, or if some scenarios had no value."""
    name = problem.objective.name
    warnings = []
    first_stage_size = state.first_stage_size or state.n
    if first_stage_size < MIN_N:
        warnings.append(
            f"The scenarios were first compared after only {first_stage_size} replications each. So the "
            f"guarantee assumes that their differences in {name!r} are roughly normal, with no rare event or "
            f"long tail. If that is in doubt, give min_n={MIN_N}, which takes more than "
            f"{MIN_N * len(problem.labels):,} replications."
        )
    undefined = np.flatnonzero(np.isnan(state.estimates.value))
    if len(undefined):
        warnings.append(
            f"{len(undefined):,} of the scenarios had no value of {name!r} in "
            f"{state.estimates.n[undefined].min():,} replications, and are left out of the choice: "
            f"{problem.name_scenarios(undefined)}. Their calls failed, or it was undefined. If it is only "
            "seldom defined, raise min_n."
        )
    return warnings


def _alarm_critical_value(state: SelectionState, batch_count: int) -> float:
    """Return the number of standard errors that chance may explain, with Bonferroni's correction."""
    return comparisons.critical_value(batch_count, _FALSE_ALARM_PROBABILITY / len(state.estimates.status))


def _rerun_advice(state: SelectionState) -> str:
    """Return the end of a warning that the choice seems wrong, which suggests a larger first stage."""
    return (
        "The race may have missed a rare event or a long tail. Run it again with "
        f"min_n={10 * max(state.first_stage_size or 0, MIN_N):,} or more."
    )


def _wrong_elimination_warnings(
    problem: SelectionProblem, state: SelectionState, choice: FinalChoice
) -> list[str]:
    """Warn if the winner has since fallen clearly below what some scenario had when it was eliminated."""
    value, stderr = state.estimates.value, state.estimates.stderr
    winner_noise = _alarm_critical_value(state, state.batch_count) * stderr[choice.winner]
    best_at_most = value[choice.winner] + choice.max_shortfall + winner_noise
    eliminated = np.flatnonzero(~choice.is_contender)
    early_critical_value = _alarm_critical_value(state, state.first_stage_size or state.batch_count)
    at_least = value[eliminated] - early_critical_value * stderr[eliminated]
    better = eliminated[at_least > best_at_most + comparisons.RELATIVE_ROUNDING * abs(best_at_most)]
    if not len(better):
        return []
    return [
        f"When {problem.name_scenarios(better)} was ruled out, it had a clearly better "
        f"{problem.objective.name!r} than the winner has now. {_rerun_advice(state)}"
    ]


def _late_jump_warnings(problem: SelectionProblem, state: SelectionState) -> list[str]:
    """Warn if a rare event has shown since a small first stage eliminated scenarios with no regard to it."""
    if not state.rare_events.largest_jump:
        return []
    status = state.estimates.status
    too_early = [
        group.scenarios
        for group in state.removed
        if group.history.n < MIN_N
        and not group.rare_events.largest_jump
        and status[group.scenarios[0]] == ScenarioStatus.ELIMINATED
    ]
    if not too_early:
        return []
    return [
        f"The guarantee may not hold: {problem.objective.name!r} has a rare event or a long tail, which was "
        f"recognised only after the race had ruled out {problem.name_scenarios(np.concatenate(too_early))}. "
        f"The best may be among those. Run it again with min_n={MIN_N} or more."
    ]


def _contradiction_warnings(
    objective: SelectionObjective, state: SelectionState, choice: FinalChoice, fresh: Analysis
) -> list[str]:
    """Warn if the winner's fresh estimate is much worse than its estimate in the elimination phase.

    The drop must exceed what chance explains, and also the winner's lead plus the guaranteed shortfall.
    Chance is measured by the elimination phase's variance. A rare event that this phase missed would inflate
    the fresh variance, and so hide the drop that it caused.
    """
    estimate = fresh.estimates.get(objective.name)
    if estimate is None or estimate.value is None:
        return []
    earlier_value = state.estimates.value[choice.winner]
    lead = -choice.differences.mean[choice.ranking[1]]  # over the second in rank
    rounding = comparisons.RELATIVE_ROUNDING * abs(earlier_value)
    drop = earlier_value - objective.sign * estimate.value - rounding
    drop_stderr = state.estimates.stderr[choice.winner] * (1 + state.n / fresh.n) ** 0.5
    is_significant = drop > _alarm_critical_value(state, state.batch_count) * drop_stderr
    if not (is_significant and drop > lead + choice.max_shortfall):
        return []
    return [
        f"The fresh replications contradict the choice. They put the winner's {objective.name!r} at "
        f"{estimate.value:.4g}, where the race saw {objective.sign * earlier_value:.4g}, with a lead of "
        f"{lead:.3g}. {_rerun_advice(state)}"
    ]
