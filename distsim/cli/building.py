"""From a job's data to experiments: loading its functions and freezing its distributions."""

from contextlib import suppress
from dataclasses import MISSING, fields
from enum import Enum
from pathlib import Path
from typing import Any

import distsim
from distsim.errors import InputError
from distsim.experiments.base import Experiment
from distsim.inputs import checks, code
from distsim.inputs.jobs import Job
from distsim.models.params import Signature
from distsim.running import options

KINDS = {
    "replications": "Replications",
    "nested": "Nested",
    "steady_state": "SteadyState",
    "robbins_monro": "RobbinsMonro",
    "kiefer_wolfowitz": "KieferWolfowitz",
    "derivative": "Derivative",
    "limit": "Limit",
    "rotation": "Rotation",
    "multilevel": "Multilevel",
    "sensitivity": "Sensitivity",
    "value_of_information": "ValueOfInformation",
}
_MAY_BE_FUNCTIONS = ("outer", "m", "t", "transform", "derived")
_MULTIVARIATE = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
}


def checked(table: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The experiment's class and keywords. ``model`` names the function in every kind."""
    keys = dict(table)
    kind = checks.choice("kind", keys.pop("kind", "replications"), KINDS)
    cls = getattr(distsim, KINDS[kind])
    own, first = [f.name for f in fields(cls)], cls._function_name()
    if "model" in keys and first not in keys:
        keys[first] = keys.pop("model")
    if misplaced := [key for key in keys if key in options.KEYS and key not in own]:
        raise InputError(f"{misplaced[0]!r} is an option of the run. Move it under [run].")
    checks.known(keys, own, f"key for kind = {kind!r}:")
    if missing := [f.name for f in fields(cls) if f.default is MISSING and f.name not in keys]:
        wanted = 'model = "FILE.py:FUNCTION"' if missing[0] == first else missing[0]
        raise InputError(f"An experiment of kind {kind!r} needs {wanted}. Add it.")
    return cls, keys


def experiments(job: Job, settings: dict[str, Any]) -> dict[str, Experiment]:
    """In a study, each of ``settings`` goes to the experiments that take it."""
    made, unused = {}, set(settings)
    for name, table in job.experiments.items():
        try:
            cls, keys = checked(table)
            first = cls._function_name()
            keys[first] = code.function(keys[first], job.folder, "model")
            signature = Signature(keys[first], ()) if settings and job.study else None
            own = {
                k: v
                for k, v in settings.items()
                if not signature or signature.takes_any or k in signature.names
            }
            unused -= set(own)
            keys["params"] = checks.mapping("params", keys.get("params"), "{ servers = 3 }") | own
            keys["params"] = _with_members(keys["params"], keys[first])
            # For the other kinds, cost names an output.
            if cls is distsim.Multilevel and code.is_reference(keys.get("cost")):
                keys["cost"] = code.function(keys["cost"], job.folder, "cost")
            made[name] = cls(**{key: _value(key, value, job.folder) for key, value in keys.items()})
        except InputError as error:
            raise InputError(f"In [experiments.{name}]: {error}" if job.study else str(error)) from None
    if unused:
        raise InputError(f"No experiment of the study takes {checks.listing(sorted(unused))}. Check --set.")
    return made


def comparison(job: Job, experiment: Experiment) -> dict[str, Any]:
    """The keywords of ``sweep`` or ``select``."""
    made = {key: frozen(value) for key, value in job.comparison.items()}
    if "of_differences" in made:
        made["of_differences"] = _value("derived", made["of_differences"], job.folder)
    for key in made.keys() & {"grid", "scenarios"}:
        given, function = made[key], experiment._function
        if key == "scenarios" and code.is_reference(given):
            made[key] = code.called(given, job.folder, key)
        elif isinstance(given, list):
            made[key] = [_with_members(one, function) for one in given]
        elif isinstance(given, dict) and key == "scenarios":
            made[key] = {name: _with_members(one, function) for name, one in given.items()}
        else:
            made[key] = _with_members(given, function)
    return made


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


def _value(key: str, value: Any, folder: Path) -> Any:
    if key == "bias_order" and (value is False or str(value).lower() == "none"):
        return None  # TOML has no null
    if key == "seeds" and isinstance(value, dict):  # nor a range
        checks.known(value, ("start", "stop"), "key in seeds:")
        return range(
            *(checks.count(f"{k} of seeds", value.get(k, d), 0) for k, d in (("start", 0), ("stop", None)))
        )
    if key in _MAY_BE_FUNCTIONS and code.is_reference(value):
        return code.function(value, folder, key)
    if key in ("transform", "derived") and isinstance(value, dict):
        return {name: _value(key, item, folder) for name, item in value.items()}
    if key in ("outer", "inputs") and isinstance(value, dict):  # nor a tuple as a key
        return {tuple(map(str.strip, k.split(","))) if "," in k else k: frozen(v) for k, v in value.items()}
    if key == "params" and isinstance(value, dict):
        return {name: frozen(item) for name, item in value.items()}
    return value


def frozen(value: Any) -> Any:
    """``{ dist = "gamma", a = 2 }``, at any depth, as SciPy's distribution."""
    if isinstance(value, list):
        return [frozen(item) for item in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("dist"), str):
        return {name: frozen(item) for name, item in value.items()}
    from scipy import stats

    families = {
        k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous | stats.rv_discrete)
    }
    given = dict(value)
    if (name := given.pop("dist")) in _MULTIVARIATE:
        return _multivariate(getattr(stats, name), name, given)
    if name not in families:
        guess = checks.guess(name, [*families, *_MULTIVARIATE])
        raise InputError(
            f"scipy.stats has no distribution {name!r}. {guess}Use SciPy's names, such as norm or expon."
        )
    shapes = (families[name].shapes or "").replace(",", " ").split()
    placing = ["loc", "scale"] if isinstance(families[name], stats.rv_continuous) else ["loc"]
    checks.known(given, [*shapes, *placing], f"parameter of {name}:")
    if missing := [shape for shape in shapes if shape not in given]:
        raise InputError(f"The distribution {name} needs {checks.listing(missing)}. Add it.")
    for key, number in given.items():
        if number not in (float("inf"), -float("inf")):  # a truncation may be open
            checks.number(f"{key} of {name}", number)
    made = families[name](**given)
    if not made.support()[0] <= made.support()[1]:
        raise InputError(f"{given} are not valid parameters of {name}. See scipy.stats.{name}.")
    return made


def _multivariate(family: Any, name: str, given: dict[str, Any]) -> Any:
    checks.known(given, _MULTIVARIATE[name], f"parameter of {name}:")
    try:
        return family(**given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{given} are not valid parameters of {name}: {error} See scipy.stats.{name}."
        ) from None
