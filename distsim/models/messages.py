"""Count the model's warnings and log records where it runs, and report each kind to the user once.

A model may warn in each of millions of replications, and on other machines. So ``listening`` installs hooks
in ``warnings`` and ``logging``, and ``counting`` collects what one task emits. The driver merges the tasks'
counts. Messages that differ only in their numbers are of one *kind*. A message is *serious* if it is a
warning, or a log record at the level WARNING or above.
"""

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

# These limits are judgements. They trade completeness against memory, and against a result's readability.
_MAX_KINDS = 200  # the kinds that are counted; serious messages may go on to twice this number
_MAX_REPORTED_KINDS = 10  # the kinds that a result's warnings quote
_MAX_TEXT_LENGTH = 2000  # in characters
_STANDARD_FIELDS = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime"}
_PLAIN_TYPES = (int, float, bool, type(None))  # a record's other added fields are sent as strings
_NUMBER = re.compile(r"0x[0-9a-f]+|[-+]?\d+(\.\d*)?(e[-+]?\d+)?")

_MessageKind = tuple[str, int | None, str, int, str]  # source, level, file name, line, text without numbers


class ModelMessage(NamedTuple):
    """One warning or log record of the model."""

    source: str  # a warning's category, or a logger's name
    level: int | None  # a log record's level; None for a warning
    file: str
    line: int
    text: str
    extra: tuple[tuple[str, object], ...] = ()  # a record's added fields, which a format or filter may need

    @property
    def kind(self) -> _MessageKind:
        """Return the key that this message shares with those that differ from it only in their numbers."""
        return _message_kind(*self[:5])

    @property
    def is_serious(self) -> bool:
        return self.level is None or self.level >= logging.WARNING


@lru_cache(maxsize=_MAX_KINDS)  # a warning may come from a model's innermost loop
def _message_kind(source: str, level: int | None, file: str, line: int, text: str) -> _MessageKind:
    """Return a message's fields without the file's folder, and with "#" in the place of each number."""
    return source, level, Path(file).name, line, _NUMBER.sub("#", text)


# Serious messages past the limit on kinds are all counted as this one.
_OVERFLOW = ModelMessage("UserWarning", None, "", 0, "(further messages, of too many kinds to list)")


@dataclass
class MessageCounts:
    """The first message of each kind, and the number of times that each kind has occurred."""

    first_messages: dict[_MessageKind, ModelMessage] = field(default_factory=dict)
    counts: dict[_MessageKind, int] = field(default_factory=dict)

    def add(self, message: ModelMessage, count: int = 1) -> None:
        """Count a message. Once there are too many kinds, only serious messages of a new kind count."""
        kind = message.kind
        if kind not in self.first_messages and len(self.first_messages) >= _MAX_KINDS:
            if not message.is_serious:
                return
            if len(self.first_messages) >= 2 * _MAX_KINDS:
                message, kind = _OVERFLOW, _OVERFLOW.kind
        self.first_messages.setdefault(kind, message)
        self.counts[kind] = self.counts.get(kind, 0) + count

    def items(self) -> list[tuple[ModelMessage, int]]:
        """Return the first message of each kind, with its count."""
        return [(message, self.counts[kind]) for kind, message in self.first_messages.items()]

    def merge(self, other: "MessageCounts") -> None:
        """Add the other's counts to these."""
        for message, count in other.items():
            self.add(message, count)

    def serious_items(self) -> list[tuple[ModelMessage, int]]:
        return [(message, count) for message, count in self.items() if message.is_serious]

    def as_warnings(self) -> list[str]:
        """Return the lines for the result's warnings: one for each of the first serious kinds."""
        serious = self.serious_items()
        lines = []
        for message, count in serious[:_MAX_REPORTED_KINDS]:
            if message.level is None:
                action = f"gave a {message.source}"
            else:
                action = f"logged at level {logging.getLevelName(message.level)}"
            text = message.text.encode(errors="backslashreplace").decode()  # surrogates cannot be stored
            lines.append(f"The model {action} {_how_often(count)}: {text}")
        if rest := serious[_MAX_REPORTED_KINDS:]:
            lines.append(f"The model gave {sum(count for _, count in rest):,} more warnings, of other kinds.")
        return lines

    def emit(self) -> None:
        """Pass one message of each kind, with its count, to this process's own handlers."""
        for message, count in self.items():
            text = message.text if count == 1 else f"{message.text} ({_how_often(count)})"
            if message.level is None:
                warnings.showwarning(text, _warning_category(message.source), message.file, message.line)
                continue
            logger = logging.getLogger(message.source)
            record = logger.makeRecord(logger.name, message.level, message.file, message.line, text, (), None)
            vars(record).update(message.extra)
            with suppress(Exception):  # an error in the user's filter must not cost them a finished run
                logger.handle(record)


def _how_often(count: int) -> str:
    """Return "once" or "n times"."""
    return "once" if count == 1 else f"{count:,} times"


def _warning_category(name: str) -> type[Warning]:
    """Return the class of warning that has this name, or ``UserWarning`` if this process has none."""
    queue: list[type[Warning]] = [Warning]
    for category in queue:  # the queue grows during the loop
        if category.__name__ == name:
            return category
        queue += category.__subclasses__()
    return UserWarning


class _CountingState(threading.local):
    """The count that this thread is making, if it is inside ``counting``."""

    counts: MessageCounts | None = None
    is_silent = False  # whether its messages are kept from every handler
    pending_record: logging.LogRecord | None = None  # counted late, since `extra` is set after its creation


_counting = _CountingState()


@contextmanager
def counting(silent: bool = False) -> Iterator[MessageCounts]:
    """Yield the counts of the messages that this thread emits in the block, provided ``listening`` is on.

    If ``silent``, no handler gets those messages.
    """
    outer_state = _counting.counts, _counting.is_silent
    _counting.counts = MessageCounts()
    _counting.is_silent = silent
    try:
        yield _counting.counts
    finally:
        _count_pending_record()
        _counting.counts, _counting.is_silent = outer_state


def _count_pending_record() -> None:
    """Count this thread's latest log record, which by now has all its fields."""
    record = _counting.pending_record
    _counting.pending_record = None
    if record is None or _counting.counts is None:
        return
    fields = {name: getattr(record, name) for name in sorted(vars(record).keys() - _STANDARD_FIELDS)}
    extra = [(name, value if type(value) in _PLAIN_TYPES else str(value)) for name, value in fields.items()]
    message = ModelMessage(record.name, record.levelno, record.pathname, record.lineno, _record_text(record))
    _counting.counts.add(message._replace(extra=tuple(extra)))


def _record_text(record: logging.LogRecord) -> str:
    """Return a log record's message, followed by its exception if it has one."""
    try:
        text = record.getMessage()
    except Exception:  # its arguments do not fit its format, which logging tolerates too
        text = str(record.msg)
    error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
    if error:
        text = f"{text} ({error!r})"
    return text[:_MAX_TEXT_LENGTH]


# The hooks are process-wide, so runs on several threads share them, and the last to finish removes them.
_hooks = ExitStack()
_hooks_lock = threading.Lock()
_listener_count = 0


@contextmanager
def listening(muted: bool = False) -> Iterator[None]:
    """Keep the hooks that count messages installed during the block.

    Messages still reach their usual handlers. If ``muted``, as on a worker, none goes to the console.
    """
    global _listener_count
    with _hooks_lock:
        if not _listener_count:
            _hooks.enter_context(_warnings_hook(muted))
            _hooks.enter_context(_logging_hook(muted))
        _listener_count += 1
    try:
        yield
    finally:
        with _hooks_lock:
            _listener_count -= 1
            if not _listener_count:
                _hooks.close()


@contextmanager
def _warnings_hook(muted: bool) -> Iterator[None]:
    """Count every warning during the block, and show only the first of each kind."""
    show = warnings.showwarning
    shown_kinds: set[_MessageKind] = set()

    def count_and_show(text: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        message = ModelMessage(category.__name__, None, file, line, str(text)[:_MAX_TEXT_LENGTH])
        # Numba's warnings as it compiles are about speed, and come once in each process.
        if _counting.counts is not None and not category.__module__.startswith("numba"):
            _counting.counts.add(message)
        if muted or _counting.is_silent:
            return
        if message.kind not in shown_kinds and len(shown_kinds) < _MAX_KINDS:
            shown_kinds.add(message.kind)
            show(text, category, file, line, *rest)

    with warnings.catch_warnings():
        # What the user ignores, or has made an error, stays so. The rest must reach the count every time.
        filters: Any = warnings.filters
        for k, (action, *conditions) in enumerate(filters):
            if action not in ("ignore", "error"):
                filters[k] = ("always", *conditions)
        warnings.simplefilter("always", append=True)
        warnings.showwarning = count_and_show  # type: ignore[assignment]
        initial_filters = list(filters)
        yield
        added_filters = [entry for entry in warnings.filters if entry not in initial_filters]
    # A filter that was added during the block, as by a library at its import, must outlast it.
    filters = warnings.filters
    filters[:0] = [entry for entry in added_filters if entry not in filters]


@contextmanager
def _logging_hook(muted: bool) -> Iterator[None]:
    """Count log records during the block: all of them if ``muted``, and otherwise the serious ones."""
    original_factory = logging.getLogRecordFactory()

    def make_and_count(*arguments: object, **keywords: object) -> logging.LogRecord:
        record = original_factory(*arguments, **keywords)
        is_warning = record.name == "py.warnings"  # counted already, if logging captures warnings
        if _counting.counts is not None and not is_warning and (muted or record.levelno >= logging.WARNING):
            _count_pending_record()
            _counting.pending_record = record
        return record

    def filter_unless_silenced(handler: logging.Handler, record: logging.LogRecord) -> object:
        consoles = sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__
        is_silenced = _counting.is_silent or (muted and getattr(handler, "stream", handler) in consoles)
        return not is_silenced and logging.Filterer.filter(handler, record)

    with ExitStack() as stack:
        logging.setLogRecordFactory(make_and_count)
        stack.callback(logging.setLogRecordFactory, original_factory)
        logging.Handler.filter = filter_unless_silenced  # type: ignore[assignment, method-assign]
        stack.callback(delattr, logging.Handler, "filter")
        yield
