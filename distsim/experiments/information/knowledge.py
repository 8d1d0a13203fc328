"""What a run knows of each question. It rests on its largest round so far, with the sets added to that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.evidence import Sample
from distsim.experiments.information.design import Agenda, Gap, Measured
from distsim.experiments.information.questions import EVERYTHING, Questions
from distsim.experiments.information.regrets import LARGEST, LAYERS, LOWER, UPPER
from distsim.experiments.shared.uncertain import sets as by_set
from distsim.stats import Array

_FURTHER_OUT = 2  # times the largest so far, which more calls reach in an ordinary tail with no jump


class Jumps(NamedTuple):
    """By option, how far its regret may jump unseen by one question, since another has seen it do so."""

    of_call: Array
    of_point: Array
    unexplained: Array  # what EVPI's own calls have missed, so that it is not known to be mere noise


class Knowledge(NamedTuple):
    measured: tuple[Measured | None, ...]  # by question
    largest: Array = np.zeros(1)  # by option, the largest regret in any one call
    agenda: Agenda = ()  # still to come

    @property
    def held(self) -> dict[int, Measured]:
        return {k: one for k, one in enumerate(self.measured) if one}

    def jumps(self) -> Jumps:
        sets = self.held[EVERYTHING].sets
        unexplained = np.maximum(self.largest - _FURTHER_OUT * sets.high[LARGEST], 0.0)
        return Jumps(self.largest, np.maximum(np.sqrt(sets.squared_jump[UPPER]), unexplained), unexplained)

    def after(self, sample: Sample[Agenda] | None, questions: Questions, is_whole: bool) -> "Knowledge":
        """A round that was cut short counts only once it has outgrown the one that it is to replace."""
        measured, largest = list(self.measured), self.largest
        for k, new, adds in _by_question(sample, questions):
            old, largest = measured[k], np.maximum(largest, new.sets.high[LARGEST])
            if old is None:
                measured[k] = new
            elif adds and is_whole:
                measured[k] = old._replace(
                    sets=by_set.joined(old.sets, new.sets), rounds=old.rounds + new.rounds
                )
            elif not adds and (is_whole or new.calls > old.calls):
                measured[k] = new._replace(before=_before(old, new))
        return self._replace(measured=tuple(measured), largest=largest)


def _by_question(sample: Sample[Agenda] | None, questions: Questions) -> Iterator[tuple[int, Measured, bool]]:
    if sample is None:
        return
    round = sample.setting[0]
    if sets := by_set.of(sample, 1 if round.adds else 2, questions.prior.has_heavy_tail()):
        for place, k in enumerate(round.questions):
            own = sets.layers(slice(place * LAYERS, (place + 1) * LAYERS))
            yield k, Measured(round.split, own, (round.number,)), round.adds


def _before(old: Measured, new: Measured) -> Gap | None:
    if new.split.inner > old.split.inner:
        mean, _ = old.sets.pooled()
        return Gap(old.split.inner, float(mean[UPPER].min() - mean[LOWER].min()))
    return old.before if new.split.inner == old.split.inner else None
