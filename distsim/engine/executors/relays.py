"""Actors that start a large cluster's tasks for the driver, which alone could not start them fast enough.

A relay only carries orders out and outcomes back, many in one call. The driver still plans, copies and
retries each task, and counts the rows in order. If a relay dies, its tasks are lost, as a node's would be.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count
from queue import SimpleQueue
from typing import Any, NamedTuple

from distsim.engine.executors.local import drain

SLOTS_EACH = 500  # at the end of a run, their short tasks then take about half of a relay's time
FEWEST_SLOTS = 1000  # below which the driver keeps up by itself
EXCHANGE_SECONDS = 0.25  # short beside a task, and long beside what a call costs the driver
_DEAD_SECONDS = 60.0  # of silence; Ray takes about half of that to give up on a node
_MOST_DEATHS = 3  # for each relay
_SILENT_SECONDS = 5.0  # after which a relay gets no new orders; it may be starting, or cut off


_Ended = tuple[int, bytes | BaseException]  # a ticket, and what its task returned or raised


class RelayLost(Exception):
    pass


class Order(NamedTuple):
    ticket: int
    message: bytes
    spread: bool


def needed(slots: int) -> int:
    return -(-slots // SLOTS_EACH) if slots >= FEWEST_SLOTS else 0


class Relay:
    """The actor. ``remotes`` start a task anywhere, or on another machine than last time."""

    def __init__(self, remotes: Callable[[], tuple[Any, Any]], header: dict[str, Any]) -> None:
        self._remotes, self._header = remotes(), header
        self._running: dict[int, Any] = {}  # holding a reference keeps its result from being dropped
        self._done: SimpleQueue[tuple[int, Future[bytes]]] = SimpleQueue()

    def exchange(self, orders: list[Order]) -> list[_Ended]:
        """Start these, and return all that have ended a moment later."""
        until, ended = time.monotonic() + EXCHANGE_SECONDS, list[_Ended]()
        for order in orders:
            self._start(order)
        while self._running and (not ended or time.monotonic() < until):
            if not (news := drain(self._done, max(until - time.monotonic(), 0))):
                break
            for ticket, future in news:
                del self._running[ticket]
                ended.append((ticket, future.exception() or future.result()))
        return ended

    def _start(self, order: Order) -> None:
        ref = self._running[order.ticket] = self._remotes[order.spread].remote(self._header, order.message)
        ref.future().add_done_callback(lambda future: self._done.put((order.ticket, future)))


@dataclass(eq=False)
class _Line:
    """To one relay."""

    actor: Any
    unsent: list[Order] = field(default_factory=list)
    tickets: set[int] = field(default_factory=set)  # those too
    call: Any = None  # the reference of the exchange in progress
    answer: Future[Any] | None = None
    asked: float = 0.0


class Relays:
    """The driver's side. ``start`` makes an actor, and ``stop`` kills one.

    Each ticket goes into ``done`` with its future, once it has ended.
    """

    def __init__(
        self, start: Callable[[], Any], stop: Callable[[Any], None], done: SimpleQueue[tuple[Any, Any]]
    ) -> None:
        self._start, self._stop, self._done = start, stop, done
        self._lines: list[_Line] = []
        self._answering: list[_Line] = []
        self._tickets = count()
        self._deaths, self.trouble = 0, ""  # since any brought an outcome, and the first one's cause

    def are_hopeless(self, relays: int) -> bool:
        """Whether all have died again and again, and none has brought an outcome meanwhile."""
        return self._deaths >= _MOST_DEATHS * max(relays, 1)

    def submit(self, message: bytes, spread: bool, relays: int) -> int:
        while len(self._lines) < relays:
            self._lines.append(_Line(self._start()))
        ticket, lines = next(self._tickets), self._answering or self._lines
        line = lines[ticket % len(lines)]
        line.unsent.append(Order(ticket, message, spread))
        line.tickets.add(ticket)
        return ticket

    def exchange(self) -> None:
        """Take the answers that have come, and ask again. It does not wait."""
        now = time.monotonic()
        for line in list(self._lines):
            if line.answer and line.answer.done():
                self._take(line, line.answer)
            elif line.answer and now - line.asked > _DEAD_SECONDS:
                self._drop(line, f"one did not answer for {_DEAD_SECONDS:g} s")
            if line.tickets and not line.answer:
                line.call, line.unsent = line.actor.exchange.remote(line.unsent), []
                line.answer, line.asked = line.call.future(), now
        self._answering = [one for one in self._lines if not one.answer or now - one.asked < _SILENT_SECONDS]

    def _take(self, line: _Line, answer: Future[Any]) -> None:
        line.answer = None
        if error := answer.exception():
            self._drop(line, str(error))
        elif ended := answer.result():
            self._deaths = 0
            self._report(line, ended)

    def _drop(self, line: _Line, why: str) -> None:
        self._lines.remove(line)
        self._stop(line.actor)
        self._deaths, self.trouble = self._deaths + 1, self.trouble or why
        self._report(line, [(ticket, RelayLost()) for ticket in line.tickets])

    def _report(self, line: _Line, ended: list[_Ended]) -> None:
        for ticket, outcome in ended:
            line.tickets.remove(ticket)
            future: Future[bytes] = Future()
            if isinstance(outcome, BaseException):
                future.set_exception(outcome)
            else:
                future.set_result(outcome)
            self._done.put((ticket, future))

    def actors(self) -> list[Any]:
        return [line.actor for line in self._lines]
