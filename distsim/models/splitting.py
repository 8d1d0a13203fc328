"""Split the whole value that a call returns into its named outputs.

A dict, a record or a frame names its outputs itself, and the user's ``outputs=`` chooses among them. For a
tuple, a list or an array, ``outputs=`` names the items. Anything else is a single output. Each output may
still be a curve or a table, which ``reader`` then flattens.
"""

from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models import values
from distsim.models.outputs import Names
from distsim.models.values import BlockLayout, LabelledArray, Members

DEFAULT_OUTPUT_NAME = "value"

NamedOutputs = list[tuple[str, object]]


def split_outputs(value: Any, outputs: Names | None, block: BlockLayout | None) -> NamedOutputs:
    """Return the name and value of each output. ``block`` is given if the value holds many replications."""
    if members := _named_members(value, outputs, block):
        if outputs:
            return [(name, _choose_member(members, name)) for name in outputs]
        return list(members.items())
    if _has_item_for_each_output(value, outputs, block):
        return list(zip(_names_for_items(len(value), outputs), value, strict=True))
    if outputs and len(outputs) > 1:
        return _split_array(value, outputs, block)
    if outputs:
        return [(outputs[0], value)]
    is_named_series = not block and isinstance(getattr(value, "name", None), str) and np.size(value) > 1
    return [(value.name if is_named_series else DEFAULT_OUTPUT_NAME, value)]


def _named_members(value: object, outputs: Names | None, block: BlockLayout | None) -> Members | None:
    """Return the value's members if their keys are all strings, and otherwise None.

    A Series with an index of strings counts too, except in a block, where its index is that of the calls.
    """
    members = values.members_of(value, outputs, label_rows=not block)
    if members is None and hasattr(value, "keys") and not (block and hasattr(value, "iloc")):
        keys = value.keys()
        members = values.as_dict(value) if all(isinstance(key, str) for key in keys) else None
    return members if members and all(isinstance(key, str) for key in members) else None


def _choose_member(members: Members, name: str) -> object:
    """Return the member that a name in ``outputs=`` means: a key, or "key.column" for a table's column."""
    if name not in members:
        key, _, column = name.partition(".")
        table = values.members_of(members[key]) if key in members else None
        if table and column in table:
            return table[column]
        checks.require_known([name], members, "name in outputs:")  # raises, with a hint of what was meant
    return members[name]


def _has_item_for_each_output(value: object, outputs: Names | None, block: BlockLayout | None) -> bool:
    """Return whether the value is a sequence of outputs, as against one curve or array."""
    if not isinstance(value, list | tuple):
        return False
    if block and value and np.ndim(value[0]) == 0:
        return False  # it is one output, with a number for each call
    if isinstance(value, tuple):
        return True
    if block and len(set(map(np.shape, value))) == 1:
        return False  # it is an array, in which the calls may lie along either axis
    return len(value) == len(outputs or ())


def _names_for_items(count: int, outputs: Names | None) -> Names:
    """Return the names of ``count`` unnamed items, and raise ``InputError`` if ``outputs`` does not fit."""
    if outputs is None and count != 1:
        raise InputError(
            f"The model returned {count} unnamed values. Name them with outputs=[...], or return a dict. "
            "For a curve, return a list or an array."
        )
    if outputs is not None and len(outputs) != count:
        raise _wrong_count_error(count, outputs)
    return outputs or (DEFAULT_OUTPUT_NAME,)


def _wrong_count_error(count: int, outputs: Names) -> InputError:
    """Return the error for a call that gave ``count`` values for these outputs."""
    return InputError(
        f"The model returned {count} value(s), but its outputs are {len(outputs)}: "
        f"{checks.quoted_list(outputs)}. Return one value for each, in every call."
    )


def _split_array(value: object, outputs: Names, block: BlockLayout | None) -> NamedOutputs:
    """Split an array along the one axis that has an item for each output."""
    array = values.to_labelled_array(DEFAULT_OUTPUT_NAME, value, block)
    lengths = [len(labels) for labels in array.axes] if array else []
    if array is None or len(outputs) not in lengths:
        raise _wrong_count_error(lengths[-1] if lengths else 1, outputs)
    if lengths.count(len(outputs)) > 1:
        raise InputError(
            f"The model returned an array of shape {tuple(lengths)}, so either axis could be the outputs "
            "that are named. Return a dict."
        )
    axis = lengths.index(len(outputs))
    other_axes = array.axes[:axis] + array.axes[axis + 1 :]
    slices = np.moveaxis(array.numbers, axis, 0)
    return [(name, LabelledArray(numbers, other_axes)) for name, numbers in zip(outputs, slices, strict=True)]
