"""This module stores the state of a user's chain in a checkpoint, without pickle.

JSON's own values and lists are stored as they are. Anything else becomes ``{tag: content}``, where the tag
names its type. An instance of one of the user's classes is stored by its class name and its attributes, and
is rebuilt from a class that the caller supplies. So reading a checkpoint never runs stored code.
"""

import enum
from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from distsim.engine.schema import PlainData, Schema
from distsim.errors import InputError
from distsim.snapshot.objects import attributes

# The built-in containers, by their tags.
_SEQUENCES: dict[str, type] = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_MAPPINGS: dict[str, type] = {kind.__name__: kind for kind in (dict, OrderedDict)}


class UnstorableStateError(Exception):
    """The state holds something that only a pickle could store. The argument is the name of its class."""


def schema(classes: Iterable[type]) -> Schema[Any]:
    """Return the schema of a state that may hold these classes. Of two with one name, the later wins."""
    by_name = {kind.__qualname__: kind for kind in classes}
    allowed = set(by_name.values())
    return Schema(lambda state: _encode(state, allowed, set()), lambda stored: _decode(stored, by_name))


def _encode(value: Any, allowed: set[type], seen: set[int]) -> PlainData:
    """Return a value as tagged plain data. ``seen`` collects the ids of the user's objects encoded so far."""

    def encode(item: object) -> PlainData:
        return _encode(item, allowed, seen)

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is list:
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return {tag: np.asarray(value)}
    if kind in _SEQUENCES.values():
        return {kind.__name__: [encode(item) for item in value]}
    if kind in _MAPPINGS.values():
        return {kind.__name__: [[encode(k), encode(v)] for k, v in value.items()]}
    if kind is deque:
        return {"deque": [encode(list(value)), value.maxlen]}
    if kind in allowed:
        if isinstance(value, enum.Enum):
            return {"enum": [kind.__qualname__, value.name]}
        if hasattr(value, "_asdict"):
            return {"named": [kind.__qualname__, {k: encode(v) for k, v in value._asdict().items()}]}
        # Decoding uses object.__new__. A second reference to an object would come back as a separate object,
        # which is harmless only for a frozen dataclass.
        constructor: object = kind.__new__
        is_frozen = getattr(getattr(value, "__dataclass_params__", None), "frozen", False)
        if constructor is object.__new__ and (id(value) not in seen or is_frozen):
            seen.add(id(value))
            return {"object": [kind.__qualname__, {k: encode(v) for k, v in attributes(value).items()}]}
    raise UnstorableStateError(kind.__qualname__)


def _decode(stored: PlainData, classes: Mapping[str, type]) -> object:
    """Rebuild a value from tagged plain data."""
    if isinstance(stored, list):
        return [_decode(item, classes) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    if tag == "array":
        return content
    if tag == "scalar":
        return content[()]
    if container := _SEQUENCES.get(tag) or _MAPPINGS.get(tag):
        return container(_decode(content, classes))
    if tag == "deque":
        items, max_length = content
        return deque([_decode(item, classes) for item in items], max_length)
    class_name, fields = content
    return _decode_instance(tag, class_name, fields, classes)


def _decode_instance(tag: str, class_name: str, content: PlainData, classes: Mapping[str, Any]) -> object:
    """Rebuild an enum member, a named tuple or an ordinary object (without calling its ``__init__``)."""
    if class_name not in classes:
        raise InputError(
            f"The stored state holds a {class_name}, and no such class is found beside the model. Define or "
            "import it at the top of the model's file, or start a new run."
        )
    kind = classes[class_name]
    if tag == "enum":
        return kind[content]
    fields = {key: _decode(item, classes) for key, item in content.items()}
    if tag == "named":
        return kind(**fields)
    instance = object.__new__(kind)
    for key, item in fields.items():
        object.__setattr__(instance, key, item)
    return instance
