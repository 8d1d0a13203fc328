"""This module has the public function ``sweep``, which checks its input and runs a ``SweepPlan``."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, Never

from distsim._types import Params
from distsim.compare.scenarios.scenario_set import bind_scenarios, comparison_metadata, read_scenarios
from distsim.compare.sweep.baseline import find_baseline
from distsim.compare.sweep.differences import SweepProblem
from distsim.compare.sweep.plan import SweepPlan
from distsim.compare.sweep.presenter import SWEEP
from distsim.engine.rule import Tolerance
from distsim.engine.runner import AnyRunner, RunContext
from distsim.errors import InputError, ModelError
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks, curves
from distsim.results import SweepResult
from distsim.running import describing, roster, run, session
from distsim.running.metadata import RunMetadata, experiment_metadata
from distsim.running.options import RunOptions, parse_call
from distsim.running.plan import PlanMember

# With more scenarios than this, none keeps a trace or histograms. It is a judgement: they cost time and
# memory, and nobody reads so many.
_MAX_TRACED_SCENARIOS = 100


def sweep(
    experiment: Experiment | Callable[..., object],
    grid: Mapping[str, Iterable[object]] | Sequence[Params] | None = None,
    *,
    scenarios: object = None,
    baseline: str | Params | None = None,
    of_differences: Mapping[str, str | Callable[..., float]] | None = None,
    tolerance_on: Literal["scenarios", "differences"] = "scenarios",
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
) -> SweepResult:
    """Run several scenarios on common random numbers, and estimate their differences from a baseline.

    Parameters
    ----------
    experiment : experiment or callable
        What to run in each scenario, as in ``run``.
    grid : dict or list of dict, optional
        The values of each parameter, of which every combination is a scenario; or a list of scenarios.
    scenarios : dict, data frame or path, optional
        In place of ``grid``: the parameters of each scenario by its name, such as ``{"base": {}, "more beds":
        {"beds": 2}}``, or a table with a row for each, named by its column ``scenario``. What a scenario
        leaves out keeps its default.
    baseline : str or dict, optional
        The scenario to compare the others with, by its name or its values; by default the first.
    of_differences : dict, optional
        Functions of the differences from the baseline, such as ``{"icer": "cost / qaly"}``.
    tolerance_on : {"scenarios", "differences"}, default "scenarios"
        By default each scenario stops as if it ran alone. With ``"differences"``, they all run to one count,
        until every difference meets ``atol`` or ``rtol``.
    n, budget, seconds, atol, rtol, confidence, targets, joint, min_n
        When each scenario stops, as in ``run``.
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, workdir, progress
        How the work is run, as in ``run``.
    out, name, keep, resume
        How it is stored, as in ``run``. A resume may add or drop scenarios, and runs only the new ones.

    Returns
    -------
    SweepResult
        Each scenario's result, and the differences, whose intervals hold all together.

    Examples
    --------
    >>> import distsim
    >>> def delay(rng, servers=1):
    ...     return rng.exponential(1 / servers)
    >>> swept = distsim.sweep(delay, {"servers": [1, 2]}, n=10_000, seed=1)
    >>> round(swept.differences()["value"][0].as_py(), 1)
    -0.5
    """
    options = parse_call(sweep, locals())
    result = sweep_with_options(experiment, options, grid, scenarios, baseline, of_differences, tolerance_on)
    session.report_interruption(result, options)
    return result


def sweep_with_options(
    experiment: object,
    options: RunOptions,
    grid: object = None,
    scenarios: object = None,
    baseline: object = None,
    of_differences: object = None,
    tolerance_on: str = "scenarios",
) -> SweepResult:
    """Run a sweep whose shared options are already parsed. The command line enters here."""
    experiment = run.as_experiment(experiment)
    formulas = means.parse_formulas(of_differences, "of_differences", '{"icer": "cost / qaly"}')
    checks.choice("tolerance_on", tolerance_on, ("scenarios", "differences"))
    scenario_set = read_scenarios(experiment, grid, scenarios)
    overrides, labels = scenario_set.overrides, scenario_set.labels
    procedures = bind_scenarios(experiment, overrides, labels)
    baseline_position = find_baseline(baseline, scenario_set)
    sampler = procedures[0].sampler
    shared = experiment_metadata(experiment, sampler)
    recorded = {"of_differences": of_differences} if of_differences else {}
    fixed_options = {"tolerance_on": tolerance_on}
    metadata = comparison_metadata(SWEEP, shared, sampler, scenario_set, fixed_options, **recorded)
    descriptions = [
        {"label": label, "params": describing.describe_values(values)}
        for label, values in zip(labels, scenario_set.values, strict=True)
    ]
    runners: list[AnyRunner] = []

    def make_plan(context: RunContext) -> SweepPlan:
        on_differences = tolerance_on == "differences"
        problem = SweepProblem(labels, baseline_position, formulas, context.rule, on_differences)
        _check_rule(problem)
        details = {"scenarios": descriptions, "baseline": labels[baseline_position]}
        members = [PlanMember(metadata, details=details)]
        context = replace(context, scenarios=len(labels), traced=len(labels) <= _MAX_TRACED_SCENARIOS)
        digits = roster.suffix_digits(len(labels))
        for k, procedure in enumerate(procedures):
            params = {**experiment._params, **scenario_set.values[k]}
            scenario_metadata = RunMetadata(shared.kind, shared.model, params, shared.experiment)
            runners.append(run.checked_runner(procedure, context))
            members.append(PlanMember(scenario_metadata, runners[k], f"-{k:0{digits}}", labels[k]))
        return SweepPlan(members, problem, scenario_set.notes)

    try:
        result: SweepResult = session.execute(options, metadata, make_plan)
    except ModelError as error:
        for k, runner in enumerate(runners):
            if runner.failures.caused(error.index):
                error._scenario = dict(overrides[k])
                error.args = (f"In the scenario {labels[k]}: {error}",)
                break
        raise
    return result


def _check_rule(problem: SweepProblem) -> None:
    """Raise InputError if the tolerance cannot apply where ``tolerance_on`` puts it."""
    rule, on_differences = problem.rule, problem.tolerance_on_differences
    if on_differences and (not rule.sequential or rule.joint or len(problem.labels) < 2):
        raise InputError(
            'tolerance_on="differences" needs atol or rtol and two or more scenarios, and does not go '
            "with joint."
        )
    formulas = problem.formulas.keys()
    functions = [name for name in rule.named_estimates if formulas & curves.selecting_names(name)]
    if functions and rule.sequential and not on_differences:
        raise InputError(
            f"{functions[0]!r} is a function of the differences, so no single scenario has it. Give "
            'tolerance_on="differences".'
        )
