"""This module has the public function ``select``, which checks its input and runs a ``SelectionPlan``."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, Never

from distsim._types import Params
from distsim.compare.scenarios.scenario_set import bind_scenarios, comparison_metadata, read_scenarios
from distsim.compare.selection.objective import parse_objective
from distsim.compare.selection.outcome import SelectionProblem
from distsim.compare.selection.plan import SelectionPlan
from distsim.compare.selection.presenter import SELECTION
from distsim.compare.selection.samplers import ScenarioSamplers
from distsim.engine.rule import Tolerance
from distsim.engine.runner import RunContext
from distsim.errors import InputError, ModelError
from distsim.experiments.replications.experiment import Replications
from distsim.inputs import checks
from distsim.results import SelectionResult
from distsim.running import run, session
from distsim.running.metadata import experiment_metadata
from distsim.running.options import RunOptions, parse_call
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import intervals


def select(
    experiment: Replications | Callable[..., object],
    grid: Mapping[str, Iterable[object]] | Sequence[Params] | None = None,
    *,
    scenarios: object = None,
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
    workdir: Literal["shared", "private"] | None = None,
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
        the work goes on to a limit, and the result reports the guarantee that it reached.
    n, budget, seconds, atol, rtol, confidence, targets, joint, min_n
        As in ``run``, but ``n`` and ``budget`` count the replications of all scenarios, and ``min_n`` is how
        many each gets before any is removed. The tolerances and targets, and ``keep``, are for the winner's
        estimate, which comes from fresh replications.
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, workdir, progress
        How the work is run, as in ``run``.
    out, name, keep, resume
        How it is stored, as in ``run``. A resume may add or drop scenarios, and repeats no stored call.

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
    options = parse_call(select, locals())
    result = select_with_options(experiment, options, grid, scenarios, maximize, minimize, within)
    session.report_interruption(result, options)
    return result


def select_with_options(
    experiment: object,
    options: RunOptions,
    grid: object = None,
    scenarios: object = None,
    maximize: object = None,
    minimize: object = None,
    within: object = None,
) -> SelectionResult:
    """Run a selection whose shared options are already parsed. The command line enters here."""
    experiment = _checked_experiment(experiment)
    rule = options.rule
    objective = parse_objective(maximize, minimize, experiment)
    zone = _checked_indifference_zone(within)
    with session.garbage_collection_paused():
        scenario_set = read_scenarios(experiment, grid, scenarios)
        _check_scenarios(experiment, scenario_set.overrides, scenario_set.labels)
        samplers = ScenarioSamplers(experiment, scenario_set.overrides, objective, rule.named_estimates)
    shared = experiment_metadata(experiment, samplers.first)
    metadata = comparison_metadata(
        SELECTION, shared, samplers.first, scenario_set, {objective.goal: objective.name}
    )
    inherits_zone = zone is None and not rule.has_limit
    problem = SelectionProblem(scenario_set.labels, scenario_set.values, objective, zone, inherits_zone)
    if rule.seconds:  # import SciPy now, or its time would be counted against the pace of the first round
        intervals.student_quantile(1, rule.confidence)
    plan: SelectionPlan | None = None

    def make_plan(context: RunContext) -> SelectionPlan:
        nonlocal plan
        plan = SelectionPlan(metadata, shared, problem, samplers, context, scenario_set.notes)
        return plan

    options = replace(options, has_other_stopping_rule=zone is not None)
    try:
        result: SelectionResult = session.execute(options, metadata, make_plan)
    except ModelError as error:
        failed = plan.failed_scenario() if plan and error.index is not None else None
        if failed is not None:
            error._scenario = dict(scenario_set.overrides[failed])
        raise
    if result.scenario is None:
        return result
    # The stored parameters have passed through JSON. The caller gets the original objects.
    winner = scenario_set.labels.index(result.scenario)
    return replace(result, best=dict(scenario_set.values[winner]))


def _checked_experiment(experiment: object) -> Replications:
    """Return the experiment, or raise InputError if its replications do not suit a selection."""
    experiment = run.as_experiment(experiment)
    if not isinstance(experiment, Replications):
        raise InputError(
            f"select pairs the scenarios' replications, and {type(experiment).__name__} has none. "
            "Write one replication as a function of `rng`, or compare the scenarios with sweep."
        )
    if experiment._scheme.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS:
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


def _checked_indifference_zone(within: object) -> float | None:
    """Return ``within`` as a positive float, or None if it was not given."""
    if within is None:
        return None
    zone = checks.number("within", within)
    if zone <= 0:
        raise InputError(
            f"within must be above 0, not {within!r}: no amount of work could tell the best from one that is "
            "nearly as good. Give the smallest difference that matters, or give only a budget."
        )
    return zone


def _check_scenarios(experiment: Replications, overrides: Sequence[Params], labels: Sequence[str]) -> None:
    """Check that there are two or more scenarios, and that the model accepts their parameters.

    There may be very many, so only the first with each combination of names and types is tried.
    """
    if len(overrides) < 2:
        raise InputError(
            "select needs two or more scenarios to choose from, and has one. To estimate it, use run."
        )
    first_by_signature: dict[tuple[object, ...], int] = {}
    for k, parameters in enumerate(overrides):
        first_by_signature.setdefault((*parameters, *map(type, parameters.values())), k)
    examples = first_by_signature.values()
    bind_scenarios(experiment, [overrides[k] for k in examples], [labels[k] for k in examples])
