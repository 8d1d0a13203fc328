"""A problem, one trial of it, and the score of many."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import distsim

SOUND, HARD = "sound", "hard"
UNSEEN = "unseen"  # hard, by an event that many runs never meet; no rule could warn of it


class Trial(NamedTuple):
    covers: bool | None  # None if there is no interval
    warned: bool
    work: float
    error: float = np.nan  # relative to the truth


class Problem(NamedTuple):
    name: str
    kind: str
    trial: Callable[[int], Trial]  # of a seed
    repeats: int = 1000


class Score(NamedTuple):
    repeats: int
    coverage: float  # of the runs that gave an interval
    silent: float
    warned: float
    work: float
    rmse: float


def judged(row: dict[str, Any], truth: float, result: Any) -> Trial:
    covers = None if row["low"] is None or row["high"] is None else bool(row["low"] <= truth <= row["high"])
    error = row["value"] / truth - 1 if truth and row["value"] is not None else np.nan
    work = sum(one.cost for one in getattr(result, "results", [result]))
    return Trial(covers, bool(result.warnings), work, error)


def run(experiment: Any, truth: float, name: str | None = None, **options: Any) -> Callable[[int], Trial]:
    def trial(seed: int) -> Trial:
        result = distsim.run(experiment, seed=seed, workers=1, **options)
        return judged(vars(result[name] if name else result.estimate), truth, result)

    return trial


def or_refused(trial: Callable[[int], Trial]) -> Callable[[int], Trial]:
    """Count a clear error as a warning without an interval, for a problem that breaks an assumption."""

    def lenient_trial(seed: int) -> Trial:
        try:
            return trial(seed)
        except (distsim.InputError, distsim.ModelError):
            return Trial(covers=None, warned=True, work=0)

    return lenient_trial


def score(trials: Iterable[Trial]) -> Score:
    made = list(trials)
    given = [one.covers for one in made if one.covers is not None]
    return Score(
        repeats=len(made),
        coverage=np.mean(given) if given else np.nan,
        silent=np.mean([not (one.covers or one.warned) for one in made]),
        warned=np.mean([one.warned for one in made]),
        work=np.mean([one.work for one in made]),
        rmse=np.sqrt(np.mean([one.error**2 for one in made])),
    )


def chance(share: float, repeats: int, stderrs: float) -> float:
    """How far a share of so many repeats may stray."""
    return stderrs * (share * (1 - share) / repeats) ** 0.5
