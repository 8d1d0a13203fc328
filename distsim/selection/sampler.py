"""The workers' side of a selection: rows of many scenarios in one task, and then rows of the winner.

A replication is the one that ``Replications`` makes with that scenario's parameters, seed and index.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span
from distsim.errors import InputError
from distsim.experiments.replications import catalogue
from distsim.experiments.replications.design import Design
from distsim.experiments.replications.experiment import Replications
from distsim.inputs import curves
from distsim.models import outputs, params
from distsim.models.calls import Calls, mapped
from distsim.models.guard import Guard
from distsim.models.outputs import Names, Rows
from distsim.models.sampling import INDEPENDENT
from distsim.models.streams import Streams
from distsim.selection import batching
from distsim.selection.objective import Objective
from distsim.selection.standings import Round
from distsim.stats import Array
from distsim.studies.scenarios import Setting

_SAMPLERS_HELD = 512


class Entrants:
    """The scenarios of one experiment. The sampler of each is made when it is needed."""

    def __init__(
        self, experiment: Replications, settings: Sequence[Setting], objective: Objective, targets: Names
    ) -> None:
        """``targets`` are those of the winner's estimate."""
        self._arguments = (experiment, settings, objective, targets)
        self._experiment, self.settings, self._objective, self._targets = self._arguments
        self._pool: dict[tuple[Any, ...], Any] = {}
        self.sampler = lru_cache(_SAMPLERS_HELD)(self._sampler)
        self.check_outputs = lru_cache(_SAMPLERS_HELD)(self._check_outputs)
        self.estimator, self.cost = experiment._estimator(), experiment.cost
        self.names = tuple(
            dict.fromkeys((*objective.outputs, *filter(None, [self.cost])))
        )  # of a round's rows
        self.together = 1 if experiment.sampling == INDEPENDENT else 2
        self.first = self.sampler(0)
        shares_loops = self.first.compiled and not experiment.vectorized and self.together == 1
        self.families = batching.families(settings) if shares_loops else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _sampler(self, scenario: int) -> Sampler[Design]:
        with params.pooled(self._pool):
            return self._experiment._with_params(self.settings[scenario])._procedure().sampler

    def end_of_block(self, count: int) -> int:
        """A vectorized model makes whole blocks, so past the first, a round may as well use them."""
        start, stop = self.first.atom(Design(), count - 1)
        return stop if start else count

    def _check_outputs(self, names: Names) -> None:
        """Now, rather than after the race, also for what only the winner's estimate uses."""
        objective, listed = self._objective, catalogue.of(self.estimator.wanted, names)
        if objective.name in listed.names and objective.name not in (*names, *listed.derived):
            raise InputError(
                f"{objective.name!r} is a quantile, and select compares means. Let the model return whether "
                f"the output passed a level that matters, and {objective.goal} that."
            )
        curves.single([objective.name], listed.names, f"name to {objective.goal}:")
        curves.expand(self._targets, listed.names, "target")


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
            if places[0] >= end:  # so do all the later pieces
                break
        counted = (one for one in made.failures if one.index < span.start + end + (not made.problem))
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
        """In the order of their first rows."""
        scenarios, indices = span.setting.places(np.arange(span.start, span.stop))
        doomed = {row - span.start: why for row, why in guard.doomed.items()}
        families = self._entrants.families
        for places in _grouped(scenarios if families is None else families.number[scenarios]):
            own = (
                replace(
                    guard,
                    doomed={
                        k: why for at, why in doomed.items() for k in np.flatnonzero(places == at).tolist()
                    },
                )
                if doomed
                else guard
            )
            if scenarios[places[0]] == scenarios[places[-1]]:
                yield _Piece(places, self._of_one(span.seed, scenarios[places[0]], indices[places], own))
            elif not (rows := self._of_family(span.seed, scenarios[places], indices[places], own)).problem:
                yield _Piece(places, rows)
            else:  # their outputs may differ, as a curve with an entry for each server does
                yield from (
                    _Piece(
                        places[k], self._of_one(span.seed, scenarios[places[k[0]]], indices[places[k]], guard)
                    )
                    for k in _grouped(scenarios[places])
                )

    def _of_one(self, seed: int, scenario: int, indices: Array, guard: Guard) -> Rows:
        start = int(indices[0])
        if guard.doomed:
            guard = replace(guard, doomed={start + k: why for k, why in guard.doomed.items()})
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
        return model.rows(Calls(Streams(seed), indices, named=named), guard)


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
