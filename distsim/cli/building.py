"""Build the experiments that a job file describes, by the keys that their kinds have registered."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields
from enum import Enum
from typing import Any, NamedTuple

from distsim import kinds
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks, code, job_values
from distsim.inputs.jobs import Job
from distsim.models.params import Signature
from distsim.running import options


class CheckedTable(NamedTuple):
    """An ``[experiment]`` table whose keys are known to suit its kind. None of the user's code is loaded."""

    kind: kinds.Kind
    experiment: type[Experiment]
    keywords: dict[str, Any]


def checked(table: dict[str, Any]) -> CheckedTable:
    """Refuse a key that is unknown or missing. ``model`` names the function in every kind."""
    keywords = dict(table)
    name = keywords.pop("kind", kinds.DEFAULT)
    kind = kinds.find(name) if isinstance(name, str) else None
    if kind is None or kind.experiment is None:
        raise checks.not_a_choice("kind", name, kinds.experiment_classes())
    known = [field.name for field in fields(kind.experiment)]
    function_key = kind.experiment._function_name()
    if "model" in keywords and function_key not in keywords:
        keywords[function_key] = keywords.pop("model")
    if misplaced := [key for key in keywords if key in options.KEYS and key not in known]:
        raise InputError(f"{misplaced[0]!r} is an option of the run. Move it under [run].")
    checks.known(keywords, known, f"key for kind = {name!r}:")
    required = [field.name for field in fields(kind.experiment) if field.default is MISSING]
    if missing := [key for key in required if key not in keywords]:
        wanted = 'model = "FILE.py:FUNCTION"' if missing[0] == function_key else missing[0]
        raise InputError(f"An experiment of kind {name!r} needs {wanted}. Add it.")
    return CheckedTable(kind, kind.experiment, keywords)


def experiments(job: Job, settings: dict[str, Any]) -> dict[str, Experiment]:
    """Build the job's experiments by name. ``settings`` has the parameters that ``--set`` gave."""
    built, unused = {}, set(settings)
    for name, table in job.experiments.items():
        try:
            built[name] = _experiment(checked(table), job, settings)
        except InputError as error:
            raise InputError(f"In [experiments.{name}]: {error}" if job.study else str(error)) from None
        unused -= set(_settings_for(built[name]._function, job, settings))
    if unused:
        raise InputError(f"No experiment of the study takes {checks.listing(sorted(unused))}. Check --set.")
    return built


def _experiment(table: CheckedTable, job: Job, settings: dict[str, Any]) -> Experiment:
    keywords, function_key = table.keywords, table.experiment._function_name()
    function = keywords[function_key] = code.function(keywords[function_key], job.folder, "model")
    params = checks.mapping("params", keywords.get("params"), "{ servers = 3 }")
    params = _with_members(params | _settings_for(function, job, settings), function)
    keywords["params"] = {name: job_values.frozen(value) for name, value in params.items()}
    for key, read in table.kind.job_keys.items():
        if key in keywords:
            keywords[key] = read(key, keywords[key], job.folder)
    return table.experiment(**keywords)


def _settings_for(function: Callable[..., Any], job: Job, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings for this function. In a study, it gets only those that it takes."""
    if not (settings and job.study):
        return settings
    signature = Signature(function, ())
    return {name: value for name, value in settings.items() if signature.takes_any or name in signature.names}


def comparison(job: Job, experiment: Experiment) -> dict[str, Any]:
    """Return the keywords of ``sweep`` or ``select``."""
    keywords = {key: job_values.frozen(value) for key, value in job.comparison.items()}
    if "of_differences" in keywords:
        formulas = keywords["of_differences"]
        keywords["of_differences"] = job_values.functions_by_name("of_differences", formulas, job.folder)
    for key in keywords.keys() & {"grid", "scenarios"}:
        given, function = keywords[key], experiment._function
        if key == "scenarios" and code.is_reference(given):
            keywords[key] = code.called(given, job.folder, key)
        elif isinstance(given, list):
            keywords[key] = [_with_members(scenario, function) for scenario in given]
        elif isinstance(given, dict) and key == "scenarios":
            keywords[key] = {name: _with_members(scenario, function) for name, scenario in given.items()}
        else:
            keywords[key] = _with_members(given, function)
    return keywords


def _with_members(params: Any, function: Any) -> Any:
    """TOML has no enums, so text stands for a member where the parameter's default is one."""

    def converted(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [converted(name, item) for item in value]
        with suppress(InputError):  # the model may know what to do with other text
            return checks.member(name, value, defaults[name]) if isinstance(value, str) else value
        return value

    if not isinstance(params, dict) or not params:
        return params
    defaults = Signature(function, ()).defaults
    return {k: converted(k, v) if isinstance(defaults.get(k), Enum) else v for k, v in params.items()}
