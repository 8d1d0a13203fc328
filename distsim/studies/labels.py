"""What a scenario is called, and which one is the baseline."""

import operator
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.running import describing
from distsim.studies.scenarios import Setting

_LONGEST_VALUE = 40  # characters
_UNSET = object()


def of(settings: Sequence[Setting]) -> list[str]:
    """By the values. Of an object or a dict, only the fields that differ between scenarios."""
    flat = [{name: _shown(value) for name, value in setting.items()} for setting in settings]
    for name in dict.fromkeys(name for setting in settings for name in setting):
        having = [(one, setting[name]) for one, setting in zip(flat, settings, strict=True) if name in one]
        if any(isinstance(one[name], dict) for one, _ in having):
            _spread(name, having)
    labels = [", ".join(f"{name}={value!s:.{_LONGEST_VALUE}}" for name, value in one.items()) for one in flat]
    labels = [label if setting else "defaults" for label, setting in zip(labels, settings, strict=True)]
    if len(set(labels)) == len(labels) and all(labels):
        return labels
    return [f"{label} #{k}".strip() for k, label in enumerate(labels)]


def _spread(name: str, having: list[tuple[dict[str, Any], Any]]) -> None:
    """Put the fields that differ in the place of the whole, after its class if the classes differ."""
    tables = [
        (one, value, describing.flattened(one[name], name))
        for one, value in having
        if isinstance(one[name], dict)
    ]
    first = tables[0][2]
    differing = {
        k for *_, table in tables for k in first.keys() | table.keys() if table.get(k) != first.get(k)
    }
    is_one_class = len({type(value) for _, value in having}) == 1
    for one, value, table in tables:
        del one[name]
        if not is_one_class and not isinstance(value, Mapping):
            one[name] = type(value).__name__
        is_alone = len(tables) == 1
        one.update({key: _shown(item) for key, item in table.items() if key in differing or is_alone})


def _shown(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else describing.describe(value)


def baseline(
    given: Any, values: Sequence[Setting], labels: Sequence[str], defaults: Mapping[str, Any]
) -> int:
    """By its name, some of its parameters, the value of the only parameter that is swept, or its position.

    ``values`` has every swept parameter of each scenario, whether it sets it or not.
    """
    if given is None:
        return 0
    if isinstance(given, str) and given in labels:
        return labels.index(given)
    swept = list(dict.fromkeys(name for one in values for name in one))
    if isinstance(given, Mapping):
        checks.known(given, swept, "parameter in baseline:")
    if isinstance(given, Mapping) or len(swept) == 1:
        wanted = given if isinstance(given, Mapping) else {swept[0]: given}
        if (
            found := _matching(wanted, values, {k: v for k, v in defaults.items() if k in swept})
        ) is not None:
            return found
    if (place := _position(given, labels)) is not None:
        return place
    raise InputError(f"baseline={given!r:.200} is not one of the scenarios. {checks.hint(given, labels)}")


def _matching(
    wanted: Mapping[str, Any], values: Sequence[Setting], defaults: Mapping[str, Any]
) -> int | None:
    """The very objects come before equal ones, and a scenario that has the ``defaults`` before the rest."""
    for target in ({**defaults, **wanted}, wanted):
        for is_same in (operator.is_, same):
            for k, one in enumerate(values):
                if all(is_same(one.get(name, _UNSET), value) for name, value in target.items()):
                    return k
    return None


def _position(given: Any, labels: Sequence[str]) -> int | None:
    """A number, which may end a label such as "demand=<DataFrame> #1"."""
    if isinstance(given, str):
        match = re.fullmatch(r".*=<.*> #(\d+)", given)
        return int(match[1]) if match and int(match[1]) < len(labels) else None
    if type(given) is int and str(given) in labels:  # a name, such as a year
        return labels.index(str(given))
    return given if type(given) is int and 0 <= given < len(labels) else None


def same(own: Any, wanted: Any, depth: int = 8) -> bool:
    """By content, with floats to 12 digits. A function, an enum or a path may be given by its name."""
    if own is wanted:
        return True
    if isinstance(own, Real) and isinstance(wanted, Real):
        return bool(own == wanted or _shown(float(own)) == _shown(float(wanted)))
    if isinstance(wanted, str):
        return bool(isinstance(own, str) and own == wanted) or describing.describe(own) == wanted
    if hasattr(own, "equals") and type(own) is type(wanted):
        return bool(own.equals(wanted))
    if isinstance(own, np.ndarray) and own.dtype != object:
        return isinstance(wanted, np.ndarray | list | tuple) and np.array_equal(own, wanted)
    if isinstance(own, list | tuple | range) and isinstance(wanted, list | tuple | range | np.ndarray):
        return len(own) == len(wanted) and all(same(a, b, depth) for a, b in zip(own, wanted, strict=True))
    fields = describing.fields_of(own, private=not isinstance(wanted, Mapping))
    others = describing.fields_of(wanted, private=True)
    if fields is not None and others is not None:
        is_alike = isinstance(wanted, Mapping) or type(own) is type(wanted)
        return (
            is_alike
            and depth > 0
            and fields.keys() == others.keys()
            and all(same(fields[k], others[k], depth - 1) for k in fields)
        )
    return (own == wanted) is True
