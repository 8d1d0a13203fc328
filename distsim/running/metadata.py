"""This module describes what a run is, for its row in the store and for the check before a resume."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from numbers import Real

from distsim._types import JsonObject, Params
from distsim._version import __version__
from distsim.engine.tasks import AnySampler
from distsim.experiments.shared.base import Experiment
from distsim.models.params import name_of
from distsim.running.describing import describe_values
from distsim.sampling import streams
from distsim.store.rows import Row

MODEL_PHRASE = "the model's code"  # the model's key in a run's identity
_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "ray", "simpy", "ciw")  # whose versions are recorded
_MAX_STORED_NUMBER = 1e308  # a larger integer might not fit a column of floats


@dataclass
class RunMetadata:
    """The kind, model, parameters and options of one run.

    ``identity`` holds everything that a resume may not change. Its keys are the phrases by which an error
    message names each part, such as "the parameter 'servers'". Checkpoints store those keys.
    """

    kind: str
    model: str  # its name
    params: Params = field(default_factory=dict)
    experiment: Mapping[str, object] = field(default_factory=dict)  # the experiment's options
    identity: dict[str, object] = field(default_factory=dict)
    has_seed: bool = True  # an analysis of saved data draws no random numbers

    def columns(self) -> dict[str, str]:
        """Return the columns of the table ``runs`` that describe this run."""
        return {
            "kind": self.kind,
            "model": self.model,
            "params": json.dumps(describe_values(self.params)),
            "experiment": json.dumps(describe_values(self.experiment)),
        }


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
    for name, value in sorted(experiment._params.items()):
        if not _is_default(value, sampler.defaults.get(name, MISSING)):
            identity[parameter_phrase(name)] = value
    identity |= {f"the option {name!r}": value for name, value in (options | sampler.input_data()).items()}
    return RunMetadata(experiment._kind, name_of(experiment._function), experiment._params, options, identity)


def _is_default(value: object, default: object) -> bool:
    """Return whether the value is its default. Only text and numbers are safe to compare with ``==``."""
    are_simple = isinstance(value, str | Real) and isinstance(default, str | Real)
    return value is default or (are_simple and value == default)


def parameter_phrase(name: str) -> str:
    """Return a parameter's key in a run's identity."""
    return f"the parameter {name!r}"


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
