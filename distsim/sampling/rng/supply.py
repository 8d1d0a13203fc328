"""Where a generator's standard draws come from."""

from typing import NamedTuple, Protocol

import numpy as np

from distsim.stats import Array

Shape = tuple[int, ...]


class Supply(Protocol):
    def one(self, kind: int) -> float: ...

    def array(self, kind: int, shape: Shape) -> Array:
        """A new one, which the caller may change."""


class Family(Protocol):
    """The supplies of one call of a model."""

    def begin(self, ordinary: "Ordinary") -> Supply:
        """For ``rng`` itself, at the start of the call or of another try at it."""

    def child(self, ordinary: "Ordinary") -> Supply:
        """For the next generator to be spawned."""


class Ordinary:
    """The pseudo-random stream, as independent sampling has it."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._by_kind = (rng.random, rng.standard_normal, rng.standard_exponential)

    def one(self, kind: int) -> float:
        return self._by_kind[kind]()

    def array(self, kind: int, shape: Shape) -> Array:
        return self._by_kind[kind](shape)


class Request(NamedTuple):
    kind: int
    shape: Shape


class Recorder:
    """A family of ordinary streams that notes what each is asked for."""

    def __init__(self, most: int) -> None:
        """It notes so many requests for each generator."""
        self.requests: list[list[Request]] = []  # by generator
        self._most = most

    def begin(self, ordinary: Ordinary) -> Supply:
        self.requests = []
        return self.child(ordinary)

    def child(self, ordinary: Ordinary) -> Supply:
        self.requests.append([])
        return _Recorded(ordinary, self.requests[-1], self._most)


class _Recorded(NamedTuple):
    ordinary: Ordinary
    requests: list[Request]
    most: int

    def one(self, kind: int) -> float:
        return float(self.array(kind, ()))

    def array(self, kind: int, shape: Shape) -> Array:
        if len(self.requests) < self.most:
            self.requests.append(Request(kind, shape))
        return self.ordinary.array(kind, shape)
