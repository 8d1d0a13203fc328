"""This module holds a run back until it is likely to have drawn the rare event that an input stands for.

No run can allow for an event that it has not met, since the size of its effect is unknown. But if the event
is a discrete input, such as ``bernoulli(0.001)``, its chance p is known. Then n draws are due n * p events,
and meet none with a probability of about exp(-n * p).
"""

from collections.abc import Callable, Mapping

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.sampling.distributions import IndependentInputs, is_discrete, quantile_function

_MAX_CHANCE = 0.09  # a likelier event is due three times in the 32 draws of the smallest run
_MAX_CHANCE_TO_WAIT = 0.01  # a likelier one is seen in any run but a small one, which gets a warning instead
_MIN_CHANCE = 1e-12  # a smaller one is the rounding of 1 less a probability of 1
_MIN_EVENTS = 5  # draws that are due this many events meet none in under 1% of runs
_MIN_EVENTS_WITHOUT_WARNING = 3  # draws that are due this many meet none in 5% of runs


def find(prior: IndependentInputs) -> dict[str, float]:
    """Return the discrete inputs that seldom leave their usual value, with the chance that they do."""
    chances = {}
    for block in prior.blocks:
        for name, distribution in block.marginals.items():
            if is_discrete(distribution):
                median = quantile_function(distribution)(np.array([0.5]))
                chances[name] = 1 - float(distribution.pmf(median)[0])
    return {name: chance for name, chance in chances.items() if _MIN_CHANCE < chance < _MAX_CHANCE}


def block_stop(analysis: Analysis, chances: Mapping[str, float], draws_of: Callable[[str], int]) -> None:
    """Forbid a stop on precision while one of these inputs has had too few draws."""
    for name, chance in chances.items():
        draws = draws_of(name)
        if chance < _MAX_CHANCE_TO_WAIT and draws * chance < _MIN_EVENTS:
            analysis.block_stop(_message(name, chance, draws))


def small_run_warnings(chances: Mapping[str, float], draws_of: Callable[[str], int]) -> list[str]:
    """Return a warning for each input that no run waits for, but that this one may well have missed."""
    return [
        _message(name, chance, draws_of(name))
        for name, chance in chances.items()
        if chance >= _MAX_CHANCE_TO_WAIT and draws_of(name) * chance < _MIN_EVENTS_WITHOUT_WARNING
    ]


def _message(name: str, chance: float, draws: int) -> str:
    """Say that an input has had too few draws."""
    return (
        f"The input {name!r} leaves its usual value with a chance of only {chance:.2g}, and the "
        f"estimates rest on {draws:,} draws of it, so they may leave out its effect. Allow more work."
    )
