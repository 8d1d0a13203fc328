"""What a run is, for its row in the store and for the check before a resume."""

import json
import os
import platform
import sys
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from distsim._version import __version__
from distsim.engine.tasks import AnyKernel
from distsim.experiments.base import Experiment
from distsim.models import streams
from distsim.models.params import is_distribution, name_of

MODEL = "the model's code"
_MOST_SHOWN = 100  # entries


@dataclass
class About:
    kind: str
    model: str
    params: Mapping[str, Any] = field(default_factory=dict)
    experiment: Mapping[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)  # by the words that a message would use

    def columns(self) -> dict[str, Any]:
        return {"kind": self.kind, "model": self.model} | {
            name: json.dumps(describe(getattr(self, name), top=True)) for name in ("params", "experiment")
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
        f"the parameter {name!r}": value
        for name, value in sorted(experiment._params.items())
        if not _same(value, kernel.defaults.get(name, MISSING))
    }
    identity |= {f"the option {name!r}": value for name, value in (given | kernel.data()).items()}
    return About(experiment._kind, name_of(experiment._function), experiment._params, given, identity)


def _same(value: Any, default: Any) -> bool:
    return value is default or (
        isinstance(value, str | Real) and isinstance(default, str | Real) and value == default
    )


def describe(value: Any, top: bool = False) -> Any:
    """For people to read, as JSON. Whatever is large or not data is only named."""
    value = _as_builtin(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if isinstance(value, Mapping) and (top or len(value) <= _MOST_SHOWN):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range) and len(value) <= _MOST_SHOWN:
        return [describe(item) for item in value]
    if callable(value):
        return name_of(value)
    shape = getattr(value, "shape", None)
    return f"<{type(value).__name__} {shape}>" if shape else f"<{type(value).__name__}>"


def _as_builtin(value: Any) -> Any:
    """A small array, a path, a dataclass or a frozen distribution, as Python's own types."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= _MOST_SHOWN):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name, None) for f in fields(value)}
    if is_distribution(value) and hasattr(value, "kwds"):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return {"dist": value.dist.name} | dict(zip(names, value.args, strict=False)) | value.kwds
    return value


def parameter_rows(row: Mapping[str, Any]) -> list[dict[str, Any]]:
    shared = {name: row[name] for name in ("run_id", "parent_id", "scenario")}
    params = json.loads(row["params"])
    inner = {
        f"{name}.{k}": v
        for name, value in params.items()
        if isinstance(value, dict)
        for k, v in value.items()
    }
    return [
        shared
        | {
            "name": name,
            "number": float(value) if isinstance(value, int | float) and abs(value) < 1e308 else None,
            "text": value if isinstance(value, str) else json.dumps(value),
        }
        for name, value in (params | inner).items()
    ]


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
