"""This module finds the scenario that the user means by a sweep's ``baseline``.

The user may give its label, some of its parameters' values, or its position. Values are matched by content,
since a job file cannot supply the very objects that the scenarios hold.
"""

import operator
import pickle
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np

from distsim.compare.scenarios.scenario_set import ScenarioSet
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.parameter_types import switch_value
from distsim.running import describing

_MAX_DEPTH = 8  # of objects inside objects; some limit is needed, since an object may hold itself
_EXACT_DIGITS = 17  # these tell any two floats apart
_LABEL_DIGITS = 12  # as many as a label shows
_UNSET = object()


def find_baseline(baseline: object, scenario_set: ScenarioSet) -> int:
    """Return the position of the baseline among the scenarios. By default it is the first."""
    labels = scenario_set.labels
    if baseline is None:
        return 0
    if isinstance(baseline, str) and baseline in labels:
        return labels.index(baseline)
    position = _find_by_value(baseline, scenario_set)
    if position is None:
        position = _find_by_number(baseline, labels)
    if position is not None:
        return position
    hint = f"They are: {checks.quoted_list(labels)}."
    if isinstance(baseline, str):
        hint = checks.choices_hint(baseline, labels)
    raise InputError(f"baseline={baseline!r:.200} is not one of the scenarios. {hint}")


def _find_by_value(baseline: object, scenario_set: ScenarioSet) -> int | None:
    """Find a scenario by a dict of some parameters, or by the value of the only parameter that is swept.

    If several match, a scenario whose other parameters are at their defaults is preferred. After that, the
    very same object is preferred to equal content, and equal content to floats that agree only when rounded.
    """
    swept = list(dict.fromkeys(name for values in scenario_set.values for name in values))
    if not isinstance(baseline, Mapping) and len(swept) != 1:
        return None
    wanted = baseline if isinstance(baseline, Mapping) else {swept[0]: baseline}
    checks.require_known(wanted, swept, "parameter in baseline:")
    tests = (operator.is_, partial(_matches, digits=_EXACT_DIGITS), partial(_matches, digits=_LABEL_DIGITS))
    for target in ({**scenario_set.defaults, **wanted}, wanted):
        for is_match in tests:
            for k, values in enumerate(scenario_set.values):
                if all(is_match(values.get(name, _UNSET), value) for name, value in target.items()):
                    return k
    return None


def _find_by_number(baseline: object, labels: Sequence[str]) -> int | None:
    """Find a scenario by a numeric name, such as a year, or else by its position.

    The position may also be the end of a label, as in "demand=<DataFrame> #1".
    """
    if type(baseline) is int:
        if str(baseline) in labels:
            return labels.index(str(baseline))
        return baseline if 0 <= baseline < len(labels) else None
    match = re.fullmatch(r"(\w+).* #(\d+)", baseline) if isinstance(baseline, str) else None
    if match is None:
        return None
    parameter, position = match[1], int(match[2])
    return position if position < len(labels) and parameter in labels[position] else None


def _matches(actual: Any, wanted: Any, digits: int, depth: int = _MAX_DEPTH) -> bool:
    """Compare a scenario's value with the user's by content, with floats to so many significant digits.

    A function, an enum or a path may be given by its name, and an object by a dict of its fields.
    """
    if actual is wanted or depth == 0:
        return actual is wanted
    if isinstance(actual, float) and isinstance(wanted, int | float):
        return f"{actual:.{digits}g}" == f"{wanted:.{digits}g}"
    if isinstance(wanted, str) and describing.describe(actual) == wanted:
        return True
    if isinstance(actual, bool) and switch_value(wanted) is actual:
        return True
    if hasattr(actual, "equals"):  # a data frame or an Arrow table
        return type(actual) is type(wanted) and bool(actual.equals(wanted))
    part_matches = partial(_matches, digits=digits, depth=depth - 1)
    if isinstance(actual, partial) and isinstance(wanted, partial):
        return part_matches(
            (actual.func, actual.args, actual.keywords), (wanted.func, wanted.args, wanted.keywords)
        )
    if _is_sequence(actual) and _is_sequence(wanted):
        return len(actual) == len(wanted) and all(map(part_matches, actual, wanted))
    if _is_sequence(actual) or _is_sequence(wanted):
        return False
    is_given_as_dict = isinstance(wanted, Mapping)
    if is_given_as_dict or (type(actual) is type(wanted) and _is_defined_by_fields(actual)):
        fields = describing.fields_of(actual, private=not is_given_as_dict)
        others = describing.fields_of(wanted, private=True)
        if fields is not None and others is not None:
            return fields.keys() == others.keys() and all(part_matches(fields[k], others[k]) for k in fields)
    return _are_equal(actual, wanted)


def _are_equal(actual: object, wanted: object) -> bool:
    """Compare by ``==`` if the class defines it and it gives one truth value, and otherwise by pickles."""
    with suppress(Exception):
        is_equal = actual == wanted
        if isinstance(is_equal, bool | np.bool_) and _defines_equality(actual):
            return bool(is_equal)
    with suppress(Exception):  # sparse matrices, for example, come this far
        return pickle.dumps(actual) == pickle.dumps(wanted)
    return False


def _is_sequence(value: object) -> bool:
    """Return whether the value is compared item by item, whatever its container."""
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_defined_by_fields(value: object) -> bool:
    """Return whether the value's attributes are all of its content.

    That is not so for a date or a deque, whose state lies elsewhere, or for a class with its own equality.
    """
    constructor: object = type(value).__new__
    return is_dataclass(value) or (constructor is object.__new__ and not _defines_equality(value))


def _defines_equality(value: object) -> bool:
    """Return whether the value's class, or any base but ``object``, defines ``==``."""
    return any("__eq__" in vars(kind) for kind in type(value).__mro__[:-1])
