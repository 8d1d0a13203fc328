"""Change a setting of the interpreter for as long as any run in the process needs it.

Runs in several threads overlap. If each saved and restored the setting for itself, the last to end could
restore the value that another had set.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class SharedOverride:
    """A context that the first run to enter opens, and that the last to leave closes."""

    def __init__(self, open_context: Callable[[], AbstractContextManager[None]]) -> None:
        self._open_context = open_context
        self._lock = threading.RLock()
        self._stack = ExitStack()
        self._user_count = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._user_count:
                self._stack.enter_context(self._open_context())
            self._user_count += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._user_count -= 1
            if not self._user_count:
                self._stack.close()
