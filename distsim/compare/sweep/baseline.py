"""Which scenario the user means by ``baseline``."""

import operator
import pickle
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np

from distsim.compare.scenarios.parsing import Setting
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.running import describing

_DEEPEST = 8  # of objects inside objects, which may hold themselves
_UNSET = object()


def find(given: Any, values: Sequence[Setting], labels: Sequence[str], defaults: Mapping[str, Any]) -> int:
    """``values`` has every swept parameter of each scenario. ``defaults`` has those that some leave out."""
    if given is None:
        return 0
    if isinstance(given, str) and given in labels:
        return labels.index(given)
    if (place := _by_value(given, values, defaults)) is None and (place := _by_number(given, labels)) is None:
        hint = (
            checks.hint(given, labels) if isinstance(given, str) else f"They are: {checks.listing(labels)}."
        )
        raise InputError(f"baseline={given!r:.200} is not one of the scenarios. {hint}")
    return place


def _by_value(given: Any, values: Sequence[Setting], defaults: Mapping[str, Any]) -> int | None:
    """Some of its parameters, or the value of the only one that is swept. The closest match wins."""
    swept = list(dict.fromkeys(name for one in values for name in one))
    if not isinstance(given, Mapping) and len(swept) != 1:
        return None
    wanted = given if isinstance(given, Mapping) else {swept[0]: given}
    checks.known(wanted, swept, "parameter in baseline:")
    for target in ({**defaults, **wanted}, wanted):
        for is_match in (operator.is_, partial(_same, digits=17), partial(_same, digits=12)):
            for k, one in enumerate(values):
                if all(is_match(one.get(name, _UNSET), value) for name, value in target.items()):
                    return k
    return None


def _by_number(given: Any, labels: Sequence[str]) -> int | None:
    """A name such as a year, or a position. A position may end a label, as in "demand=<DataFrame> #1"."""
    if type(given) is int:
        return (
            labels.index(str(given)) if str(given) in labels else given if 0 <= given < len(labels) else None
        )
    numbered = re.fullmatch(r"(\w+).* #(\d+)", given) if isinstance(given, str) else None
    if numbered and int(numbered[2]) < len(labels) and numbered[1] in labels[int(numbered[2])]:
        return int(numbered[2])
    return None


def _same(own: Any, wanted: Any, digits: int, depth: int = _DEEPEST) -> bool:
    """By content. A function, an enum or a path may be given by its name, and an object by its fields."""
    if own is wanted or depth == 0:
        return own is wanted
    if isinstance(own, float) and isinstance(wanted, int | float):
        return f"{own:.{digits}g}" == f"{wanted:.{digits}g}"
    if isinstance(wanted, str) and describing.describe(own) == wanted:
        return True
    if hasattr(own, "equals"):
        return type(own) is type(wanted) and bool(own.equals(wanted))
    inside = partial(_same, digits=digits, depth=depth - 1)
    if isinstance(own, partial) and isinstance(wanted, partial):
        return inside((own.func, own.args, own.keywords), (wanted.func, wanted.args, wanted.keywords))
    if _is_list(own) or _is_list(wanted):
        return (
            _is_list(own) and _is_list(wanted) and len(own) == len(wanted) and all(map(inside, own, wanted))
        )
    if pair := _fields_to_compare(own, wanted):
        fields, others = pair
        return fields.keys() == others.keys() and all(inside(fields[k], others[k]) for k in fields)
    return _equal(own, wanted)


def _fields_to_compare(own: Any, wanted: Any) -> tuple[Mapping[Any, Any], Mapping[Any, Any]] | None:
    is_described = isinstance(wanted, Mapping)
    if not is_described and not (type(own) is type(wanted) and _is_only_its_fields(own)):
        return None
    fields, others = (
        describing.fields_of(own, private=not is_described),
        describing.fields_of(wanted, private=True),
    )
    return None if fields is None or others is None else (fields, others)


def _equal(own: Any, wanted: Any) -> bool:
    with suppress(Exception):
        if isinstance(equal := own == wanted, bool | np.bool_) and _defines_equality(own):
            return bool(equal)
    with suppress(Exception):  # such as a sparse matrix
        return pickle.dumps(own) == pickle.dumps(wanted)
    return False


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_only_its_fields(value: Any) -> bool:
    """Not so a date or a deque, whose state lies elsewhere, or a class that says itself what is equal."""
    kind: Any = type(value)
    return is_dataclass(value) or (kind.__new__ is object.__new__ and not _defines_equality(value))


def _defines_equality(value: Any) -> bool:
    return any("__eq__" in vars(kind) for kind in type(value).__mro__[:-1])
