"""The options that say how a series is analysed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.stats import Array, long_run

BATCHED: dict[str, Callable[[Array, int], long_run.LongRun]] = {
    "auto": long_run.corrected,
    "batch_means": long_run.batch_means,
    "overlapping": long_run.overlapping,
    "spectral": long_run.spectral,
    "autoregressive": long_run.autoregressive,
    "standardized": long_run.standardized,
}
INCREMENTS = ("s1", "s2", "s3", "s4", "s5")
_MOST_BATCHES = 8192
_MOST_FOR_INCREMENTS = 2**20  # they want the observations themselves


class Method(NamedTuple):
    name: str
    warmup: float | None  # None chooses it
    regenerations: str | None
    p: float
    batches: int | None

    @property
    def most_batches(self) -> int:
        """That a series is held in."""
        return _MOST_FOR_INCREMENTS if self.name in INCREMENTS else _MOST_BATCHES


def method(name: Any, warmup: Any, regenerations: Any, p: Any, batches: Any, timed: bool = False) -> Method:
    checks.choice("method", name, (*BATCHED, "regenerative", *INCREMENTS))
    if isinstance(warmup, str):
        checks.choice("warmup (it may also be a number)", warmup, ["auto"])
    elif not timed:
        warmup = checks.count("warmup", warmup, least=0)
    elif checks.number("warmup", warmup) < 0:
        raise InputError(f"warmup must not be negative, but is {warmup!r}.")
    if name == "regenerative" and regenerations is None:
        raise InputError(
            'method="regenerative" needs regenerations: the output that is true where a cycle starts.'
        )
    if regenerations is not None and not isinstance(regenerations, str):
        raise InputError(f"regenerations must name an output, not {regenerations!r}.")
    if p is not None and name not in INCREMENTS:
        raise InputError(f"p belongs to the methods s1 to s5, not to {name!r}. Leave it out.")
    if batches is not None and (name not in BATCHED or name == "autoregressive"):
        raise InputError(f"The method {name!r} has no batches. Leave batches out.")
    return Method(
        name,
        None if isinstance(warmup, str) else warmup,
        regenerations,
        0.5 if p is None else checks.fraction("p", p),
        None if batches is None else checks.count("batches", batches, least=2),
    )
