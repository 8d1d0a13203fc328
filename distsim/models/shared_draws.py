"""Check whether the replications in one call of a vectorized model share a random draw, or their inputs.

A draw without ``size`` as an axis may be shared by all the call's replications, like a market factor or a
cohort of patients that is drawn once. They are then not independent, and the interval is far too narrow. But
such a draw may also be harmless, like the seed of another generator, or the draws for the rows under a mask.

So the check measures its effect. It watches one call, which the reproducibility check makes anyway. If there
are such draws, it makes one more call in which only they are replaced. A harmless draw moves each output up
as often as down, whereas a shared one moves them all together. The draws of a compiled or seeded model cannot
be watched, so there the second call has a new stream altogether, and only a larger effect shows.

A model with uncertain inputs may also mix them, as in ``x - x.mean()``. So it gets a call in which some
replications have other inputs, which must not move the rest.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np

from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.model import CALL_EXCEPTIONS
from distsim.models.outputs import Names
from distsim.sampling.streams import Streams, child_seed
from distsim.stats import Array, Columns, dependence

WARNING_OPENING = "The replications of this vectorized model are not independent"
CURE = (
    "Give each draw `size` as one of its axes, as in rng.normal(size=size) or rng.normal(size=(size, 25)). "
    "If something is meant to stay fixed, draw it outside the model and pass it in params."
)

# A shared draw that adds less than this share to the variance of the estimate is ignored. The share is
# only roughly known from one pair of calls, so the limit is below one that would harm the coverage.
_NEGLIGIBLE_SHARE = 0.1
# A point set can have a thousandth of the variance of independent rows, so a shared draw matters more there.
_POINT_SET_GAIN = 1000
# Mixing that moves an output by less than this share of its standard deviation is ignored. It may be only the
# error of a solver that iterates until all the replications have converged.
_NEGLIGIBLE_MIXING = 0.02
_ROUNDING_ERROR = 1e-6  # a smaller relative shift may come from the order of a sum, even in float32
# A single draw is replaced by the furthest of this many, about three standard deviations away, if the call
# makes at most this many. That is too few rows for a test to notice, should each draw belong to one row.
_CANDIDATES, _MAX_FAR_DRAWS = 32, 8
_MAX_COVARIATES = 16  # the inputs along which a change is looked for; each further one weakens the test
# NumPy's algorithms for these use a number of random words that depends on their parameters.
_BY_REJECTION = frozenset({"poisson", "binomial", "negative_binomial", "geometric", "gamma", "beta"})
_MAX_DRAWS_NAMED = 3  # in the warning

# This makes one call, perhaps with a `watcher`, and returns the outputs' names and an array (outputs, size).
_BlockCall = Callable[..., tuple[Names, Array]]


@dataclass
class SharedDrawCheck:
    """A request to check the next vectorized call in this thread, and then its outcome."""

    replications: float  # in the whole run
    warning: str | None = None

    def call_and_check(
        self, call: _BlockCall, calls: Calls, size: int, can_watch: bool, max_size: int
    ) -> tuple[Names, Array]:
        """Make the call and return its outputs, after any extra calls that decide the warning.

        ``max_size`` is the size that the calls of a long run have.
        """
        watcher = DrawWatcher(size) if can_watch else None
        names, data = call(calls, watcher=watcher)
        is_plain_mean = calls.in_fixed_blocks and calls.points is None
        rows_per_call = min(self.replications, max_size) if is_plain_mean else _POINT_SET_GAIN * max_size
        with suppress(*CALL_EXCEPTIONS):  # a failure of an extra call is none of the run's
            if watcher is None or watcher.unsized_draws:
                self.warning = _shared_draw_warning(call, calls, names, data, watcher, rows_per_call)
            if calls.named and not self.warning:
                has_noise = watcher is None or watcher.has_drawn
                self.warning = _mixed_input_warning(call, calls, names, data, has_noise)
        return names, data


_request: ContextVar[SharedDrawCheck | None] = ContextVar("request", default=None)


@contextmanager
def requested(replications: float) -> Iterator[SharedDrawCheck]:
    """Have the first vectorized call in the ``with`` block checked."""
    check = SharedDrawCheck(replications)
    token = _request.set(check)
    try:
        yield check
    finally:
        _request.reset(token)


def take_request() -> SharedDrawCheck | None:
    """Return the request that is waiting, if any, so that no later call sees it."""
    check = _request.get()
    if check:
        _request.set(None)
    return check


class DrawWatcher:
    """A record of those draws in one call that lack an axis of ``size``."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.has_drawn = False
        self.unsized_draws: Counter[tuple[str, tuple[int, ...]]] = Counter()  # by method and shape
        # The method and the real scalar parameters of each draw by rejection sampling that has that axis.
        self.rejection_parameters: list[tuple[str, list[float]]] = []

    def wrap(self, rng: np.random.Generator) -> np.random.Generator:
        """Return a generator that draws from ``rng`` under this watcher."""
        return _WatchedGenerator(rng, self)

    def draw(self, rng: np.random.Generator, method: str, args: Any, keywords: Any) -> Any:
        """Make one draw, and record it."""
        values = getattr(rng, method)(*args, **keywords)
        self.has_drawn = True
        shape = getattr(values, "shape", ())
        if not any(length % self.size == 0 for length in shape):  # a flat array may hold several for each
            self.unsized_draws[method, shape] += 1
            return self._unsized_values(values, method, args, keywords)
        if method in _BY_REJECTION:
            parameters = [value for value in (*args, *keywords.values()) if isinstance(value, float)]
            self.rejection_parameters.append((method, parameters))
        return values

    def _unsized_values(self, values: Any, method: str, args: Any, keywords: Any) -> Any:
        """Return what the model gets for a draw that lacks the axis."""
        return values


class _DrawReplacer(DrawWatcher):
    """A watcher that replaces the draws which lack an axis of ``size``, and leaves the others as they were.

    If the ``original`` call made only a few single draws, they cannot be one for each replication, and need
    not keep their distribution. Each real one is then moved far, which makes its effect easier to see.
    """

    def __init__(self, original: DrawWatcher, seed: int) -> None:
        super().__init__(original.size)
        self._rng = np.random.Generator(np.random.SFC64(seed))
        single_draws = sum(count for (_, shape), count in original.unsized_draws.items() if not shape)
        self._moves_far = single_draws <= _MAX_FAR_DRAWS
        self._original = original

    def _unsized_values(self, values: Any, method: str, args: Any, keywords: Any) -> Any:
        draw_again = partial(getattr(self._rng, method), *args, **keywords)
        if self._moves_far and isinstance(values, float):
            return max((draw_again() for _ in range(_CANDIDATES)), key=lambda value: abs(value - values))
        return draw_again()

    @property
    def has_changed_a_distribution(self) -> bool:
        """Return whether a replaced draw has changed the parameters of a draw for all the replications.

        Under rejection sampling, such a change also shifts the random numbers that the later replications
        get. That noise would hide a small effect on the outputs.
        """
        before, after = self._original.rejection_parameters, self.rejection_parameters
        return len(before) == len(after) and sorted(before) != sorted(after)  # a new order is harmless


class _WatchedGenerator(np.random.Generator):
    """A Generator that passes each draw to another one, by way of a ``DrawWatcher``."""

    def __init__(self, rng: np.random.Generator, watcher: DrawWatcher) -> None:
        # Under a sampling scheme, asking `rng` itself for its bit generator would change its draws.
        super().__init__(np.random.Generator.bit_generator.__get__(rng))
        self._rng, self._watcher = rng, watcher

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        return self._rng.bit_generator

    def __reduce__(self) -> Any:
        return self._rng.__reduce__()

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return list(map(self._watcher.wrap, self._rng.spawn(n_children)))


def _watched_method(method: str) -> Callable[..., Any]:
    """Return the version of one of NumPy's drawing methods that goes through the watcher."""
    return lambda self, *args, **keywords: self._watcher.draw(self._rng, method, args, keywords)


# These two return no draws, and so are left to NumPy, which takes them from the same bit generator.
_UNWATCHED = ("shuffle", "bytes")
for _name in vars(np.random.Generator):
    if not (_name.startswith("_") or _name in _UNWATCHED or _name in vars(_WatchedGenerator)):
        setattr(_WatchedGenerator, _name, _watched_method(_name))


def _shared_draw_warning(
    call: _BlockCall,
    calls: Calls,
    names: Names,
    before: Array,
    watcher: DrawWatcher | None,
    rows_per_call: float,
) -> str | None:
    """Call again with other draws, and warn of the outputs that this moves together by enough to matter.

    A shared effect of variance τ² multiplies the variance of the mean by about 1 + m τ² / σ², where m is
    ``rows_per_call`` and σ² is the variance within a call. Half the squared shift stands for τ².
    """
    seed = child_seed(calls.streams.seed, "replaced draws")
    replacer = _DrawReplacer(watcher, seed) if watcher else None
    other_names, after = call(calls if watcher else replace(calls, streams=Streams(seed)), watcher=replacer)
    if other_names != names:
        return None
    min_shift = (2 * _NEGLIGIBLE_SHARE / rows_per_call) ** 0.5
    is_moved = _is_notable(dependence.common_shift(before, after, _numeric_inputs(calls)), before, min_shift)
    if replacer and replacer.has_changed_a_distribution and not is_moved.any():
        is_moved = (before != after).any(axis=1)
    if not is_moved.any():
        return None
    draws = [
        f"rng.{method} of shape {shape}" if shape else f"a single rng.{method}"
        for method, shape in list(watcher.unsized_draws if watcher else ())[:_MAX_DRAWS_NAMED]
    ]
    suspects = f" The draws that lack `size` include {' and '.join(draws)}." if draws else ""
    return (
        f"{WARNING_OPENING}: those of one call share a random draw, which moves "
        f"{curves.abbreviated_list(compress(names, is_moved))} in all of them together. So the intervals may "
        f"be far too narrow.{suspects} {CURE}"
    )


def _mixed_input_warning(
    call: _BlockCall, calls: Calls, names: Names, before: Array, has_noise: bool
) -> str | None:
    """Call again with other inputs in half the replications, and warn if that moves the rest.

    The half with the most extreme inputs all get those of the most extreme replication that is kept. That
    changes the inputs' means, ranges and running sums. It may also change which random numbers the rest get,
    so with noise only a common shift counts.
    """
    numeric, size = _numeric_inputs(calls), before.shape[1]
    ranks = np.reshape([column.argsort(kind="stable").argsort() for column in numeric], (-1, size))
    from_median = np.abs(ranks - (size - 1) / 2)
    kept = from_median.max(axis=0, initial=0).argsort(kind="stable")[: size // 2]
    sources = np.full(size, kept[from_median[:, kept].sum(axis=0).argmax()])
    sources[kept] = kept
    inputs = {name: column[sources] for name, column in cast(Columns, calls.named).items()}
    other_names, after = call(replace(calls, named=inputs))
    if other_names != names:
        return None
    if has_noise:
        shifts = dependence.common_shift(before[:, kept], after[:, kept], [x[kept] for x in numeric])
    else:
        shifts = np.abs(dependence.finite_changes(before[:, kept], after[:, kept])).mean(axis=1)
    is_moved = _is_notable(shifts, before, _NEGLIGIBLE_MIXING)
    if not is_moved.any():
        return None
    return (
        f"{WARNING_OPENING}: the value of {curves.abbreviated_list(compress(names, is_moved))} depends on "
        "the inputs of the others in the same call. So the estimates may be wrong. Look for a mean, a sum, a "
        "maximum, a cumulative sum or a sort along the axis of `size`. Give it the right axis, use "
        "np.maximum for np.max, or pass the constant that you mean in params."
    )


def _numeric_inputs(calls: Calls) -> list[Array]:
    """Return the first few inputs that are one number in each replication."""
    columns = cast(Columns, calls.named).values()
    return [column for column in columns if column.ndim == 1 and column.dtype.kind in "iuf"][:_MAX_COVARIATES]


def _is_notable(shifts: Array, before: Array, min_shift: float) -> Array:
    """Return whether each output's shift is over ``min_shift`` standard deviations, and not just rounding."""
    is_moved = shifts > 0
    for j in np.flatnonzero(is_moved):
        values = before[j, np.isfinite(before[j])]
        is_moved[j] = shifts[j] > max(min_shift * values.std(), _ROUNDING_ERROR * np.abs(values).max())
    return is_moved
