"""This module converts a checkpoint to and from the bytes of its file, without pickle.

The file is NumPy's .npz. One member is a JSON document, in which {"$array": name} stands for another member.
So reading a checkpoint never runs stored code.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.engine.schema import PlainData
from distsim.stats import Array

# Reading a damaged file raises one of these.
DAMAGE_ERRORS = (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, RuntimeError)
_ARRAY_KEY = "$array"


class Checkpoint(NamedTuple):
    """The contents of a checkpoint's file."""

    header: JsonObject  # the run's options and fingerprint, and how many files of appended rows it covers
    tree: PlainData  # the state of each scenario's runner; None before any work is done
    arrays: Mapping[str, Array]  # every array, by its name in the file


def dumps(header: JsonObject, tree: PlainData) -> bytes:
    """Return the bytes of a checkpoint. ``tree`` may hold only JSON's types and NumPy arrays."""
    arrays: dict[str, Array] = {}

    def to_reference(array: object) -> dict[str, str]:
        if not isinstance(array, np.ndarray):
            raise TypeError(f"A checkpoint cannot hold a {type(array).__name__}.")
        name = f"a{len(arrays)}"
        arrays[name] = array
        return {_ARRAY_KEY: name}

    document = json.dumps({"header": header, "tree": tree}, default=to_reference)
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, document=np.frombuffer(document.encode(), np.uint8), **arrays)
    return file.getvalue()


def loads(data: bytes) -> Checkpoint:
    """Read a checkpoint, and raise one of ``DAMAGE_ERRORS`` unless the whole file passes its checksums."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            member = io.BytesIO(archive.read(name))
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)

    def from_reference(node: JsonObject) -> JsonObject | Array:
        return arrays[node[_ARRAY_KEY]] if node.keys() == {_ARRAY_KEY} else node

    document = json.loads(arrays.pop("document").tobytes(), object_hook=from_reference)
    return Checkpoint(document["header"], document["tree"], arrays)
