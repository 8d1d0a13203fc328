"""Build the experiments that a job file describes.

The key ``kind`` of an ``[experiment]`` table picks a class from the registry, and the other keys are that
class's fields. The kind also registers a reader for each key whose value TOML cannot express, such as a
distribution. Throughout, ``overrides`` holds the model's parameters that ``--set`` gave. Warnings about
how a parameter was read are added to the job's ``parameter_notes``.
"""

from dataclasses import MISSING, fields

from distsim import kinds
from distsim._types import Params, UserFunction
from distsim.cli import command_keys
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import model_signature
from distsim.inputs import checks, function_references, job_values
from distsim.inputs.jobs import Job, TomlTable
from distsim.models.parameter_text import ParameterInterpreter
from distsim.running import options


def check_experiment_table(table: TomlTable) -> tuple[kinds.Kind, TomlTable]:
    """Return the table's kind and its other keys, none unknown or missing, without loading the user's code.

    Each kind has its own name for the user's function, such as ``inner``, but accepts ``model`` for it too.
    """
    keywords = dict(table)
    name = keywords.pop("kind", kinds.DEFAULT)
    kind = kinds.find(name) if isinstance(name, str) else None
    if kind is None or kind.experiment is None:
        raise checks.unknown_choice_error("kind", name, kinds.experiment_classes())
    known = [field.name for field in fields(kind.experiment)]
    function_key = kind.experiment._function_name()
    keywords = command_keys.gather(keywords, function_key)
    if "model" in keywords and function_key not in keywords:
        keywords[function_key] = keywords.pop("model")
    if misplaced := [key for key in keywords if key in options.KEYS and key not in known]:
        raise InputError(f"{misplaced[0]!r} is an option of the run. Move it under [run].")
    checks.require_known(keywords, [*known, *command_keys.KEYS], f"key for kind = {name!r}:")
    required = [field.name for field in fields(kind.experiment) if field.default is MISSING]
    if missing := [key for key in required if key not in keywords]:
        needed = 'model = "FILE.py:FUNCTION", or a command' if missing[0] == function_key else missing[0]
        raise InputError(f"An experiment of kind {name!r} needs {needed}. Add it.")
    return kind, keywords


def build_experiments(job: Job, overrides: Params) -> dict[str, Experiment]:
    """Load the user's code, and return the job's experiments by name."""
    by_name = {}
    unused = set(overrides)
    for name, table in job.experiments.items():
        try:
            by_name[name] = _build_experiment(table, job, overrides)
        except InputError as error:
            location = f"In [experiments.{name}]: " if job.study else ""
            error.args = (f"{location}{error}",)
            raise
        unused -= set(_overrides_for(by_name[name]._function, job, overrides))
    if unused:
        names = checks.quoted_list(sorted(unused))
        raise InputError(f"No experiment of the study takes {names}. Check --set.")
    return by_name


def _build_experiment(table: TomlTable, job: Job, overrides: Params) -> Experiment:
    """Return the experiment that one table describes."""
    kind, keywords = check_experiment_table(table)
    assert kind.experiment is not None
    function_key = kind.experiment._function_name()
    function: UserFunction
    if command := command_keys.build(keywords[function_key], job.folder):
        function = command._prepare()
    else:
        function = function_references.load_function(keywords[function_key], job.folder, "model")
    keywords[function_key] = function
    params = checks.mapping("params", keywords.get("params"), "{ servers = 3 }")
    overrides = _overrides_for(function, job, overrides)
    # Where a flag replaces a bool of the job file, that shows the parameter to be a switch.
    switches = {name: params[name] for name in overrides if isinstance(params.get(name), bool)}
    interpreter = ParameterInterpreter(function, switches)
    (params,) = interpreter.rows([{**params, **overrides}])
    job.parameter_notes += [*interpreter.notes, *interpreter.types.misspellings(params)]
    keywords["params"] = {name: job_values.with_distributions(value) for name, value in params.items()}
    for key, read in kind.job_keys.items():
        if key in keywords:
            keywords[key] = read(key, keywords[key], job.folder)
    return kind.experiment(**keywords)


def _overrides_for(function: UserFunction, job: Job, overrides: Params) -> Params:
    """Return the overrides for one model. In a study, each model gets only those that it takes."""
    if not (overrides and job.study):
        return overrides
    signature = model_signature(function, ())
    return {name: overrides[name] for name in overrides if signature.takes_kwargs or name in signature.names}


def comparison_keywords(job: Job, experiment: Experiment) -> TomlTable:
    """Return the keyword arguments of ``sweep`` or ``select``, from the job's table of that name."""
    interpreter = ParameterInterpreter(experiment._function, experiment._params)
    keywords = {key: job_values.with_distributions(value) for key, value in job.comparison.items()}
    if "of_differences" in keywords:
        formulas = keywords["of_differences"]
        keywords["of_differences"] = job_values.functions_by_name("of_differences", formulas, job.folder)
    for key in keywords.keys() & {"grid", "scenarios"}:
        value = keywords[key]
        if key == "scenarios" and function_references.is_reference(value):
            keywords[key] = function_references.load_and_call(value, job.folder, key)
        else:
            keywords[key] = _interpreted(value, key == "grid", interpreter)
    job.parameter_notes += interpreter.notes
    return keywords


def _interpreted(scenarios: object, is_grid: bool, interpreter: ParameterInterpreter) -> object:
    """Give a job's grid or scenarios the types that the model expects. A wrong layout is reported later."""
    if isinstance(scenarios, list) and all(isinstance(row, dict) for row in scenarios):
        return interpreter.rows(scenarios)
    if not isinstance(scenarios, dict):
        return scenarios
    if is_grid and all(isinstance(axis, list) for axis in scenarios.values()):
        return {name: interpreter.column(name, axis) for name, axis in scenarios.items()}
    if not is_grid and all(isinstance(row, dict) for row in scenarios.values()):
        return dict(zip(scenarios, interpreter.rows(list(scenarios.values())), strict=True))
    return scenarios
