"""This module turns the user's values into JSON, for people to read in labels, tables and reports.

A value that is large, or is not data, is only named, as in ``<DataFrame (500, 3)>``. So a description cannot
be turned back into the value, and two different values may have the same one.
"""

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

from distsim._types import JsonObject, Params
from distsim.inputs import curves
from distsim.models.params import is_distribution, name_of
from distsim.snapshot.objects import attributes

# These limits are judgements, which trade a complete description against one that stays small.
_MAX_ITEMS = 100  # of a list, an array or a dict; a larger one is only named
_MAX_OBJECT_DEPTH = 2  # of plain objects inside each other, since one may reach a whole simulation
_MAX_DEPTH = 32  # of any nesting, since a list may hold itself

_JSON_SCALARS = (bool, int, str, type(None))


def describe(value: object, depth: int = 0, object_depth: int = 0) -> object:
    """Return the value as JSON data.

    ``depth`` counts all the containers around it, and ``object_depth`` those that are plain objects.
    """
    if type(value) in _JSON_SCALARS:  # the common case; subclasses such as enums are handled below
        return value
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= _MAX_ITEMS):
        value = value.tolist()
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, _JSON_SCALARS):
        return value
    if isinstance(value, float):
        return value if isfinite(value) else str(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, date | time | timedelta | Decimal | Fraction):
        return curves.format_label(value)
    contents = _describe_contents(value, depth + 1, object_depth) if depth < _MAX_DEPTH else None
    return _placeholder(value) if contents is None else contents


def describe_values(values: Params) -> JsonObject:
    """Describe each value of a dict, however many there are."""
    return {str(key): describe(item) for key, item in values.items()}


def _describe_contents(value: object, depth: int, object_depth: int) -> list[object] | JsonObject | None:
    """Describe the items or the fields of a value, or return None if it should only be named."""
    if isinstance(value, list | tuple | range):
        return [describe(item, depth, object_depth) for item in value] if len(value) <= _MAX_ITEMS else None
    is_plain_object = not (isinstance(value, Mapping) or is_dataclass(value) or is_distribution(value))
    if is_plain_object:
        if object_depth >= _MAX_OBJECT_DEPTH:
            return None
        object_depth += 1
    contents = fields_of(value)
    if contents is None or len(contents) > _MAX_ITEMS or (is_plain_object and not contents):
        return None
    described = {}
    for key, item in contents.items():
        name = key.name if isinstance(key, Enum) else key
        described[str(name)] = describe(item, depth, object_depth)
    return described


def _placeholder(value: object) -> str:
    """Return a short text for a value whose contents are not shown: its name, or its type and shape."""
    if callable(value):
        return name_of(value)
    if isinstance(value, range):
        return repr(value)
    shape = getattr(value, "shape", None)
    return f"<{type(value).__name__} {shape}>" if shape else f"<{type(value).__name__}>"


def fields_of(value: Any, private: bool = False) -> Mapping[Any, object] | None:
    """Return the fields of a dict, a dataclass, a frozen SciPy distribution or a plain object.

    Return None for anything else, such as a function or an array. With ``private``, a plain object's
    attributes that start with an underscore count too.
    """
    if isinstance(value, Mapping):
        return value
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    if is_distribution(value) and hasattr(value, "kwds"):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return {"dist": value.dist.name} | dict(zip(names, value.args, strict=False)) | dict(value.kwds)
    if _is_opaque(value):
        return None
    contents = attributes(value)
    if not contents and not hasattr(value, "__dict__"):
        return None
    return {name: item for name, item in contents.items() if private or not name.startswith("_")}


def _is_opaque(value: object) -> bool:
    """Return whether the value is a function, an enum, a module or an array, whose attributes say nothing."""
    is_function = callable(value) and (hasattr(value, "__name__") or hasattr(value, "func"))
    return is_function or isinstance(value, Enum | ModuleType) or hasattr(type(value), "shape")


def flatten(described: object, name: str) -> JsonObject:
    """Return the innermost values of nested dicts, under dotted names such as ``plan.ward.beds``."""
    if not isinstance(described, dict):
        return {name: described}
    flat = {}
    for key, item in described.items():
        flat.update(flatten(item, f"{name}.{key}"))
    return flat
