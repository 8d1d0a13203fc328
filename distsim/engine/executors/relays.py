"""Start a large cluster's tasks through relay actors, since the driver alone cannot start them fast enough.

A relay only carries tasks out and outcomes back, many in one call. The driver still plans, copies and retries
each task, and counts the rows in order. If a relay dies, its tasks are lost, as a node's would be.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count
from queue import SimpleQueue
from typing import TYPE_CHECKING, NamedTuple

from distsim.engine.executors.base import Ticket
from distsim.engine.executors.local import drain

if TYPE_CHECKING:
    from ray import ObjectRef
    from ray.actor import ActorHandle
    from ray.remote_function import RemoteFunction

    from distsim.engine.executors.worker import TaskHeader

# A slot is room for one running task. With this many, the short tasks that end a run keep a relay half busy.
SLOTS_PER_RELAY = 500
FEWEST_SLOTS = 1000  # with fewer slots, the driver keeps up without relays
# An exchange is one call that takes tasks to a relay and brings outcomes back. It lasts about this long,
# which is far less than a task, and far more than the call costs the driver.
EXCHANGE_SECONDS = 0.25
_DEAD_SECONDS = 60.0  # a relay that is silent for this long is dropped; Ray gives up on a node in about half
_MAX_DEATHS = 3  # relays are given up after this many deaths each; fewer may be the chance loss of nodes
_SILENT_SECONDS = 5.0  # a relay that is silent for this long gets no new tasks; it may be starting or cut off

_Ended = tuple[int, bytes | BaseException]  # a ticket, and what its task returned or raised


class RelayLost(Exception):
    """The outcome of a task whose relay died."""


class RelayedTask(NamedTuple):
    """A pickled task on its way to a relay. ``spread`` asks for another machine than last time."""

    ticket: int
    message: bytes
    spread: bool


def needed(slots: int) -> int:
    """Return how many relays a cluster with this many slots needs."""
    return -(-slots // SLOTS_PER_RELAY) if slots >= FEWEST_SLOTS else 0


class Relay:
    """The actor that starts tasks for the driver, and collects their outcomes."""

    def __init__(
        self, remotes: Callable[[], tuple[RemoteFunction, RemoteFunction]], header: TaskHeader
    ) -> None:
        self._anywhere, self._spread = remotes()  # the second starts a task on another machine than last time
        self._header = header
        self._running: dict[int, ObjectRef] = {}  # holding a reference keeps its result from being dropped
        self._done: SimpleQueue[tuple[int, Future[bytes]]] = SimpleQueue()

    def exchange(self, tasks: list[RelayedTask]) -> list[_Ended]:
        """Start these tasks, and return the outcomes of all that have ended a moment later."""
        deadline, ended = time.monotonic() + EXCHANGE_SECONDS, list[_Ended]()
        for task in tasks:
            self._start(task)
        while self._running and (not ended or time.monotonic() < deadline):
            finished = drain(self._done, max(deadline - time.monotonic(), 0))
            if not finished:
                break
            for ticket, future in finished:
                del self._running[ticket]
                ended.append((ticket, future.exception() or future.result()))
        return ended

    def _start(self, task: RelayedTask) -> None:
        remote = self._spread if task.spread else self._anywhere
        ref = self._running[task.ticket] = remote.remote(self._header, task.message)
        ref.future().add_done_callback(lambda future: self._done.put((task.ticket, future)))


@dataclass(eq=False)
class _RelayLink:
    """The driver's record of one relay, and of the tasks that it has been given."""

    actor: ActorHandle
    unsent: list[RelayedTask] = field(default_factory=list)
    tickets: set[int] = field(default_factory=set)  # of the sent and the unsent tasks
    call: ObjectRef | None = None  # keeps alive the result of the exchange in progress
    answer: Future[list[_Ended]] | None = None
    called_at: float = 0.0


class RelayPool:
    """The driver's side of the relays. ``start`` makes an actor, and ``stop`` kills one.

    When a task has ended, its ticket goes into the queue ``done`` with a future that holds its outcome.
    """

    def __init__(
        self,
        start: Callable[[], ActorHandle],
        stop: Callable[[ActorHandle], None],
        done: SimpleQueue[tuple[Ticket, Future[bytes]]],
    ) -> None:
        self._start, self._stop, self._done = start, stop, done
        self._links: list[_RelayLink] = []
        self._answering: list[_RelayLink] = []  # those that are not silent, and so get the new tasks
        self._tickets = count()
        self._deaths = 0  # since any relay last brought an outcome
        self.first_error = ""  # why the first relay to die did so

    def keep_dying(self, relays: int) -> bool:
        """Return whether the relays have died again and again, with no outcome in between."""
        return self._deaths >= _MAX_DEATHS * max(relays, 1)

    def submit(self, message: bytes, spread: bool, relays: int) -> int:
        """Give a task to one of the ``relays`` in turn, and return its ticket. ``exchange`` sends it."""
        while len(self._links) < relays:
            self._links.append(_RelayLink(self._start()))
        ticket, links = next(self._tickets), self._answering or self._links
        link = links[ticket % len(links)]
        link.unsent.append(RelayedTask(ticket, message, spread))
        link.tickets.add(ticket)
        return ticket

    def exchange(self) -> None:
        """Take the answers that have come, and send each free relay its new tasks, without waiting."""
        now = time.monotonic()
        for link in list(self._links):
            if link.answer and link.answer.done():
                self._take_answer(link, link.answer)
            elif link.answer and now - link.called_at > _DEAD_SECONDS:
                self._drop(link, f"one did not answer for {_DEAD_SECONDS:g} s")
            if link.tickets and not link.answer:
                link.call, link.unsent = link.actor.exchange.remote(link.unsent), []
                link.answer, link.called_at = link.call.future(), now
        cutoff = now - _SILENT_SECONDS
        self._answering = [link for link in self._links if not link.answer or link.called_at > cutoff]

    def _take_answer(self, link: _RelayLink, answer: Future[list[_Ended]]) -> None:
        """Report the outcomes in a relay's answer, or drop the relay if the call failed."""
        link.answer = None
        if error := answer.exception():
            self._drop(link, str(error))
        elif ended := answer.result():
            self._deaths = 0
            self._report(link, ended)

    def _drop(self, link: _RelayLink, why: str) -> None:
        """Kill a relay, and report all of its tasks as lost."""
        self._links.remove(link)
        self._stop(link.actor)
        self._deaths, self.first_error = self._deaths + 1, self.first_error or why
        self._report(link, [(ticket, RelayLost()) for ticket in link.tickets])

    def _report(self, link: _RelayLink, ended: list[_Ended]) -> None:
        """Put outcomes into the driver's queue, as futures like those of tasks that it started itself."""
        for ticket, outcome in ended:
            link.tickets.remove(ticket)
            future: Future[bytes] = Future()
            if isinstance(outcome, BaseException):
                future.set_exception(outcome)
            else:
                future.set_result(outcome)
            self._done.put((ticket, future))

    def actors(self) -> list[ActorHandle]:
        return [link.actor for link in self._links]
