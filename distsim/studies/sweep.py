"""``sweep``: every combination of some parameters, on common random numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import inf, prod
from typing import Any

from distsim.engine import stopping
from distsim.engine.process import Context, Process
from distsim.engine.stopping import Reading, Rule
from distsim.errors import InputError, ModelError
from distsim.inputs import checks
from distsim.models import params
from distsim.results import SweepResult
from distsim.running import about, options, run, session
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Ending, Member, Plan
from distsim.stats.intervals import Level
from distsim.studies.differences import difference

MOST_SCENARIOS = 10_000
_WORST_FIRST = ("failed", "interrupted", "stalled", "seconds", "budget", "n", "precision")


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
        kernels = [scenario._kernel() for scenario in scenarios]
    each = [about.about(scenario, kernel) for scenario, kernel in zip(scenarios, kernels, strict=True)]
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
        for k, (scenario, kernel) in enumerate(zip(scenarios, kernels, strict=True)):
            process = run.checked_process(scenario, kernel, replace(context, paired=True))
            members.append(Member(each[k], process, f"-{k:0{len(str(len(settings) - 1))}}", labels[k]))
        plans.append(_Sweep(members, base, context.rule, on_differences))
        return plans[0]

    plans: list[Plan] = []
    try:
        result: SweepResult = session.execute(chosen, whole, make_plan)
    except ModelError as error:
        for process, setting, label in zip(plans[0].processes, settings, labels, strict=True):
            if process.fatal or (process.failed and process.failures[0].index == error.index):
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


class _Sweep(Plan):
    def __init__(self, members: list[Member], base: int, rule: Rule, on_differences: bool) -> None:
        self.members, self.processes = members, [member.process for member in members if member.process]
        self.base, self.rule, self.on_differences = base, rule, on_differences
        self.count = 0  # that every scenario is to reach in this round
        self.reason: str | None = None

    def state(self) -> dict[str, Any]:
        return super().state() | {"count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.count = state["count"]

    def begin(self) -> None:
        if not self.on_differences:
            return super().begin()
        self._run_to(self.count or self.processes[0].least)

    def _run_to(self, count: int) -> None:
        self.count = min(count, self.rule.n or count)
        for process in self.processes:
            process.start(replace(self.rule, n=self.count, atol=None, rtol=None, seconds=None))

    def next_round(self) -> bool:
        if not self.on_differences:
            return False
        readings = [process.read() for process in self.processes]
        found = self._differences(readings)[0]
        verdict, first = stopping.judge(self.rule, found), self.processes[0]
        spent = all(
            p.reason == "budget" or (p.self_limited and r.n + p.failed < self.count)
            for p, r in zip(self.processes, readings, strict=True)
        )
        if verdict.met and self.count >= first.least:
            self.reason = "precision"
        elif spent or self.count >= (self.rule.n or inf):
            self.reason = first.reason
        elif first.age(readings[0]) >= verdict.bound:
            self.reason = "stalled"
        else:
            self._run_to(
                stopping.next_look(
                    int(self.count * min(max(0.9 * stopping.growth(verdict, found.rate), 1.05), 3)), 8
                )
            )
        return self.reason is None

    def _differences(self, readings: list[Reading]) -> tuple[Reading, list[dict[str, Any]]]:
        base, labels = readings[self.base], [member.scenario for member in self.members[1:]]
        names = self.rule.targets or base.estimates
        pairs = [
            (k, name)
            for name in names
            for k, r in enumerate(readings)
            if k != self.base and name in r.estimates and name in base.estimates
        ]
        # Šidák's correction, which holds for normal estimates whatever their correlations.
        level = Level(self.rule.confidence ** (1 / max(len(pairs), 1)), self.on_differences)
        out = Reading(n=sum(r.n for r in readings), cost=sum(r.cost for r in readings), rate=base.rate)
        out.doubt = next((r.doubt for r in readings if r.doubt), None)
        rows, unpaired, targets = [], set(), []
        for k, name in pairs:
            found = difference(readings[k], base, name, level)
            out.estimates[key := f"{name} at {labels[k]}"] = found.estimate
            targets += [key] * (name in base.targets)
            unpaired |= set() if found.paired else {name}
            out.unvaried |= {key} if found.estimate.stderr == 0 else set()
            ids = {
                "scenario_id": self.members[k + 1].suffix,
                "baseline_id": self.members[self.base + 1].suffix,
            }
            rows.append(
                {
                    "scenario": labels[k],
                    "baseline": labels[self.base],
                    "name": name,
                    "confidence": self.rule.confidence,
                }
            )
            rows[-1] |= ids | {
                figure: getattr(found.estimate, figure) for figure in ("value", "stderr", "low", "high")
            }
        # A parameter often leaves some output untouched. That must not hold up the others.
        out.targets = tuple(key for key in targets if key not in out.unvaried) or tuple(targets)
        if flat := sorted(out.unvaried):
            out.warnings.append(
                f"The difference in {checks.listing(flat)} never varied, so its interval has no width. A "
                "rare event could change that."
            )
        if unpaired:
            out.warnings.append(
                f"{checks.listing(sorted(unpaired))} could not be paired, so the intervals of the "
                "differences assume the worst and are wider than they need be. For a recursion, use 3 or "
                "more chains."
            )
        return out, rows

    def end(self, reason: str | None) -> Ending:
        processes: list[Process] = self.processes
        for process in processes:
            process.reason = "failed" if process.fatal else process.reason
        readings = [process.conclude(reason) for process in processes]
        found, rows = self._differences(readings)
        reasons = [str(process.reason) for process in processes]
        reason = reason or self.reason or min(reasons, key=_WORST_FIRST.index)
        if self.on_differences and reason not in ("precision", "failed"):
            verdict = stopping.judge(self.rule, found)
            factor = stopping.growth(verdict, found.rate)
            found.warnings.append(
                verdict.obstacle
                or (
                    f"The differences are short of their tolerance, and need about {factor:.2g} times the "
                    "work."
                )
            )
        raised: dict[str, list[str]] = {}
        for member, reading in zip(self.members[1:], readings, strict=True):
            for warning in reading.warnings:
                raised.setdefault(warning, []).append(str(member.scenario))
        shared = [
            w if len(where) == len(readings) else f"At {'; '.join(where)}: {w}" for w, where in raised.items()
        ]
        whole = Reading(
            targets=readings[self.base].targets,
            n=found.n,
            cost=found.cost,
            warnings=[*found.warnings, *shared],
        )
        return Ending([(reason, whole), *zip(reasons, readings, strict=True)], {"differences": rows})
