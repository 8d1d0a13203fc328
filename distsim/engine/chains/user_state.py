"""A model's own state in a checkpoint, as tagged plain data. Reading it runs no stored code."""

import enum
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from distsim.engine.schema import Plain, Schema
from distsim.errors import InputError
from distsim.snapshot.objects import attributes

_SEQUENCES: dict[str, type] = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_MAPPINGS: dict[str, type] = {kind.__name__: kind for kind in (dict, OrderedDict)}


class Unsavable(Exception):
    """The state holds something that only a pickle could store."""


def schema(classes: Iterable[type]) -> Schema[Any]:
    """Objects in the state must be of these classes. Of two with one name, the later counts."""
    by_name = {kind.__qualname__: kind for kind in classes}
    allowed = set(by_name.values())
    return Schema(lambda state: _encode(state, allowed, set()), lambda stored: _decode(stored, by_name))


def _encode(value: Any, allowed: set[type], seen: set[int]) -> Plain:
    def encode(item: Any) -> Plain:
        return _encode(item, allowed, seen)

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return {"array" if isinstance(value, np.ndarray) else "scalar": np.asarray(value)}
    if kind in _SEQUENCES.values():
        return {kind.__name__: [encode(item) for item in value]}
    if kind in _MAPPINGS.values():
        return {kind.__name__: [[encode(k), encode(v)] for k, v in value.items()]}
    if kind is deque:
        return {"deque": [encode(list(value)), value.maxlen]}
    if kind in allowed and isinstance(value, enum.Enum):
        return {"enum": [kind.__qualname__, value.name]}
    if kind in allowed and hasattr(value, "_asdict"):
        return {"named": [kind.__qualname__, {k: encode(v) for k, v in value._asdict().items()}]}
    if kind in allowed and _is_plain(kind) and (id(value) not in seen or _is_frozen(value)):
        seen.add(id(value))  # a second reference to it would come back as a separate object
        return {"object": [kind.__qualname__, {k: encode(v) for k, v in attributes(value).items()}]}
    raise Unsavable(kind.__qualname__)


def _is_plain(kind: Any) -> bool:
    return kind.__new__ is object.__new__


def _is_frozen(value: Any) -> bool:
    return bool(getattr(getattr(value, "__dataclass_params__", None), "frozen", False))


def _decode(stored: Plain, classes: Mapping[str, Any]) -> Any:
    if isinstance(stored, list):
        return [_decode(item, classes) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, body),) = stored.items()
    if tag in ("array", "scalar"):
        return body if tag == "array" else body[()]
    if tag in _SEQUENCES or tag in _MAPPINGS:
        return (_SEQUENCES | _MAPPINGS)[tag](_decode(body, classes))
    if tag == "deque":
        return deque(_decode(body[0], classes), body[1])
    return _decode_object(tag, body[0], body[1], classes)


def _decode_object(tag: str, name: str, content: Plain, classes: Mapping[str, Any]) -> Any:
    if name not in classes:
        raise InputError(
            f"The stored state holds a {name}, and no such class is found beside the model. Define or "
            "import it at the top of the model's file, or start a new run."
        )
    if tag == "enum":
        return classes[name][content]
    fields = {key: _decode(item, classes) for key, item in content.items()}
    if tag == "named":
        return classes[name](**fields)
    made = object.__new__(classes[name])
    for key, item in fields.items():
        object.__setattr__(made, key, item)
    return made
