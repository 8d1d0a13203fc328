"""``select``, and the checks of its input."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Never

from distsim.compare.scenarios import family
from distsim.compare.scenarios.family import Family
from distsim.compare.selection import objective as objectives
from distsim.compare.selection.entrants import Entrants
from distsim.compare.selection.outcome import Question
from distsim.compare.selection.plan import SelectionPlan
from distsim.compare.selection.presenter import SELECTION
from distsim.engine.rule import Tolerance
from distsim.engine.runner import Context
from distsim.errors import InputError, ModelError
from distsim.experiments.replications.experiment import Replications
from distsim.inputs import checks
from distsim.results import SelectionResult
from distsim.running import about, options, run, session
from distsim.running.options import Options
from distsim.running.plan import Plan
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import intervals


def select(
    experiment: Replications | Callable[..., object],
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None = None,
    *,
    scenarios: Any = None,
    maximize: str | None = None,
    minimize: str | None = None,
    within: float | None = None,
    n: float | None = None,
    budget: float | None = None,
    seconds: float | None = None,
    atol: Tolerance = None,
    rtol: Tolerance = None,
    confidence: float = 0.95,
    targets: str | Sequence[str] | None = None,
    joint: bool | None = None,
    min_n: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    name: str | None = None,
    keep: bool = False,
    resume: str | bool | None = None,
    on_error: Literal["raise", "skip"] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    resources: Mapping[str, float | str] | None = None,
    pip: Sequence[str] | None = None,
    on_interrupt: Literal["return", "raise"] = "return",
    **unknown: Never,
) -> SelectionResult:
    """Find the scenario with the best mean, by sequential elimination on common random numbers.

    Parameters
    ----------
    experiment : Replications or callable
        The model whose scenarios are compared.
    grid : dict or list of dict, optional
        The values of each parameter, of which every combination is a scenario; or a list of scenarios.
    scenarios : dict, data frame or path, optional
        In place of ``grid``: the parameters of each scenario by its name, such as ``{"base": {}, "more beds":
        {"beds": 2}}``, or a table with a row for each, named by its column ``scenario``. What a scenario
        leaves out keeps its default.
    maximize, minimize : str
        The output or derived value that decides. Give one of the two.
    within : float, optional
        With the stated ``confidence``, the choice falls short of the best by no more than this. Without it,
        the work goes on to a limit, and the result says what it can vouch for.
    n, budget, seconds, atol, rtol, confidence, targets, joint, min_n
        As in ``run``, but ``n`` and ``budget`` count the replications of all scenarios, and ``min_n`` is how
        many each gets before any is dropped. The tolerances and targets, and ``keep``, are for the winner's
        estimate, which comes from fresh replications.
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, progress
        How the work is run, as in ``run``.
    out, name, keep, resume
        How it is stored, as in ``run``.

    Returns
    -------
    SelectionResult
        The choice, its guarantee, and an unbiased estimate of its mean.

    Examples
    --------
    >>> import distsim
    >>> def profit(rng, stock):
    ...     return 3 * min(rng.poisson(10), stock) - stock
    >>> distsim.select(profit, {"stock": range(5, 20)}, maximize="value", within=0.05, seed=1).best
    {'stock': 11}
    """
    chosen = options.of_call(select, locals())
    result = select_with(
        experiment,
        chosen,
        grid=grid,
        scenarios=scenarios,
        maximize=maximize,
        minimize=minimize,
        within=within,
    )
    return session.announced(result, chosen)


def select_with(
    given: Any,
    chosen: Options,
    *,
    grid: Any = None,
    scenarios: Any = None,
    maximize: Any = None,
    minimize: Any = None,
    within: Any = None,
) -> SelectionResult:
    experiment, rule = _replications(given), chosen.rule
    objective = objectives.parse(maximize, minimize, experiment)
    within = None if within is None else _checked_within(within)
    with session.collection_paused():
        listed = family.of(experiment, grid, scenarios)
        _check_scenarios(experiment, listed)
        entrants = Entrants(experiment, listed.settings, objective, rule.named)
    one = about.about(experiment, entrants.first)
    whole = family.about_all(SELECTION, one, listed.settings, {objective.goal: objective.name})
    question = Question(listed.labels, listed.values, objective, within, within is None and not rule.limited)
    if rule.seconds:
        intervals.student(1, rule.confidence)  # SciPy's import would pass for a slow first round
    plans: list[SelectionPlan] = []

    def make_plan(context: Context) -> Plan:
        plans.append(SelectionPlan(whole, one, question, entrants, context, listed.notes))
        return plans[0]

    try:
        result: SelectionResult = session.execute(
            replace(chosen, has_own_end=within is not None), whole, make_plan
        )
    except ModelError as error:
        if error.index is not None and (failed := plans[0].failed_scenario()) is not None:
            error._scenario = listed.settings[failed]
        raise
    if result.scenario is None:
        return result
    return replace(result, best=dict(listed.values[listed.labels.index(result.scenario)]))


def _replications(given: Any) -> Replications:
    experiment = run.as_experiment(given)
    if not isinstance(experiment, Replications):
        raise InputError(
            f"select pairs the scenarios' replications, and {type(experiment).__name__} has none. "
            "Write one replication as a function of `rng`, or compare the scenarios with sweep."
        )
    if experiment._scheme.error_units is ErrorUnits.RANDOMIZATIONS:
        raise InputError(
            f'select does not take sampling="{experiment.sampling}": 16 sets are too few for bounds that '
            'must hold at every look. Leave it out, or give "antithetic"; then run the winner on '
            f"{experiment._scheme.description}."
        )
    if experiment.seeds is not None:
        raise InputError(
            "select cannot know how many seeds it needs, and keeps fresh ones for the winner. Leave seeds "
            "out; its own seed repeats the selection."
        )
    return experiment


def _checked_within(within: Any) -> float:
    if checks.number("within", within) <= 0:
        raise InputError(
            f"within must be above 0, not {within!r}: no amount of work could tell the best from one that is "
            "nearly as good. Give the smallest difference that matters, or give only a budget."
        )
    return float(within)


def _check_scenarios(experiment: Replications, listed: Family) -> None:
    """One of each set of names and types, since there may be very many."""
    if len(listed.settings) < 2:
        raise InputError(
            "select needs two or more scenarios to choose from, and has one. To estimate it, use run."
        )
    kinds = {
        (*setting, *map(type, setting.values())): k
        for k, setting in reversed(list(enumerate(listed.settings)))
    }
    firsts = sorted(kinds.values())
    family.procedures(experiment, [listed.settings[k] for k in firsts], [listed.labels[k] for k in firsts])
