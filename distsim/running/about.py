"""What a run is, for its row in the store and for the check before a resume."""

import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from numbers import Real
from typing import Any

from distsim._version import __version__
from distsim.engine.tasks import AnyKernel
from distsim.experiments.shared.base import Experiment
from distsim.models.params import name_of
from distsim.running import describing
from distsim.sampling import streams

MODEL = "the model's code"


@dataclass
class About:
    kind: str
    model: str
    params: Mapping[str, Any] = field(default_factory=dict)
    experiment: Mapping[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)  # by the words that a message would use
    has_seed: bool = True  # an analysis of saved data draws no random numbers

    def columns(self) -> dict[str, Any]:
        return {"kind": self.kind, "model": self.model} | {
            name: json.dumps(describing.each(getattr(self, name))) for name in ("params", "experiment")
        }


def about(experiment: Experiment, kernel: AnyKernel) -> About:
    # Options left at their defaults are left out, so that a later release may add some.
    given = {
        f.name: getattr(experiment, f.name)
        for f in fields(experiment)
        if f.name not in ("params", experiment._function_name())
        and (f.default is MISSING or not _same(getattr(experiment, f.name), f.default))
    }
    identity = {"the kind of experiment": experiment._kind, MODEL: experiment._function}
    identity |= {
        parameter(name): value
        for name, value in sorted(experiment._params.items())
        if not _same(value, kernel.defaults.get(name, MISSING))
    }
    identity |= {f"the option {name!r}": value for name, value in (given | kernel.data()).items()}
    return About(experiment._kind, name_of(experiment._function), experiment._params, given, identity)


def _same(value: Any, default: Any) -> bool:
    return value is default or (
        isinstance(value, str | Real) and isinstance(default, str | Real) and value == default
    )


def parameter(name: str) -> str:
    """What a message calls it."""
    return f"the parameter {name!r}"


def parameter_rows(row: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A table, a dataclass or an object has a row as a whole, and one for each of its fields."""
    shared = {name: row[name] for name in ("run_id", "parent_id", "scenario")}
    return [
        shared
        | {
            "name": name,
            "number": float(value) if isinstance(value, int | float) and abs(value) < 1e308 else None,
            "text": value if isinstance(value, str) else json.dumps(value),
        }
        for name, value in _with_fields(json.loads(row["params"])).items()
    ]


def _with_fields(params: dict[str, Any]) -> dict[str, Any]:
    inner = {
        f"{name}.{k}": v for name, one in params.items() if isinstance(one, dict) for k, v in one.items()
    }
    return params | _with_fields(inner) if inner else params


@cache
def _fixed_versions() -> dict[str, Any]:
    return {
        "distsim": __version__,
        "streams": streams.VERSION,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }


def versions() -> dict[str, Any]:
    loaded = (
        name for name in ("numpy", "scipy", "numba", "pyarrow", "ray", "simpy", "ciw") if name in sys.modules
    )
    return _fixed_versions() | {name: getattr(sys.modules[name], "__version__", None) for name in loaded}
