"""Pass Python's audit events, such as the opening of a file, to the parts of a worker that watch for them.

Python calls every audit hook for every event, of which ``copy.deepcopy`` raises several for each object, and
a hook cannot be removed. So there is only one, and it is installed only on workers.
"""

import sys
from collections.abc import Callable, Iterable
from typing import Any

Listener = Callable[[str, tuple[Any, ...]], None]

_listeners: dict[str, list[Listener]] = {}


def listen(events: Iterable[str], listener: Listener) -> None:
    """Have the listener called for each of these events from now on. Asking again changes nothing."""
    if not _listeners:
        sys.addaudithook(_dispatch)
    for event in events:
        if listener not in _listeners.setdefault(event, []):
            _listeners[event].append(listener)


def _dispatch(event: str, arguments: tuple[Any, ...]) -> None:
    """Call the listeners of an event."""
    if event in _listeners:
        for listener in _listeners[event]:
            listener(event, arguments)
