"""The settings of Python and NumPy that change what a model does or says, as the driver has them."""

import decimal
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Ambient(NamedTuple):
    warning_filters: list[tuple[Any, ...]]
    log_levels: dict[str, int]
    logs_disabled_to: int
    float_errors: dict[str, Any]
    decimals: decimal.Context
    recursion_limit: int


def capture() -> Ambient:
    return Ambient(
        [(action, text, _name(kind), *place) for action, text, kind, *place in warnings.filters],
        _log_levels(),
        logging.root.manager.disable,
        {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")},
        decimal.getcontext().copy(),
        sys.getrecursionlimit(),
    )


@contextmanager
def applied(ambient: Ambient) -> Iterator[None]:
    """Only for a while, since a Ray worker may also run the user's own tasks."""
    levels, disabled = _log_levels(), logging.root.manager.disable
    with (
        warnings.catch_warnings(),
        np.errstate(**ambient.float_errors),
        decimal.localcontext(ambient.decimals),
    ):
        warnings.resetwarnings()
        filters: Any = warnings.filters
        filters += [
            (action, text, _category(name), *rest) for action, text, name, *rest in ambient.warning_filters
        ]
        sys.setrecursionlimit(max(ambient.recursion_limit, sys.getrecursionlimit()))
        _set_logging(ambient.log_levels, ambient.logs_disabled_to)
        try:
            yield
        finally:
            _set_logging(levels, disabled)


def _log_levels() -> dict[str, int]:
    """Of the loggers that have one of their own."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {one.name: one.level for one in loggers if isinstance(one, logging.Logger) and one.level}


def _set_logging(levels: dict[str, int], disabled_to: int) -> None:
    for name in _log_levels().keys() | levels.keys():
        if (logger := logging.getLogger(name)).level != levels.get(name, logging.NOTSET):
            logger.setLevel(levels.get(name, logging.NOTSET))
    logging.disable(disabled_to)


def _name(category: Any) -> tuple[str, str]:
    return getattr(category, "__module__", ""), getattr(category, "__qualname__", "")


@cache
def _category(name: tuple[str, str]) -> type:
    """It matches by name, so that a worker need not import every library that has set a filter."""

    class ByName(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return name in map(_name, category.__mro__)

    return ByName(name[1], (Warning,), {"__module__": name[0]})
