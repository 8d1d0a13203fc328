"""``sweep``: every combination of some parameters, on common random numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

from distsim.engine.runner import Context
from distsim.errors import InputError, ModelError
from distsim.inputs import checks
from distsim.models import params
from distsim.results import SweepResult
from distsim.running import about, options, run, session
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Member, Plan
from distsim.studies.sweep_plan import SweepPlan

MOST_SCENARIOS = 10_000


def sweep(
    experiment: Any,
    grid: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]],
    *,
    baseline: Any = None,
    tolerance_on: str = "scenarios",
    **run_options: Any,
) -> SweepResult:
    """Run each combination of ``grid``, which maps parameters to their values, with one seed.

    grid: may also be a list of scenarios, each a dict of parameters.
    baseline: the scenario to compare the others with, such as ``{"servers": 3}``; by default the first.
    tolerance_on: ``"scenarios"`` stops each as if it ran alone. With ``"differences"``, they all run to
        one count, until every difference from the baseline meets ``atol`` or ``rtol``.
    The other options are those of ``run``.
    """
    chosen = options.parse(run_options)
    result = sweep_with(experiment, chosen, grid=grid, baseline=baseline, tolerance_on=tolerance_on)
    return session.announced(result, chosen)


def sweep_with(
    given: Any, chosen: Options, *, grid: Any, baseline: Any = None, tolerance_on: str = "scenarios"
) -> SweepResult:
    experiment = run.as_experiment(given)
    on_differences = (
        checks.choice("tolerance_on", tolerance_on, ("scenarios", "differences")) == "differences"
    )
    settings = _listed(grid) if isinstance(grid, list | tuple) else _combinations(grid)
    labels = _labels(settings)
    base = _baseline(baseline, settings, labels)
    scenarios = [replace(experiment, params={**experiment._params, **setting}) for setting in settings]
    with params.pooled():
        procedures = [scenario._procedure() for scenario in scenarios]
    each = [about.about(one, procedure.sampler) for one, procedure in zip(scenarios, procedures, strict=True)]
    swept = {f"the parameter {name!r}" for name in settings[0]}
    identity = {part: value for part, value in each[0].identity.items() if part not in swept}
    fixed = {name: value for name, value in experiment._params.items() if name not in settings[0]}
    described = {"kind": experiment._kind, **each[0].experiment, "tolerance_on": tolerance_on}
    whole = About(
        "sweep",
        each[0].model,
        fixed,
        described,
        identity | {"the grid": settings, "tolerance_on": tolerance_on},
    )
    listed = [
        {"label": label, "params": about.describe(s)} for label, s in zip(labels, settings, strict=True)
    ]

    def make_plan(context: Context) -> Plan:
        if on_differences and (not context.rule.sequential or context.rule.joint or len(settings) < 2):
            raise InputError(
                'tolerance_on="differences" needs atol or rtol and two or more scenarios, and does not go '
                "with joint."
            )
        members = [Member(whole, details={"scenarios": listed, "baseline": labels[base]})]
        for k, procedure in enumerate(procedures):
            runner = run.checked_runner(procedure, replace(context, paired=True))
            members.append(Member(each[k], runner, f"-{k:0{len(str(len(settings) - 1))}}", labels[k]))
        plans.append(SweepPlan(members, base, context.rule, on_differences))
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


def _combinations(grid: Any) -> list[dict[str, Any]]:
    axes = checks.mapping("grid", grid, '{"servers": [2, 3, 4]}')
    for name, values in axes.items():
        if (
            not isinstance(values, Iterable)
            or isinstance(values, str | Mapping)
            or not (listed := list(values))
        ):
            raise InputError(f"In grid, {name!r} needs a list of one or more values, not {values!r:.80}.")
        axes[name] = [value.item() if getattr(value, "shape", None) == () else value for value in listed]
    if not axes or (count := prod(map(len, axes.values()))) > MOST_SCENARIOS:
        raise InputError(
            f"grid must make between 1 and {MOST_SCENARIOS:,} scenarios, not {count if axes else 0:,}."
        )
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _listed(scenarios: Any) -> list[dict[str, Any]]:
    settings = [checks.mapping("Each scenario", one, '{"servers": 3}') for one in scenarios]
    if not 0 < len(settings) <= MOST_SCENARIOS or any(
        not s or s.keys() != settings[0].keys() for s in settings
    ):
        raise InputError(f"Give 1 to {MOST_SCENARIOS:,} scenarios, each of which sets the same parameters.")
    return settings


def _shown(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else about.describe(value)


def _labels(settings: list[dict[str, Any]]) -> list[str]:
    """Of a dataclass or a dict, only the fields that differ between scenarios."""
    flat = [{name: _shown(value) for name, value in s.items()} for s in settings]
    for name in settings[0]:
        if all(isinstance(one[name], dict) for one in flat):
            tables = [one.pop(name) for one in flat]
            for one, table in zip(flat, tables, strict=True):
                one.update({f"{name}.{k}": v for k, v in table.items() if any(t.get(k) != v for t in tables)})
    labels = [", ".join(f"{name}={value!s:.40}" for name, value in one.items()) for one in flat]
    return (
        labels
        if len(set(labels)) == len(labels) and all(labels)
        else [f"{label} #{k}".strip() for k, label in enumerate(labels)]
    )


def _baseline(given: Any, settings: list[dict[str, Any]], labels: list[str]) -> int:
    """Some of a scenario's parameters, its label, the value of a grid's only parameter, or its position."""
    if given is None or (isinstance(given, str) and given in labels):
        return labels.index(given) if given else 0
    wanted = given if isinstance(given, Mapping) else dict.fromkeys(settings[0], given)
    checks.known(wanted, settings[0], "parameter in baseline:")
    if isinstance(given, Mapping) or len(wanted) == 1:
        for k, setting in enumerate(settings):
            if all(_shown(setting[name]) == _shown(value) for name, value in wanted.items()):
                return k
    if type(given) is int and 0 <= given < len(settings):
        return given
    raise InputError(f"baseline={given!r} is not one of the scenarios, which are: {checks.listing(labels)}.")
