"""Copy to a worker the driver's settings of Python and NumPy that change what a model computes or reports.

A warning that the user has turned into an error, for example, must be an error on every worker too.
"""

import decimal
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class InterpreterSettings(NamedTuple):
    """The process-wide settings that a model may depend on, in a form that can be pickled."""

    warning_filters: list[tuple[Any, ...]]  # as in warnings.filters, with each category given by name
    log_levels: dict[str, int]
    logs_disabled_to: int  # the level that was passed to logging.disable
    float_errors: dict[str, Any]  # the arguments of np.errstate
    decimals: decimal.Context
    recursion_limit: int


def capture() -> InterpreterSettings:
    """Return this process's settings. NumPy's error callbacks are left out, since they cannot be sent."""
    return InterpreterSettings(
        [(action, text, _category_name(kind), *place) for action, text, kind, *place in warnings.filters],
        _log_levels(),
        logging.root.manager.disable,
        {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")},
        decimal.getcontext().copy(),
        sys.getrecursionlimit(),
    )


@contextmanager
def applied(settings: InterpreterSettings) -> Iterator[None]:
    """Apply the settings for the length of a task, since a Ray worker may also run the user's own tasks."""
    levels, disabled = _log_levels(), logging.root.manager.disable
    float_errors = np.errstate(**settings.float_errors)
    with warnings.catch_warnings(), float_errors, decimal.localcontext(settings.decimals):
        warnings.resetwarnings()
        filters: Any = warnings.filters
        for action, text, name, *location in settings.warning_filters:
            filters.append((action, text, _category_matching(name), *location))
        sys.setrecursionlimit(max(settings.recursion_limit, sys.getrecursionlimit()))
        _set_logging(settings.log_levels, settings.logs_disabled_to)
        try:
            yield
        finally:
            _set_logging(levels, disabled)


def _log_levels() -> dict[str, int]:
    """Return the level of each logger that has one set, by the logger's name."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {log.name: log.level for log in loggers if isinstance(log, logging.Logger) and log.level}


def _set_logging(levels: dict[str, int], disabled_to: int) -> None:
    """Give the loggers exactly these levels, and unset the level of every other logger."""
    for name in _log_levels().keys() | levels.keys():
        if (logger := logging.getLogger(name)).level != levels.get(name, logging.NOTSET):
            logger.setLevel(levels.get(name, logging.NOTSET))
    logging.disable(disabled_to)


def _category_name(category: object) -> tuple[str, str]:
    """Return the module and the name of a category of warning."""
    return getattr(category, "__module__", ""), getattr(category, "__qualname__", "")


@cache
def _category_matching(name: tuple[str, str]) -> type:
    """Return a category that matches warnings by name, so that a worker need not import the real one."""

    class ByName(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return name in map(_category_name, category.__mro__)

    return ByName(name[1], (Warning,), {"__module__": name[0]})
