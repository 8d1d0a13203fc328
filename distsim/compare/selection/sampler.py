"""The workers' side of a selection: rows of many scenarios in one task, and then rows of the winner.

A replication is the one that ``Replications`` makes with that scenario's parameters, seed and index.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.entrants import Entrants
from distsim.compare.selection.standings import Round
from distsim.engine.stages.sampler import Sampler, Span
from distsim.errors import InputError
from distsim.experiments.replications.design import Design
from distsim.inputs import curves
from distsim.models import outputs
from distsim.models.calls import Calls, mapped
from distsim.models.guard import Guard
from distsim.models.outputs import Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array


class _Piece(NamedTuple):
    """Some of a task's rows, made by one call."""

    places: Array  # in the task
    rows: Rows  # with each failure's index among these


class RaceSampler(Sampler[Round]):
    def __init__(self, entrants: Entrants) -> None:
        super().__init__(entrants.first._model)
        self._entrants = entrants

    def atom(self, setting: Round, index: int) -> tuple[int, int]:
        first = index - index % setting.each - setting.start
        start, stop = self._entrants.first.atom(Design(), index - first)
        return first + max(start, setting.start), first + min(stop, setting.stop)

    def rows(self, span: Span[Round], guard: Guard) -> Rows:
        names, end = self._entrants.names, span.stop - span.start
        made = Rows(names, np.full((len(names), end), np.nan))
        for places, rows in self._pieces(span, guard):
            rows = self._needed_of(rows)
            made.data[:, places[: rows.data.shape[1]]] = rows.data
            made.notes |= rows.notes
            made.failures += [
                replace(one, index=span.start + int(places[one.index])) for one in rows.failures
            ]
            if rows.data.shape[1] < len(places) and (stop := int(places[rows.data.shape[1]])) < end:
                end, made.problem = stop, rows.problem
            if end < made.data.shape[1] and self._entrants.families is None:  # the rest come later
                break
        last = span.start + end - bool(made.problem)  # a failure that ends the rows lies just past them
        counted = (one for one in made.failures if one.index <= last)
        return replace(made, data=made.data[:, :end], failures=sorted(counted, key=lambda one: one.index))

    def _needed_of(self, rows: Rows) -> Rows:
        """Scenarios may differ in the outputs that the race does not use."""
        names = self._entrants.names
        if rows.names is None or not rows.data.shape[1]:
            return replace(rows, data=np.full((len(names), rows.data.shape[1]), np.nan))
        is_known = np.isfinite(rows.data).any(axis=1).all()  # an output that was always None may be a curve
        fitted = outputs.fitted(rows, names)
        try:
            if is_known:
                self._entrants.check_outputs(rows.names)
            curves.single(names, fitted.names or (), "output")
        except InputError as error:
            return Rows(names, np.empty((len(names), 0)), problem=str(error))
        return replace(rows, data=fitted.data[[curves.places(fitted.names or ())[name] for name in names]])

    def _pieces(self, span: Span[Round], guard: Guard) -> Iterator[_Piece]:
        scenarios, indices = span.setting.places(np.arange(span.start, span.stop))
        if guard.doomed:  # such a task has one call, and so one scenario
            guard = replace(
                guard, doomed={int(indices[row - span.start]): why for row, why in guard.doomed.items()}
            )
        families = self._entrants.families
        for places in _grouped(scenarios if families is None else families.number[scenarios]):
            if scenarios[places[0]] != scenarios[places[-1]]:
                rows = self._of_family(span.seed, scenarios[places], indices[places], guard)
                if (
                    not rows.problem
                ):  # their outputs may differ, as a curve with an entry for each server does
                    yield _Piece(places, rows)
                    continue
            for own in (places[k] for k in _grouped(scenarios[places])):
                yield _Piece(own, self._of_one(span.seed, scenarios[own[0]], indices[own], guard))

    def _of_one(self, seed: int, scenario: int, indices: Array, guard: Guard) -> Rows:
        start = int(indices[0])
        try:
            rows = self._entrants.sampler(int(scenario)).rows(
                Span(seed, start, start + len(indices), Design()), guard
            )
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        return replace(rows, failures=[replace(one, index=one.index - start) for one in rows.failures])

    def _of_family(self, seed: int, scenarios: Array, indices: Array, guard: Guard) -> Rows:
        """In one compiled loop."""
        families = self._entrants.families
        assert families is not None
        family = families.of(int(scenarios[0]))
        model = self._entrants.sampler(family.first)._model
        assert model is not None
        named = {
            name: mapped(itemgetter(families.place[scenarios]), column)
            for name, column in family.columns.items()
        }
        return model.evaluate(Calls(Streams(seed), indices, named=named), guard)


def _grouped(keys: Array) -> list[Array]:
    """The places of each distinct key, in the order of first appearance."""
    order = np.argsort(keys, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1), key=lambda places: places[0])


class WinnerSampler(Sampler[int]):
    """The setting is the scenario's number. Workers get their samplers before it is known."""

    def __init__(self, entrants: Entrants) -> None:
        super().__init__(entrants.first._model)
        self._entrants = entrants

    def seeds(self) -> tuple[bool, Sequence[int] | None]:
        return self._entrants.first.seeds()

    def atom(self, setting: int, index: int) -> tuple[int, int]:
        return self._entrants.first.atom(Design(), index)

    def rows(self, span: Span[int], guard: Guard) -> Rows:
        own = Span(span.seed, span.start, span.stop, Design(), span.names, span.layout, span.keep)
        return self._entrants.sampler(span.setting).rows(own, guard)
