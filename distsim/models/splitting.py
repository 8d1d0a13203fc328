"""From all that a call returns to its outputs by name."""

from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models import orientation, values
from distsim.models.orientation import Block
from distsim.models.outputs import Names
from distsim.models.values import Labelled

UNNAMED = "value"

Named = list[tuple[str, Any]]


def split(value: Any, outputs: Names | None, block: Block | None) -> Named:
    """``outputs`` chooses among keys, or names items."""
    if members := _by_key(value, outputs, block):
        return [(name, _chosen(members, name)) for name in outputs] if outputs else list(members.items())
    if _has_an_item_for_each_output(value, outputs, block):
        return list(zip(_names_for(len(value), outputs), value, strict=True))
    if outputs and len(outputs) > 1:
        return _by_position(value, outputs, block)
    if outputs:
        return [(outputs[0], value)]
    is_named_curve = not block and isinstance(getattr(value, "name", None), str) and np.size(value) > 1
    return [(value.name if is_named_curve else UNNAMED, value)]


def _by_key(value: Any, outputs: Names | None, block: Block | None) -> dict[str, Any] | None:
    """Of a value that names its outputs itself. So does a Series of words, but not in a block."""
    members = values.members(value, outputs, labels_rows=not block)
    if members is None and hasattr(value, "keys") and not (block and hasattr(value, "iloc")):
        keys = value.keys()
        members = values.by_key(value) if all(isinstance(key, str) for key in keys) else None
    return members if members and all(isinstance(key, str) for key in members) else None


def _chosen(members: dict[str, Any], name: str) -> Any:
    """A key, or a column of a table under a key."""
    table, _, column = name.partition(".")
    if name not in members and table in members and column in (inner := values.members(members[table]) or {}):
        return inner[column]
    checks.known([] if name in members else [name], members, "name in outputs:")
    return members[name]


def _has_an_item_for_each_output(value: Any, outputs: Names | None, block: Block | None) -> bool:
    if not isinstance(value, list | tuple):
        return False
    if block and value and np.ndim(value[0]) == 0:
        return False  # one output, with a number for each call
    if isinstance(value, tuple):
        return True
    if block and len(set(map(np.shape, value))) == 1:
        return False  # an array, which may lie either way
    return len(value) == len(outputs or ())


def _names_for(count: int, outputs: Names | None) -> Names:
    if outputs is None and count != 1:
        raise InputError(
            f"The model returned {count} unnamed values. Name them with outputs=[...], or return a dict. "
            "For a curve, return a list or an array."
        )
    if outputs is not None and len(outputs) != count:
        raise _miscounted(count, outputs)
    return outputs or (UNNAMED,)


def _miscounted(count: int, outputs: Names) -> InputError:
    return InputError(
        f"The model returned {count} value(s), but its outputs are {len(outputs)}: "
        f"{checks.listing(outputs)}. Return one value for each, in every call."
    )


def _by_position(value: Any, outputs: Names, block: Block | None) -> Named:
    """An array whose columns, or whose rows, are the outputs that were named."""
    found = orientation.array(UNNAMED, value, block)
    lengths = [len(axis) for axis in found.axes] if found else []
    if found is None or len(outputs) not in lengths:
        raise _miscounted(lengths[-1] if lengths else 1, outputs)
    if lengths.count(len(outputs)) > 1:
        raise InputError(
            f"The model returned an array of shape {tuple(lengths)}, so either axis could be the outputs "
            "that are named. Return a dict."
        )
    axis = lengths.index(len(outputs))
    others, each = found.axes[:axis] + found.axes[axis + 1 :], np.moveaxis(found.numbers, axis, 0)
    return [(name, Labelled(one, others)) for name, one in zip(outputs, each, strict=True)]
