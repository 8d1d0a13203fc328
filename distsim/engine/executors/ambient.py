"""The settings of Python and NumPy that change what a model does or says, as the driver has them."""

import decimal
import logging
import sys
import warnings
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
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return Ambient(
        [(action, text, _name(kind), *place) for action, text, kind, *place in warnings.filters],
        {logger.name: logger.level for logger in loggers if isinstance(logger, logging.Logger)},
        logging.root.manager.disable,
        {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")},
        decimal.getcontext().copy(),
        sys.getrecursionlimit(),
    )


def apply(ambient: Ambient) -> None:
    warnings.resetwarnings()
    filters: Any = warnings.filters
    filters += [
        (action, text, _category(name), *place) for action, text, name, *place in ambient.warning_filters
    ]
    for name, level in ambient.log_levels.items():
        if level or name in logging.root.manager.loggerDict:
            logging.getLogger(name).setLevel(level)
    logging.root.setLevel(ambient.log_levels[logging.root.name])
    logging.disable(ambient.logs_disabled_to)
    np.seterr(**ambient.float_errors)
    decimal.setcontext(ambient.decimals)
    sys.setrecursionlimit(max(ambient.recursion_limit, sys.getrecursionlimit()))


def _name(category: Any) -> tuple[str, str]:
    return getattr(category, "__module__", ""), getattr(category, "__qualname__", "")


def _category(name: tuple[str, str]) -> type:
    """It matches by name, so that a worker need not import every library that has set a filter."""

    class ByName(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return name in map(_name, category.__mro__)

    return ByName(name[1], (Warning,), {"__module__": name[0]})
