"""This module defines the sources from which a model's generator gets its standard draws.

A draw's ``kind`` is ``UNIFORM``, ``NORMAL`` or ``EXPONENTIAL``. The two simplest sources are here: the
replication's pseudo-random stream, and a wrapper that records what a model asks of that stream. The sources
that use a sampling scheme's uniforms fall back on the stream for any draw that they cannot serve.
"""

from typing import NamedTuple, Protocol

import numpy as np

from distsim.stats import Array

DrawShape = tuple[int, ...]


class DrawSource(Protocol):
    """A source of standard draws for one generator."""

    def scalar(self, kind: int) -> float:
        """Return the next draw."""

    def array(self, kind: int, shape: DrawShape) -> Array:
        """Return the next draws in a new array, which the caller may change."""


class StreamSource:
    """The source that draws from a pseudo-random stream, exactly as independent sampling does."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._methods_by_kind = (rng.random, rng.standard_normal, rng.standard_exponential)

    def scalar(self, kind: int) -> float:
        return self._methods_by_kind[kind]()

    def array(self, kind: int, shape: DrawShape) -> Array:
        return self._methods_by_kind[kind](shape)


class DrawSourceFactory(Protocol):
    """A maker of sources for the generators of one model call. Each is given its generator's stream."""

    def root_source(self, stream: StreamSource) -> DrawSource:
        """Start a call, or another attempt at it, and return the source for ``rng`` itself."""

    def child_source(self, stream: StreamSource) -> DrawSource:
        """Return the source for the next generator that the model spawns."""


class DrawRequest(NamedTuple):
    """One request that a model made for standard draws. A single draw has the shape ()."""

    kind: int
    shape: DrawShape


class DrawRecorder:
    """A ``DrawSourceFactory`` that uses the pseudo-random streams, and records each one's first requests."""

    def __init__(self, max_requests: int) -> None:
        self.requests: list[list[DrawRequest]] = []  # a list for `rng`, and then one for each child
        self._max_requests = max_requests

    def root_source(self, stream: StreamSource) -> DrawSource:
        self.requests = []
        return self.child_source(stream)

    def child_source(self, stream: StreamSource) -> DrawSource:
        self.requests.append([])
        return RecordingSource(stream, self.requests[-1], self._max_requests)


class RecordingSource(NamedTuple):
    """A source that draws from a pseudo-random stream, and adds each request to a list until that is full."""

    stream: StreamSource
    requests: list[DrawRequest]
    max_requests: int

    def scalar(self, kind: int) -> float:
        return float(self.array(kind, ()))

    def array(self, kind: int, shape: DrawShape) -> Array:
        if len(self.requests) < self.max_requests:
            self.requests.append(DrawRequest(kind, shape))
        return self.stream.array(kind, shape)
