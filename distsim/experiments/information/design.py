"""A round of calls for some questions, and what is kept of it."""

from typing import NamedTuple

from distsim.experiments.shared.uncertain.sets import Sets


class Split(NamedTuple):
    """Of the calls in one set."""

    points: int  # outer ones
    inner: int  # calls in each of a point's two copies
    is_tiled: bool = False  # whether a row is a tile, which has `inner` points for each of many questions

    @property
    def points_in_row(self) -> int:
        return self.inner if self.is_tiled else 1

    @property
    def calls_in_row(self) -> int:
        return 2 * self.inner * self.points_in_row


class Round(NamedTuple):
    questions: tuple[int, ...]
    split: Split
    sets: int
    adds: bool = False  # whether its sets join those that its questions have
    number: int = 0
    first_call: int = 0

    @property
    def rows(self) -> int:
        return self.sets * self.split.points // self.split.points_in_row

    @property
    def cost(self) -> int:
        return self.rows * self.split.calls_in_row


Agenda = tuple[Round, ...]  # a stage's setting: its own round, and then those planned with it


class Gap(NamedTuple):
    """Between the bounds, in a round with so many inner calls."""

    inner: int
    gap: float


class Measured(NamedTuple):
    """Of one question."""

    split: Split
    sets: Sets
    rounds: tuple[int, ...]  # the numbers of those that the sets are from
    before: Gap | None = None  # in the last round with fewer inner calls

    @property
    def points(self) -> int:
        return self.sets.rows * self.split.points_in_row

    @property
    def calls(self) -> int:
        return self.sets.rows * self.split.calls_in_row
