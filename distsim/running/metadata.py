"""This module describes what a run is, for its row in the store and for the check before a resume."""

import json
import os
import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from numbers import Real
from typing import Any, NamedTuple

from distsim._types import JsonObject, Params
from distsim._version import __version__
from distsim.engine.tasks import AnySampler
from distsim.experiments.shared.base import Experiment
from distsim.models.params import name_of
from distsim.models.programs.program import Program
from distsim.running.describing import describe_values
from distsim.sampling import streams
from distsim.store.rows import Row

MODEL_PHRASE = "the model's code"  # the model's key in a run's identity
GRID_PHRASE = "the grid"  # the key of the list of what each scenario sets
PARAMETER_PHRASE = "the parameter "  # how the key of each fixed parameter begins
_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "ray", "simpy", "ciw")  # whose versions are recorded
_MAX_STORED_NUMBER = 1e308  # a larger integer might not fit a column of floats


class ScenarioList(NamedTuple):
    """The scenarios of a sweep or a selection, with what is needed to recognize each at a resume."""

    overrides: Sequence[Params]  # the parameters that each one sets
    labels: Sequence[str]
    shared: "RunMetadata"  # of the experiment that they all vary
    defaults: Mapping[str, object]  # the values that it makes no difference to set

    def effective_params(self, overrides: Params) -> Params:
        """Return all that the model gets in a scenario, apart from its own defaults."""
        effective = {}
        for name, value in sorted({**self.shared.params, **overrides}.items()):
            default = self.defaults.get(name, MISSING)
            if not (type(value) is type(default) and _is_default(value, default)):
                effective[name] = value
        return effective

    def identity(self, fixed_options: Mapping[str, object]) -> dict[str, object]:
        """Return the identity of the whole call. It lacks the parameters that every scenario overrides."""
        unused = set(map(parameter_phrase, self.always_set()))
        shared = {part: value for part, value in self.shared.identity.items() if part not in unused}
        return shared | {GRID_PHRASE: self.overrides, **fixed_options}

    def always_set(self) -> set[str]:
        """Return the names of the parameters that every scenario sets."""
        return set(self.overrides[0]).intersection(*self.overrides)


@dataclass
class RunMetadata:
    """The kind, model, parameters and options of one run.

    ``identity`` holds everything that a resume compares. Its keys are the phrases by which an error message
    names each part, such as "the parameter 'servers'". Checkpoints store those keys.
    """

    kind: str
    model: str  # its name
    params: Params = field(default_factory=dict)
    experiment: Mapping[str, object] = field(default_factory=dict)  # the experiment's options
    identity: dict[str, object] = field(default_factory=dict)
    has_seed: bool = True  # an analysis of saved data draws no random numbers
    addable: tuple[str, ...] = ()  # the options to which a resume may add estimates
    scenarios: ScenarioList | None = None  # of a sweep or a selection
    fixed_options: Mapping[str, object] = field(default_factory=dict)  # of those; they are in the identity
    programs: tuple[Program, ...] = ()  # those of its models that are outside programs

    def outside_files(self) -> list[str]:
        """Return the files that the programs seem to read by absolute paths."""
        return [os.fsdecode(path) for program in self.programs for path in program.outside_files]

    def addable_options(self) -> dict[str, Any]:
        """Return those of the ``addable`` options that are set, by name."""
        return {name: self.experiment[name] for name in self.addable if name in self.experiment}

    def with_scenarios(self, all_overrides: Sequence[Params]) -> "RunMetadata":
        """Return a copy whose identity has other scenarios. They have no labels."""
        assert self.scenarios is not None
        scenarios = self.scenarios._replace(overrides=all_overrides, labels=[""] * len(all_overrides))
        return replace(self, identity=scenarios.identity(self.fixed_options), scenarios=scenarios)

    def without_additions(self, stored: JsonObject) -> tuple["RunMetadata", list[str]]:
        """Return a copy whose identity has only a stored run's estimates, and the options that had more.

        ``stored`` describes that run's options. An option that has lost an entry stays as it is.
        """
        former = {}
        for name, entries in self.addable_options().items():
            before = stored.get(name) or {}
            if isinstance(before, dict) and before.keys() <= entries.keys():
                kept = {key: _without_added_items(entries[key], before[key]) for key in before}
                if list(describe_values(kept).items()) != list(describe_values(entries).items()):
                    former[name] = kept if name in stored else None
        return (self._with_options(former) if former else self), list(former)

    def _with_options(self, options: Mapping[str, object]) -> "RunMetadata":
        """Return a copy whose identity has other values of these options, and lacks those that are None."""
        identity = dict(self.identity)
        for name, value in options.items():
            identity[option_phrase(name)] = value
            if value is None:
                del identity[option_phrase(name)]
        scenarios = self.scenarios
        if scenarios:
            scenarios = scenarios._replace(shared=scenarios.shared._with_options(options))
        return replace(self, identity=identity, scenarios=scenarios)

    def columns(self) -> dict[str, str]:
        """Return the columns of the table ``runs`` that describe this run."""
        return {
            "kind": self.kind,
            "model": self.model,
            "params": json.dumps(describe_values(self.params)),
            "experiment": json.dumps(describe_values(self.experiment)),
        }


def _without_added_items(value: object, described: object) -> object:
    """Return the list of levels that a stored entry had, if ``value`` has them all, or else ``value``."""
    if isinstance(value, list | tuple) and isinstance(described, list) and set(described) <= set(value):
        return described
    return value


def experiment_metadata(experiment: Experiment, sampler: AnySampler) -> RunMetadata:
    """Describe a run of this experiment.

    Options at their defaults are left out, so that a later release may add options and still resume the run.
    A parameter that equals the model's own default is likewise no part of the identity.
    """
    options = {}
    not_options = ("params", experiment._function_name())
    for option in fields(experiment):
        if option.name in not_options:
            continue
        value = getattr(experiment, option.name)
        if not _is_default(value, option.default):
            options[option.name] = value
    identity: JsonObject = {"the kind of experiment": experiment._kind, MODEL_PHRASE: experiment._function}
    programs = (experiment._function,) if isinstance(experiment._function, Program) else ()
    for program in programs:
        identity |= {MODEL_PHRASE: program.parse, **program.identity}
    for name, value in sorted(experiment._params.items()):
        if not _is_default(value, sampler.defaults.get(name, MISSING)):
            identity[parameter_phrase(name)] = value
    identity |= {option_phrase(name): value for name, value in (options | sampler.input_data()).items()}
    model, addable = name_of(experiment._function), experiment._addable_options
    return RunMetadata(
        experiment._kind, model, experiment._params, options, identity, addable=addable, programs=programs
    )


def _is_default(value: object, default: object) -> bool:
    """Return whether the value is its default. Only text and numbers are safe to compare with ``==``."""
    are_simple = isinstance(value, str | Real) and isinstance(default, str | Real)
    return value is default or (are_simple and value == default)


def parameter_phrase(name: str) -> str:
    """Return a parameter's key in a run's identity."""
    return f"{PARAMETER_PHRASE}{name!r}"


def option_phrase(name: str) -> str:
    """Return an option's key in a run's identity."""
    return f"the option {name!r}"


def parameter_rows(run: Row) -> list[JsonObject]:
    """Return the rows of the table ``parameters`` for one row of the table ``runs``.

    A dict, a dataclass or another object has a row as a whole, and one for each of its fields.
    """
    ids = {name: run[name] for name in ("run_id", "parent_id", "scenario")}
    rows = []
    for name, value in _with_nested_fields(json.loads(run["params"])).items():
        is_number = isinstance(value, int | float) and abs(value) < _MAX_STORED_NUMBER
        number = float(value) if is_number else None
        text = value if isinstance(value, str) else json.dumps(value)
        rows.append(ids | {"name": name, "number": number, "text": text})
    return rows


def _with_nested_fields(params: JsonObject) -> JsonObject:
    """Add an entry such as ``plan.beds`` for each field of a nested dict, at any depth."""
    nested = {}
    for name, value in params.items():
        if isinstance(value, dict):
            nested.update({f"{name}.{key}": item for key, item in value.items()})
    return params | _with_nested_fields(nested) if nested else params


def versions() -> JsonObject:
    """Return the versions of distsim, of Python, and of those libraries that have been imported so far."""
    imported = (name for name in _LIBRARIES if name in sys.modules)
    return {
        "distsim": __version__,
        "streams": streams.VERSION,
        "python": platform.python_version(),
        "machine": platform.machine(),
        **{name: getattr(sys.modules[name], "__version__", None) for name in imported},
    }
