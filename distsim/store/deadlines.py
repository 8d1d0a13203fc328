"""This module limits the wait for a request to a store whose client has no such limit of its own.

Google Cloud's client waits two minutes for a server that accepts a connection and then says nothing, and
PyArrow cannot change that. A run that has been told to stop has half a minute to save its work elsewhere.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from distsim.errors import MAY_BE_STUCK

T = TypeVar("T")

ANSWER_SECONDS = 10.0  # over the client's own retries, so that its error is seen if it has one
_SLOWEST_BYTES_PER_SECOND = 20_000  # a judgement of the slowest link that is still working


def answered(request: Callable[[], T], size: int = 0) -> T:
    """Return the answer to a request that sends ``size`` bytes, or raise TimeoutError if none comes."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    thread = threading.Thread(target=ask, name=f"distsim request {MAY_BE_STUCK}", daemon=True)
    thread.start()
    seconds = ANSWER_SECONDS + size / _SLOWEST_BYTES_PER_SECOND
    if not wait([answer], seconds).done:
        raise TimeoutError(f"the server gave no answer in {seconds:.0f} s")
    thread.join()
    return answer.result()
