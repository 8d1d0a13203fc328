"""A checkpoint's file: a JSON document and the arrays in it, as an .npz. Reading one runs no stored code."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from distsim.stats import Array

DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, NotImplementedError, RuntimeError)
_REFERENCE = "$array"


class Checkpoint(NamedTuple):
    header: dict[str, Any]
    tree: Any  # JSON's types, and arrays
    arrays: Mapping[str, Array]  # by their names in the file


def dumps(header: dict[str, Any], tree: Any) -> bytes:
    arrays: dict[str, Array] = {}

    def refer(array: object) -> dict[str, str]:
        if not isinstance(array, np.ndarray):
            raise TypeError(f"A checkpoint cannot hold a {type(array).__name__}.")
        arrays[name := f"a{len(arrays)}"] = array
        return {_REFERENCE: name}

    document = json.dumps({"header": header, "tree": tree}, default=refer)
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, document=np.frombuffer(document.encode(), np.uint8), **arrays)
    return file.getvalue()


def loads(data: bytes) -> Checkpoint:
    """Raises one of DAMAGE unless the whole file passes its checksums."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(name)), allow_pickle=False
            )
            for name in archive.namelist()
        }

    def resolve(node: dict[str, Any]) -> Any:
        return arrays[node[_REFERENCE]] if node.keys() == {_REFERENCE} else node

    document = json.loads(arrays.pop("document").tobytes(), object_hook=resolve)
    return Checkpoint(document["header"], document["tree"], arrays)
