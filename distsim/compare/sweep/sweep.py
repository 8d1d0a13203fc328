"""``sweep``: several scenarios of one experiment, on common random numbers."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Never

from distsim.compare.scenarios import family
from distsim.compare.sweep.baseline import find as find_baseline
from distsim.compare.sweep.differences import Question
from distsim.compare.sweep.plan import SweepPlan
from distsim.compare.sweep.presenter import SWEEP
from distsim.engine.rule import Rule, Tolerance
from distsim.engine.runner import Context
from distsim.errors import InputError, ModelError
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks, curves
from distsim.inputs.expressions import Formula
from distsim.results import SweepResult
from distsim.running import about, describing, options, run, session
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Member, Plan

_MOST_TRACED = 100  # scenarios. With more, nobody looks at each one's trace and histograms.


def sweep(
    experiment: Experiment | Callable[..., object],
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]] | None = None,
    *,
    scenarios: Any = None,
    baseline: str | Mapping[str, Any] | None = None,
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
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, progress
        How the work is run, as in ``run``.
    out, name, keep, resume
        How it is stored, as in ``run``.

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
    chosen = options.of_call(sweep, locals())
    result = sweep_with(
        experiment,
        chosen,
        grid=grid,
        scenarios=scenarios,
        baseline=baseline,
        of_differences=of_differences,
        tolerance_on=tolerance_on,
    )
    return session.announced(result, chosen)


def sweep_with(
    given: Any,
    chosen: Options,
    *,
    grid: Any = None,
    scenarios: Any = None,
    baseline: Any = None,
    of_differences: Any = None,
    tolerance_on: str = "scenarios",
) -> SweepResult:
    experiment = run.as_experiment(given)
    formulas = means.formulas(of_differences, "of_differences", '{"icer": "cost / qaly"}')
    on_differences = (
        checks.choice("tolerance_on", tolerance_on, ("scenarios", "differences")) == "differences"
    )
    settings, values, labels, defaults, notes = family.of(experiment, grid, scenarios)
    procedures = family.procedures(experiment, settings, labels)
    base = find_baseline(baseline, values, labels, defaults)
    shared = about.about(experiment, procedures[0].sampler)
    shown = {"of_differences": of_differences} if of_differences else {}
    whole = family.about_all(SWEEP, shared, settings, {"tolerance_on": tolerance_on}, **shown)
    listed = [{"label": label, "params": describing.each(v)} for label, v in zip(labels, values, strict=True)]

    def make_plan(context: Context) -> Plan:
        _check_rule(context.rule, on_differences, len(settings), formulas)
        members = [Member(whole, details={"scenarios": listed, "baseline": labels[base]})]
        each = replace(context, scenarios=len(settings), traced=len(settings) <= _MOST_TRACED)
        digits = len(str(len(settings) - 1))
        for k, procedure in enumerate(procedures):
            own = About(shared.kind, shared.model, {**experiment._params, **values[k]}, shared.experiment)
            members.append(Member(own, run.checked_runner(procedure, each), f"-{k:0{digits}}", labels[k]))
        plans.append(
            SweepPlan(members, Question(labels, base, formulas, context.rule, on_differences), notes)
        )
        return plans[0]

    plans: list[Plan] = []
    try:
        result: SweepResult = session.execute(chosen, whole, make_plan)
    except ModelError as error:
        for runner, setting, label in zip(plans[0].runners, settings, labels, strict=True):
            if runner.failures.caused(error.index):
                error._scenario, error.args = setting, (f"In the scenario {label}: {error}",)
                break
        raise
    return result


def _check_rule(rule: Rule, on_differences: bool, scenarios: int, formulas: Mapping[str, Formula]) -> None:
    if on_differences and (not rule.sequential or rule.joint or scenarios < 2):
        raise InputError(
            'tolerance_on="differences" needs atol or rtol and two or more scenarios, and does not go '
            "with joint."
        )
    functions = [name for name in rule.named if formulas.keys() & curves.owners(name)]
    if functions and rule.sequential and not on_differences:
        raise InputError(
            f"{functions[0]!r} is a function of the differences, so no single scenario has it. Give "
            'tolerance_on="differences".'
        )
