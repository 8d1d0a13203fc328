"""The model's warnings and log records: counted where it runs, and told to the user once each."""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

_MOST_KINDS = 200  # held in memory
_MOST_TOLD = 10  # in a result
_LONGEST_TEXT = 2000
_STANDARD_FIELDS = frozenset(vars(logging.makeLogRecord({})))
_NUMBER = re.compile(r"0x[0-9a-f]+|[-+]?\d+(\.\d*)?(e[-+]?\d+)?")


class Message(NamedTuple):
    source: str  # a warning's category, or a logger's name
    level: int | None  # None for a warning
    file: str
    line: int
    text: str
    extra: tuple[tuple[str, Any], ...] = ()  # a record's own fields, which a format or a filter may need

    @property
    def kind(self) -> tuple[Any, ...]:
        return _kind(*self[:5])


@lru_cache(maxsize=_MOST_KINDS)  # a warning may come from a model's innermost loop
def _kind(source: str, level: int | None, file: str, line: int, text: str) -> tuple[Any, ...]:
    """Messages that differ only in their numbers count as one."""
    return source, level, Path(file).name, line, _NUMBER.sub("#", text)


_OVERFLOW = Message("UserWarning", None, "", 0, "(further messages, of too many kinds to list)")


@dataclass
class Tally:
    first: dict[tuple[Any, ...], Message] = field(default_factory=dict)
    counts: dict[tuple[Any, ...], int] = field(default_factory=dict)

    def add(self, message: Message, count: int = 1) -> None:
        kind = message.kind
        if kind not in self.first and len(self.first) >= _MOST_KINDS * (1 + _is_serious(message)):
            if not _is_serious(message):
                return
            message, kind = _OVERFLOW, _OVERFLOW.kind
        self.first.setdefault(kind, message)
        self.counts[kind] = self.counts.get(kind, 0) + count

    def items(self) -> list[tuple[Message, int]]:
        return [(message, self.counts[kind]) for kind, message in self.first.items()]

    def merge(self, other: "Tally") -> None:
        for message, count in other.items():
            self.add(message, count)

    def serious(self) -> list[tuple[Message, int]]:
        return [(message, count) for message, count in self.items() if _is_serious(message)]

    def as_warnings(self) -> list[str]:
        """For the result."""
        told, rest = self.serious()[:_MOST_TOLD], self.serious()[_MOST_TOLD:]
        lines = [
            f"The model {_verb(message)} {_times(count)}: {_storable(message.text)}"
            for message, count in told
        ]
        if rest:
            lines.append(f"The model gave {sum(count for _, count in rest):,} more warnings, of other kinds.")
        return lines

    def emit(self) -> None:
        """Hand what workers counted to this process's own handlers."""
        for message, count in self.items():
            text = message.text if count == 1 else f"{message.text} ({_times(count)})"
            if message.level is None:
                warnings.showwarning(text, _category(message.source), message.file, message.line)
                continue
            logger = logging.getLogger(message.source)
            record = logger.makeRecord(logger.name, message.level, message.file, message.line, text, (), None)
            vars(record).update(message.extra)
            with suppress(Exception):  # a filter of the user's must not cost them a finished run
                logger.handle(record)


def _is_serious(message: Message) -> bool:
    return message.level is None or message.level >= logging.WARNING


def _verb(message: Message) -> str:
    if message.level is None:
        return f"gave a {message.source}"
    return f"logged at level {logging.getLevelName(message.level)}"


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _category(name: str) -> type[Warning]:
    known: list[type[Warning]] = [Warning]
    for category in known:  # it grows on the way
        if category.__name__ == name:
            return category
        known += category.__subclasses__()
    return UserWarning


class _Current(threading.local):
    tally: Tally | None = None
    hushed = False
    latest: logging.LogRecord | None = None  # not counted yet, since it gets its `extra` after it is made


_current = _Current()


@contextmanager
def counted(hushed: bool = False) -> Iterator[Tally]:
    """What this thread says meanwhile, if someone is ``listening``. When ``hushed``, no handler gets it."""
    outer = _current.tally, _current.hushed
    _current.tally, _current.hushed = Tally(), hushed
    try:
        yield _current.tally
    finally:
        _count_latest()
        _current.tally, _current.hushed = outer


def _count_latest() -> None:
    record, _current.latest = _current.latest, None
    if record and _current.tally is not None:
        own = vars(record).keys() - _STANDARD_FIELDS - {"message", "asctime"}
        values = ((name, getattr(record, name)) for name in sorted(own))
        extra = tuple((k, v if type(v) in (int, float, bool, type(None)) else str(v)) for k, v in values)
        _current.tally.add(
            Message(record.name, record.levelno, record.pathname, record.lineno, _text(record), extra)
        )


class _Listener:
    """The hooks are the whole process's, so runs on several threads share them."""

    def __init__(self) -> None:
        self._lock, self._users, self._hooks = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self, muted: bool = False) -> Iterator[None]:
        """Messages also take their usual course, unless this is a worker, whose console is ``muted``."""
        with self._lock:
            if not self._users:
                self._hooks.enter_context(_counting_warnings(muted))
                self._hooks.enter_context(_counting_records(muted))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._hooks.close()


listening = _Listener()


@contextmanager
def _counting_warnings(muted: bool) -> Iterator[None]:
    show, shown = warnings.showwarning, set[Any]()

    def count(text: Any, category: Any, file: str, line: int, *rest: Any) -> None:
        message = Message(category.__name__, None, file, line, str(text)[:_LONGEST_TEXT])
        # What Numba says as it compiles is about speed, and is said once in each process.
        if _current.tally is not None and not category.__module__.startswith("numba"):
            _current.tally.add(message)
        if not (muted or _current.hushed) and message.kind not in shown and len(shown) < _MOST_KINDS:
            shown.add(message.kind)
            show(text, category, file, line, *rest)

    with warnings.catch_warnings():
        # What the user ignores, or has made an error, stays so. The rest must reach the count every time.
        filters: Any = warnings.filters
        filters[:] = [(a if a in ("ignore", "error") else "always", *rest) for a, *rest in filters]
        warnings.simplefilter("always", append=True)
        warnings.showwarning, ours = count, list(filters)  # type: ignore[assignment]
        yield
        added = [entry for entry in warnings.filters if entry not in ours]  # as a library does at its import
    filters = warnings.filters
    filters[:0] = [entry for entry in added if entry not in filters]


@contextmanager
def _counting_records(muted: bool) -> Iterator[None]:
    make = logging.getLogRecordFactory()

    def count(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make(*arguments, **keywords)
        is_warning = record.name == "py.warnings"  # counted already, if logging captures warnings
        if _current.tally is not None and not is_warning and (muted or record.levelno >= logging.WARNING):
            _count_latest()
            _current.latest = record
        return record

    def is_wanted(handler: logging.Handler, record: logging.LogRecord) -> Any:
        consoles = sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__
        silent = _current.hushed or (muted and getattr(handler, "stream", handler) in consoles)
        return not silent and logging.Filterer.filter(handler, record)

    with ExitStack() as stack:
        logging.setLogRecordFactory(count)
        stack.callback(logging.setLogRecordFactory, make)
        logging.Handler.filter = is_wanted  # type: ignore[assignment, method-assign]
        stack.callback(delattr, logging.Handler, "filter")
        yield


def _text(record: logging.LogRecord) -> str:
    try:
        text = record.getMessage()
    except Exception:  # its arguments do not fit, which logging forgives too
        text = str(record.msg)
    error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
    return (f"{text} ({error!r})" if error else text)[:_LONGEST_TEXT]
