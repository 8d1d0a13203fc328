"""``study``: repeat whole runs, to measure how well each estimator turns cost into accuracy."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Never

from distsim.compare.study import reference
from distsim.compare.study.plan import Grid, StudyPlan
from distsim.compare.study.presenter import STUDY
from distsim.compare.study.repeats import Repeats
from distsim.engine.rule import Rule, Tolerance
from distsim.engine.runner import Context
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks
from distsim.models.model import CPU
from distsim.models.params import name_of
from distsim.results import StudyResult
from distsim.running import about, options, run, session
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Member, Plan


def study(
    experiments: Mapping[str, Experiment | Callable[..., object]] | Experiment | Callable[..., object],
    *,
    budgets: Iterable[float] | None = None,
    atols: Iterable[float] | None = None,
    rtols: Iterable[float] | None = None,
    repeats: float,
    truth: float | Mapping[str, float] | None = None,
    loss: float | Callable[[float, float], float] = 2,
    cost: str | None = None,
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
) -> StudyResult:
    """Repeat whole runs, to compare estimators by their risk, coverage and rate of convergence.

    Each experiment is judged by its first target.

    Parameters
    ----------
    experiments : dict, experiment or callable
        The experiments by name, or a single one.
    budgets, atols, rtols : list of float, optional
        The budgets or tolerances at which each experiment is run.
    repeats : int
        How many runs to make at each of those.
    truth : float or dict, optional
        The true value, or one for each experiment. Without it, a longer reference run stands in.
    loss : float or callable, default 2
        A power of the absolute error, or a function of the estimate and the truth.
    cost : "cpu", optional
        Compare by measured seconds, in place of each experiment's own units.
    n, budget, seconds, atol, rtol, confidence, targets, joint, min_n
        These apply to each run, as in ``run``, but for ``seconds``, after which the study starts no more
        runs. A study refuses ``keep``.
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, progress
        How the work is run, as in ``run``.
    out, name, keep, resume
        How it is stored, as in ``run``.

    Returns
    -------
    StudyResult
        A row for each experiment and level, and each experiment's fitted rate.

    References
    ----------
    Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators.

    Examples
    --------
    >>> import distsim
    >>> found = distsim.study(lambda rng: rng.random(), budgets=[10, 1000], repeats=200, truth=0.5, seed=1)
    >>> round(found.rates()["rate"][0].as_py())  # the mean squared error falls like 1 / budget
    1
    """
    chosen = options.of_call(study, locals())
    given = {
        "budgets": budgets,
        "atols": atols,
        "rtols": rtols,
        "repeats": repeats,
        "truth": truth,
        "loss": loss,
        "cost": cost,
    }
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
    if fixed := [name for name, experiment in experiments.items() if getattr(experiment, "seeds", None)]:
        raise InputError(
            f"With seeds, every repeat of {checks.listing(fixed)} would be the same. Leave seeds out."
        )
    if not callable(loss):
        checks.positive("loss (a power, or a function of the estimate and the truth)", loss)
    if cost is not None:
        checks.choice("cost", cost, ["cpu"])
    rules, truths = _rules(replace(chosen.rule, seconds=None), levels), _truths(truth, experiments)
    procedures = {name: experiment._procedure() for name, experiment in experiments.items()}
    each = {name: about.about(experiments[name], one.sampler) for name, one in procedures.items()}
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
        STUDY,
        ", ".join(experiments),
        {},
        asked | {"repeats": count, "experiments": described},
        identity | asked,
    )

    def make_plan(context: Context) -> Plan:
        samplers, references = {}, {}
        for name, experiment in experiments.items():
            for rule in rules:
                run.checked_runner(procedures[name], replace(context, rule=rule))
            ends_by_clock = getattr(experiment, "cost", None) == CPU
            samplers[name] = Repeats(procedures[name], loss, cost == CPU, ends_by_clock)
            if truths is None and not isinstance(getattr(experiment, "m", None), int):
                references[name] = procedures[name].runner(reference.context(rules, context))
        member = Member(whole, details={"experiments": list(experiments), "cost": cost})
        return StudyPlan(member, Grid(samplers, rules, count), context, truths, references)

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
