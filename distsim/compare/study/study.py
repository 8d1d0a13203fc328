"""This module has the public function ``study``, which checks its input and runs a ``StudyPlan``."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Never

from distsim._types import JsonObject
from distsim.compare.study.plan import StudyPlan
from distsim.compare.study.presenter import STUDY
from distsim.compare.study.reference import reference_context
from distsim.compare.study.repeats import Loss, RepeatSampler
from distsim.engine.rule import StoppingRule, Tolerance
from distsim.engine.runner import RunContext
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks
from distsim.models.model import CPU
from distsim.models.params import name_of
from distsim.results import StudyResult
from distsim.running import run, session
from distsim.running.metadata import RunMetadata, experiment_metadata
from distsim.running.options import RunOptions, parse_call
from distsim.running.plan import PlanMember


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
    workdir: Literal["shared", "private"] | None = None,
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
        runs. A study rejects ``keep``.
    seed, workers, address, resources, pip, on_error, timeout, on_interrupt, workdir, progress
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
    >>> result = distsim.study(lambda rng: rng.random(), budgets=[10, 1000], repeats=200, truth=0.5, seed=1)
    >>> round(result.rates()["rate"][0].as_py())  # the mean squared error falls like 1 / budget
    1
    """
    options = parse_call(study, locals())
    levels = {"budgets": budgets, "atols": atols, "rtols": rtols}
    result = study_with_options(experiments, options, repeats, truth, loss, cost, **levels)
    session.report_interruption(result, options)
    return result


def study_with_options(
    experiments: object,
    options: RunOptions,
    repeats: object,
    truth: object = None,
    loss: Loss = 2,
    cost: str | None = None,
    **levels: object,
) -> StudyResult:
    """Run a study whose shared options are already parsed. The command line enters here.

    ``levels`` may have ``budgets``, ``atols`` and ``rtols``.
    """
    by_name = _experiments_by_name(experiments)
    count = checks.count("repeats", repeats)
    if options.keep:
        raise InputError("A study does not keep its runs' observations. Leave keep out.")
    if seeded := [name for name, experiment in by_name.items() if getattr(experiment, "seeds", None)]:
        raise InputError(
            f"With seeds, every repeat of {checks.quoted_list(seeded)} would be the same. Leave seeds out."
        )
    if not callable(loss):
        checks.positive("loss (a power, or a function of the estimate and the truth)", loss)
    if cost is not None:
        checks.choice("cost", cost, ["cpu"])
    rules = _level_rules(replace(options.rule, seconds=None), levels)
    truths = _checked_truths(truth, by_name)
    procedures = {name: experiment._procedure() for name, experiment in by_name.items()}
    described_rules = [{key: value for key, value in asdict(rule).items() if value} for rule in rules]
    fixed_options: JsonObject = {"levels": described_rules, "truth": truths, "loss": loss, "cost": cost}
    by_experiment = {name: experiment_metadata(by_name[name], procedures[name].sampler) for name in by_name}
    metadata = _study_metadata(by_experiment, fixed_options, count)

    def make_plan(context: RunContext) -> StudyPlan:
        samplers, references = {}, {}
        for name, experiment in by_name.items():
            for rule in rules:  # only to reject a rule now, rather than on a worker
                run.checked_runner(procedures[name], replace(context, rule=rule))
            ends_by_clock = getattr(experiment, "cost", None) == CPU
            samplers[name] = RepeatSampler(procedures[name], loss, cost == CPU, ends_by_clock)
            # With a fixed inner size m, a longer run keeps its bias, so it cannot stand in for the truth.
            has_fixed_inner_size = isinstance(getattr(experiment, "m", None), int)
            if truths is None and not has_fixed_inner_size:
                references[name] = procedures[name].runner(reference_context(rules, context))
        member = PlanMember(metadata, details={"experiments": list(by_name), "cost": cost})
        return StudyPlan([member], samplers, rules, count, context, truths, references)

    overall = StoppingRule(n=count, seconds=options.rule.seconds, confidence=options.rule.confidence)
    result: StudyResult = session.execute(replace(options, rule=overall), metadata, make_plan)
    return result


def _study_metadata(by_name: dict[str, RunMetadata], fixed_options: JsonObject, repeats: int) -> RunMetadata:
    """Return the metadata of a whole study. A resume may change ``repeats``, but no ``fixed_options``."""
    identity: dict[str, object] = {}
    descriptions = {}
    for name, metadata in by_name.items():
        identity |= {f"{part} of {name!r}": value for part, value in metadata.identity.items()}
        description = {"kind": metadata.kind, "model": metadata.model, "params": metadata.params}
        descriptions[name] = {**description, **metadata.experiment}
    options = fixed_options | {"repeats": repeats, "experiments": descriptions}
    programs = tuple(program for metadata in by_name.values() for program in metadata.programs)
    name = ", ".join(by_name)
    return RunMetadata(STUDY, name, experiment=options, identity=identity | fixed_options, programs=programs)


def _experiments_by_name(experiments: object) -> dict[str, Experiment]:
    """Check the user's experiments. A single one takes the name of its model."""
    if isinstance(experiments, Experiment) or callable(experiments):
        experiments = {name_of(run.as_experiment(experiments)._function): experiments}
    by_name = checks.mapping("experiments", experiments, '{"plain": plain, "antithetic": antithetic}')
    if not by_name:
        raise InputError("experiments is empty. Give at least one.")
    return {name: run.as_experiment(experiment) for name, experiment in by_name.items()}


def _level_rules(shared: StoppingRule, levels: Mapping[str, object]) -> list[StoppingRule]:
    """Return a stopping rule for each of the budgets and tolerances, or the shared rule if there are none."""
    rules = []
    for key in ("budget", "atol", "rtol"):
        values = levels.get(f"{key}s")
        if values is None:
            continue
        items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not items or getattr(shared, key) is not None:
            raise InputError(f"Give {key}s as a list of one or more numbers, and leave {key} out.")
        for item in items:
            level: dict[str, Any] = {key: checks.positive(f"Each of {key}s", item)}
            rules.append(replace(shared, **level))
    if not rules and not (shared.has_limit or shared.sequential):
        raise InputError("Nothing says how long each run is. Give budgets, atols or rtols.")
    return rules or [shared]


def _checked_truths(truth: object, experiments: Mapping[str, Experiment]) -> dict[str, float] | None:
    """Return the true value for each experiment, or None if the user gave none."""
    if truth is None:
        return None
    if not isinstance(truth, Mapping):
        return dict.fromkeys(experiments, checks.number("truth", truth))
    checks.require_known(truth, experiments, "experiment in truth:")
    return {name: checks.number(f"The truth of {name!r}", truth.get(name)) for name in experiments}
