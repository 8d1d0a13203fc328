"""``study``: repeat whole runs, to measure how well each estimator turns cost into accuracy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from math import inf
from typing import Any

import numpy as np

from distsim.engine.process import Context, Process
from distsim.engine.stopping import Reading, Rule
from distsim.errors import InputError
from distsim.experiments.base import Experiment
from distsim.inputs import checks
from distsim.models.params import name_of
from distsim.models.streams import child_seed
from distsim.report import text
from distsim.results import StudyResult
from distsim.running import about, options, run, session
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Ending, Member, Plan
from distsim.studies import rates
from distsim.studies.repeats import Cell, CellProcess, Repeats

_REFERENCE_FACTOR = 100
_WAITING = "waiting"
_FIGURES = ("mean", "bias", "variance", "risk", "risk_stderr", "efficiency", "coverage", "mean_cost")


def study(
    experiments: Any,
    *,
    budgets: Iterable[float] | None = None,
    atols: Iterable[float] | None = None,
    rtols: Iterable[float] | None = None,
    repeats: float,
    truth: float | Mapping[str, float] | None = None,
    loss: float | Callable[[float, float], float] = 2,
    cost: str | None = None,
    **run_options: Any,
) -> StudyResult:
    """Run each experiment ``repeats`` times at each budget or tolerance, and compare their first targets.

    experiments: a dict of experiments by name, or a single one.
    truth: the true value, or one for each experiment. Without it, a longer reference run stands in.
    loss: a power of the absolute error, or a function of (estimate, truth).
    cost: ``"cpu"`` compares by measured seconds, in place of each experiment's own units.
    The other options are those of ``run``. After ``seconds``, the study starts no more runs.
    """
    given = {
        "budgets": budgets,
        "atols": atols,
        "rtols": rtols,
        "repeats": repeats,
        "truth": truth,
        "loss": loss,
        "cost": cost,
    }
    chosen = options.parse(run_options)
    return session.announced(study_with(experiments, chosen, **given), chosen)


def study_with(
    given: Any,
    chosen: Options,
    *,
    repeats: Any,
    truth: Any = None,
    loss: Any = 2,
    cost: Any = None,
    **levels: Any,
) -> StudyResult:
    experiments = _named(given)
    count = checks.count("repeats", repeats)
    if chosen.keep:
        raise InputError("A study does not keep its runs' observations. Leave keep out.")
    if not callable(loss):
        checks.positive("loss (a power, or a function of the estimate and the truth)", loss)
    if cost is not None:
        checks.choice("cost", cost, ["cpu"])
    rules, truths = _rules(replace(chosen.rule, seconds=None), levels), _truths(truth, experiments)
    kernels = {name: experiment._kernel() for name, experiment in experiments.items()}
    each = {name: about.about(experiments[name], kernel) for name, kernel in kernels.items()}
    asked = {
        "levels": [{k: v for k, v in asdict(rule).items() if v} for rule in rules],
        "truth": truths,
        "loss": loss,
        "cost": cost,
    }
    identity = {
        f"{part} of {name!r}": value for name, one in each.items() for part, value in one.identity.items()
    }
    described = {
        name: {"kind": a.kind, "model": a.model, "params": a.params, **a.experiment}
        for name, a in each.items()
    }
    whole = About(
        "study",
        ", ".join(experiments),
        {},
        asked | {"repeats": count, "experiments": described},
        identity | asked,
    )

    def make_plan(context: Context) -> Plan:
        made = _Study(
            Member(whole, details={"experiments": list(experiments), "cost": cost}),
            rules,
            truths,
            count,
            cost,
        )
        for name, experiment in experiments.items():
            for rule in rules:
                run.checked_process(experiment, kernels[name], replace(context, rule=rule))
            sampler = Repeats(experiment, kernels[name], loss, cost == "cpu")
            made.cells[name] = [CellProcess(sampler, context) for _ in rules]
            if truths is None and not isinstance(getattr(experiment, "m", None), int):
                longer = Context(_longer(rules), child_seed(context.seed, "reference"), context.guard)
                made.references[name] = experiment._process(kernels[name], longer)
        made.processes = [
            *made.references.values(),
            *(cell for cells in made.cells.values() for cell in cells),
        ]
        return made

    overall = Rule(n=count, seconds=chosen.rule.seconds, confidence=chosen.rule.confidence)
    result: StudyResult = session.execute(replace(chosen, rule=overall), whole, make_plan)
    return result


def _named(given: Any) -> dict[str, Experiment]:
    if isinstance(given, Experiment) or callable(given):
        given = {name_of(run.as_experiment(given)._function): given}
    named = checks.mapping("experiments", given, '{"plain": plain, "antithetic": antithetic}')
    if not named:
        raise InputError("experiments is empty. Give at least one.")
    return {name: run.as_experiment(experiment) for name, experiment in named.items()}


def _rules(shared: Rule, levels: Mapping[str, Any]) -> list[Rule]:
    rules = []
    for key in ("budget", "atol", "rtol"):
        if (values := levels.get(f"{key}s")) is not None:
            listed = (
                list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
            )
            if not listed or getattr(shared, key) is not None:
                raise InputError(f"Give {key}s as a list of one or more numbers, and leave {key} out.")
            rules += [replace(shared, **{key: checks.positive(f"Each of {key}s", value)}) for value in listed]  # type: ignore[arg-type]
    if not rules and not (shared.limited or shared.sequential):
        raise InputError("Nothing says how long each run is. Give budgets, atols or rtols.")
    return rules or [shared]


def _truths(truth: Any, experiments: Mapping[str, Experiment]) -> dict[str, float] | None:
    if not isinstance(truth, Mapping):
        return None if truth is None else dict.fromkeys(experiments, checks.number("truth", truth))
    checks.known(truth, experiments, "experiment in truth:")
    return {name: checks.number(f"The truth of {name!r}", truth.get(name)) for name in experiments}


def _longer(rules: Sequence[Rule]) -> Rule:
    rule = max(rules, key=lambda rule: (rule.budget or 0, -(rule.atol or inf), -(rule.rtol or inf)))
    more: dict[str, Any] = {
        key: getattr(rule, key) * _REFERENCE_FACTOR for key in ("n", "budget") if getattr(rule, key)
    }
    more |= {
        key: getattr(rule, key) / _REFERENCE_FACTOR**0.5 for key in ("atol", "rtol") if getattr(rule, key)
    }
    return replace(rule, **more)


class _Study(Plan):
    def __init__(
        self,
        member: Member,
        rules: list[Rule],
        truths: dict[str, float] | None,
        repeats: int,
        cost: str | None,
    ) -> None:
        self.members, self.rules, self.truths, self.repeats, self.cost = (
            [member],
            rules,
            truths,
            repeats,
            cost,
        )
        self.cells: dict[str, list[CellProcess]] = {}
        self.references: dict[str, Process] = {}
        self.warnings: list[str] = []
        self._started = False

    def begin(self) -> None:
        for process in self.processes:
            process.reason = _WAITING
        for process in self.references.values():
            process.start()

    def next_round(self) -> bool:
        if self._started:
            return False
        self._started, self.truths = True, self.truths or self._reference()
        for name, cells in self.cells.items():
            for level, (cell, rule) in enumerate(zip(cells, self.rules, strict=True)):
                cell.start_on(Cell(level, rule, self.truths[name]), self.repeats)
        return True

    def _reference(self) -> dict[str, float]:
        """The narrowest interval stands in for the truth, from a run without warnings if there is one."""
        readings = {name: process.conclude() for name, process in self.references.items()}
        found = {name: r.estimates[r.targets[0]] for name, r in readings.items() if r.targets}
        found = {name: estimate for name, estimate in found.items() if estimate.half_width is not None}
        if not found:
            raise InputError(
                "No reference run gave an interval, or a fixed m allows no longer one. Give truth."
            )
        source = min(found, key=lambda name: (bool(readings[name].warnings), found[name].half_width))
        best = found[source]
        self.warnings.append(
            f"No truth was given, so a reference run of {source!r} with about {_REFERENCE_FACTOR} times the "
            f"work stands in: {text.plus_minus(best)}. Bias, risk and coverage are measured against it, and "
            "miss any bias that it has."
        )
        value, width = best.value or 0.0, best.half_width or 0.0
        if apart := [
            name
            for name, e in found.items()
            if abs((e.value or 0.0) - value) > 2 * ((e.half_width or 0.0) + width)
        ]:
            self.warnings.append(
                f"The reference run of {checks.listing(apart)} disagrees with it. One is biased, or they "
                "estimate different things: give truth."
            )
        return dict.fromkeys(self.cells, value)

    def end(self, reason: str | None) -> Ending:
        out = Reading(warnings=list(self.warnings), details={"truth": self.truths, "cells": []})
        rows, curves = [], {}
        for name, cells in self.cells.items():
            readings = [
                cell.read() if self._started else Reading(details={"repeats": 0, "missing": 0})
                for cell in cells
            ]
            own = [
                {"experiment": name, "budget": rule.budget, "atol": rule.atol, "rtol": rule.rtol}
                | dict.fromkeys(_FIGURES)
                | r.details
                for rule, r in zip(self.rules, readings, strict=True)
            ]
            out.n, out.cost = out.n + sum(r.n for r in readings), out.cost + sum(r.cost for r in readings)
            for row, rule in zip(own, self.rules, strict=True):
                nominal = rule.budget and not (rule.sequential or rule.n or self.cost)
                out.details["cells"].append(
                    {
                        "cost": rule.budget if nominal else row["mean_cost"],
                        "mean_n": row.get("mean_n"),
                        "warned": row.get("warned"),
                    }
                )
            costs = [cell["cost"] for cell in out.details["cells"][-len(own) :]]
            curves[name] = rates.curve(
                *(
                    np.array(c, dtype=float)
                    for c in (costs, [r["risk"] for r in own], [r["risk_stderr"] for r in own])
                )
            )
            out.warnings += self._remarks(name, own, cells)
            rows += own
        return Ending([(reason or "n", out)], {"studies": rows, "rates": rates.ranking(curves)})

    def _remarks(self, name: str, rows: list[dict[str, Any]], cells: list[CellProcess]) -> list[str]:
        remarks, total = [], sum(row["repeats"] for row in rows)
        if missing := sum(row["missing"] for row in rows):
            remarks.append(
                f"{missing:,} of the {total:,} runs of {name!r} gave no estimate. Its figures leave them out."
            )
        warned = sum((row.get("warned") or 0) * (row["repeats"] - row["missing"]) for row in rows)
        if warned > 0.05 * total:
            example = next(
                (f", such as: {note}" for cell in reversed(cells) for note in sorted(cell.notes)), "."
            )
            remarks.append(f"{warned / total:.0%} of the runs of {name!r} had a warning{example}")
        return remarks
