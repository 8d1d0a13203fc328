"""Users' values as JSON, for people to read. Whatever is large or not data is only named."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from math import isfinite
from types import ModuleType
from typing import Any

import numpy as np

from distsim.inputs import curves
from distsim.models.params import is_distribution, name_of
from distsim.snapshot.objects import attributes

_MOST_SHOWN = 100  # entries
_DEEPEST_OBJECT = 2  # a plain object may reach a whole simulation, and itself
_DEEPEST = 32
_ATOMS = (bool, int, str, type(None))


def describe(value: Any, depth: int = 0, objects: int = 0) -> Any:
    """``objects`` counts the plain objects that it lies inside."""
    if type(value) in _ATOMS:
        return value
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= _MOST_SHOWN):
        value = value.tolist()
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, _ATOMS):
        return value
    if isinstance(value, float):
        return value if isfinite(value) else str(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, date | time | timedelta | Decimal | Fraction):
        return curves.label(value)
    inside = _inside(value, depth + 1, objects) if depth < _DEEPEST else None
    return _named(value) if inside is None else inside


def each(values: Mapping[str, Any]) -> dict[str, Any]:
    return {str(key): describe(item) for key, item in values.items()}


def _inside(value: Any, depth: int, objects: int) -> Any:
    if isinstance(value, list | tuple | range):
        return [describe(item, depth, objects) for item in value] if len(value) <= _MOST_SHOWN else None
    is_plain = not (isinstance(value, Mapping) or is_dataclass(value) or is_distribution(value))
    if (is_plain and objects >= _DEEPEST_OBJECT) or (held := fields_of(value)) is None:
        return None
    if len(held) > _MOST_SHOWN or (is_plain and not held):
        return None
    return {_key(key): describe(item, depth, objects + is_plain) for key, item in held.items()}


def _key(key: Any) -> str:
    return str(key.name if isinstance(key, Enum) else key)


def _named(value: Any) -> str:
    if callable(value):
        return name_of(value)
    if isinstance(value, range):
        return repr(value)
    shape = getattr(value, "shape", None)
    return f"<{type(value).__name__} {shape}>" if shape else f"<{type(value).__name__}>"


def fields_of(value: Any, private: bool = False) -> Mapping[Any, Any] | None:
    """Of a dict, a dataclass, a frozen distribution or a plain object. None for a function or an array."""
    if isinstance(value, Mapping):
        return value
    if is_dataclass(value) and not isinstance(value, type):
        return {f.name: getattr(value, f.name, None) for f in fields(value)}
    if is_distribution(value) and hasattr(value, "kwds"):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return {"dist": value.dist.name} | dict(zip(names, value.args, strict=False)) | dict(value.kwds)
    if _is_code_or_array(value) or not ((held := attributes(value)) or hasattr(value, "__dict__")):
        return None
    return {name: item for name, item in held.items() if private or not name.startswith("_")}


def _is_code_or_array(value: Any) -> bool:
    is_function = callable(value) and (hasattr(value, "__name__") or hasattr(value, "func"))
    return is_function or isinstance(value, Enum | ModuleType) or hasattr(type(value), "shape")


def flattened(described: Any, name: str) -> dict[str, Any]:
    """The leaves of nested tables, as ``plan.ward.beds``."""
    if not isinstance(described, dict):
        return {name: described}
    return {k: v for key, item in described.items() for k, v in flattened(item, f"{name}.{key}").items()}
