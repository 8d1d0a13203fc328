"""Checkpoints: a tree of plain data and arrays in an .npz file. Reading one runs no stored code."""

import enum
import io
import json
import zipfile
from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from distsim.stats import Array

_SEQUENCES: dict[str, type] = {kind.__name__: kind for kind in (tuple, set, frozenset)}
_MAPPINGS: dict[str, type] = {kind.__name__: kind for kind in (dict, OrderedDict)}
DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError, RuntimeError)


class Unsavable(Exception):
    """The tree holds something that only a pickle could store."""


def dumps(header: dict[str, Any], tree: Any, classes: Iterable[type]) -> bytes:
    """``header`` is plain JSON. Objects in ``tree`` must be of the given classes."""
    allowed, arrays = set(classes), dict[str, Array]()
    seen: set[int] = set()

    def encode(value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind is list:
            return [encode(item) for item in value]
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            arrays[key := f"a{len(arrays)}"] = np.asarray(value)
            return {"array" if isinstance(value, np.ndarray) else "scalar": key}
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
            slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
            fields = (
                vars(value) if hasattr(value, "__dict__") else {name: getattr(value, name) for name in slots}
            )
            return {"object": [kind.__qualname__, {k: encode(v) for k, v in fields.items()}]}
        raise Unsavable(kind.__qualname__)

    try:
        document = json.dumps({"header": header, "tree": encode(tree)})
    except RecursionError:
        raise Unsavable("structure that refers to itself") from None
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, document=np.frombuffer(document.encode(), np.uint8), **arrays)
    return file.getvalue()


def _is_plain(kind: Any) -> bool:
    return kind.__new__ is object.__new__


def _is_frozen(value: Any) -> bool:
    return bool(getattr(getattr(value, "__dataclass_params__", None), "frozen", False))


class Checkpoint:
    """Raises one of DAMAGE unless the whole file passes its checksums."""

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self._arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
        document = json.loads(self._arrays["document"].tobytes())
        self.header: dict[str, Any] = document["header"]
        self._tree = document["tree"]

    def tree(self, classes: Iterable[type]) -> Any:
        known: dict[str, Any] = {kind.__qualname__: kind for kind in classes}

        def decode(value: Any) -> Any:
            if isinstance(value, list):
                return [decode(item) for item in value]
            if not isinstance(value, dict):
                return value
            ((tag, body),) = value.items()
            if tag in ("array", "scalar"):
                return self._arrays[body] if tag == "array" else self._arrays[body][()]
            if tag in _SEQUENCES or tag in _MAPPINGS:
                return (_SEQUENCES | _MAPPINGS)[tag](decode(body))
            if tag == "deque":
                return deque(decode(body[0]), body[1])
            if tag == "enum":
                return known[body[0]][body[1]]
            fields = {name: decode(item) for name, item in body[1].items()}
            if tag == "named":
                return known[body[0]](**fields)
            made = object.__new__(known[body[0]])
            for name, item in fields.items():
                object.__setattr__(made, name, item)
            return made

        return decode(self._tree)
