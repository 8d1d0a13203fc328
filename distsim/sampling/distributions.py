"""Distributions of a model's uncertain inputs, each as a map from independent uniforms to the inputs.

Every form is sampled by inversion, so any point set in the unit cube can drive it: independent points, Sobol
points, or the nodes of a quadrature rule. The forms are one of SciPy's distributions, a multivariate one, a
table of draws, a user's function of uniforms, and an independent product of any of these.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.sampling import multivariate
from distsim.stats import Array, Columns, autocorrelation

_MAX_ENTRIES_JUDGED = 100  # of a vector, for its autocorrelation; more would only take time
_STRATA = 4096  # equal steps in probability, which find a discrete input's masses to a part in 4,096
# From the first of these tail probabilities to the second, the quantile of a tail with no variance grows 10
# times or more, and that of a lognormal of sigma 2 only 6 times.
_FAR_OUT, _HEAVY_GROWTH = np.array([1e-6, 1e-8]), 9


class InputDistribution(ABC):
    """The joint distribution of some inputs."""

    rows = 0  # of a table; 0 for any other form
    block = 0  # if it is set, `at` must be called on the same blocks of so many points whatever the task
    notes: Sequence[str] = ()  # warnings about how it was read

    def __init__(self, names: Sequence[str], dimension: int) -> None:
        self.names, self.dimension = tuple(names), dimension
        self.passed = self.names  # those that the model takes; the others serve only a transform

    @abstractmethod
    def at(self, uniforms: Array) -> Columns:
        """Return the inputs at each point. ``uniforms`` has a row for each, of ``dimension`` entries."""

    @property
    def marginals(self) -> Mapping[str, Any]:
        """Return SciPy's distributions by name, if the inputs are all independent numbers."""
        return {}

    @property
    def squared_masses(self) -> float:
        """Return the probability that two draws are equal, as far as it is known."""
        return 0.0

    @property
    def tail_growth(self) -> float:
        """Return the most that a far quantile is known to grow as its probability falls a hundredfold."""
        return 1.0

    def has_heavy_tail(self, power: int = 1) -> bool:
        """Return whether this power of some input is known to have no variance."""
        return bool(self.tail_growth > _HEAVY_GROWTH ** (1 / power))


class Marginal(InputDistribution):
    """One input with a univariate distribution from SciPy. ``option`` names the keyword, for messages."""

    def __init__(self, name: str, distribution: Any, option: str) -> None:
        super().__init__([name], 1)
        self._distribution = distribution
        if _needs_freezing(distribution):
            raise InputError(
                f"{option}[{name!r}] is not frozen. Call it with its parameters, as in norm(0, 1)."
            )
        median = quantile(distribution)(np.array([0.5]))
        if np.shape(median) != (1,) or not np.isfinite(median).all():
            raise InputError(
                f"The distribution of {name!r} has invalid or non-scalar parameters. Check them; "
                'for correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
            )

    def at(self, uniforms: Array) -> Columns:
        values = np.asarray(quantile(self._distribution)(np.ascontiguousarray(uniforms[:, 0])), dtype=float)
        return {self.names[0]: values.astype(np.int64) if _is_whole(self._distribution) else values}

    @property
    def marginals(self) -> Mapping[str, Any]:
        return {self.names[0]: self._distribution}

    @cached_property
    def squared_masses(self) -> float:
        if not is_discrete(self._distribution):
            return 0.0
        values = quantile(self._distribution)((np.arange(_STRATA) + 0.5) / _STRATA)
        masses = np.unique(values, return_counts=True)[1] / _STRATA
        return float((masses**2).sum())

    @cached_property
    def tail_growth(self) -> float:
        if is_discrete(self._distribution):
            return 1.0
        inverse, probabilities = quantile(self._distribution), np.array([_FAR_OUT, 1 - _FAR_OUT]).T.ravel()
        with suppress(ArithmeticError, RuntimeError, ValueError):  # a numerical inverse may not reach so far
            near, far = np.abs(inverse(probabilities) - inverse(np.array([0.5]))).reshape(2, 2).tolist()
            return max((b / a for a, b in zip(near, far, strict=True) if b > a > 0), default=1.0)
        return 1.0


class Multivariate(InputDistribution):
    """Inputs that depend on each other. A tuple of names takes a draw's entries, and one name all of it."""

    def __init__(self, key: multivariate.Key, joint: multivariate.Joint, distribution: Any = None) -> None:
        super().__init__(key if isinstance(key, tuple) else [key], joint.dimension)
        self._key, self._joint = key, joint
        self.distribution = distribution  # SciPy's, where a caller may need to condition on some entries

    def at(self, uniforms: Array) -> Columns:
        draws = self._joint.at(uniforms)
        if isinstance(self._key, tuple):
            return dict(zip(self._key, draws.T.copy(), strict=True))
        return {self._key: draws}


class Independent(InputDistribution):
    """Blocks of inputs that are independent of each other. Each takes the next coordinates of a point."""

    def __init__(self, blocks: Sequence[InputDistribution], names: Sequence[str] | None = None) -> None:
        """``names`` may put the inputs in another order than that of the blocks."""
        ends = list(accumulate((block.dimension for block in blocks), initial=0))
        super().__init__(names or [name for block in blocks for name in block.names], ends[-1])
        self.blocks = blocks
        self.coordinates = [range(start, stop) for start, stop in pairwise(ends)]  # of each block

    def at(self, uniforms: Array) -> Columns:
        inputs: Columns = {}
        for block, coordinates in zip(self.blocks, self.coordinates, strict=True):
            inputs |= block.at(uniforms[:, coordinates.start : coordinates.stop])
        return {name: inputs[name] for name in self.names}

    @cached_property
    def marginals(self) -> Mapping[str, Any]:
        marginals = {name: one for block in self.blocks for name, one in block.marginals.items()}
        return marginals if len(marginals) == len(self.names) else {}

    @cached_property
    def squared_masses(self) -> float:
        return prod(block.squared_masses for block in self.blocks)

    @cached_property
    def tail_growth(self) -> float:
        return max(block.tail_growth for block in self.blocks)

    def coordinates_of(self, names: Sequence[str]) -> list[int]:
        """Return the coordinates of the blocks that lie wholly among these inputs."""
        pairs = zip(self.blocks, self.coordinates, strict=True)
        return [k for block, coordinates in pairs if set(block.names) <= set(names) for k in coordinates]

    def parted_by(self, names: Sequence[str]) -> list[InputDistribution]:
        """Return the blocks that lie only partly among these inputs."""
        return [block for block in self.blocks if 0 < len(set(block.names) & set(names)) < len(block.names)]


class FunctionOfUniforms(InputDistribution):
    """A user's function from an array of uniforms to the inputs by name."""

    block = 1024  # a matrix product's last bits can depend on its shape

    def __init__(self, function: Callable[[Array], object], dimension: int | None, option: str) -> None:
        if dimension is None:
            raise InputError(
                f"When {option} is a function of uniforms, give dimension: how many uniforms a point takes."
            )
        self._function, self._option = function, option
        trial_points = np.tile(np.linspace(0.3, 0.7, 7)[:, None], dimension)
        super().__init__(list(self.at(trial_points)), dimension)

    def at(self, uniforms: Array) -> Columns:
        try:
            returned = self._function(uniforms.copy())
        except Exception as error:
            raise InputError(
                f"{self._option} raised {error!r} for uniforms of shape {uniforms.shape}. Check it, and "
                "dimension."
            ) from error
        by_name = checks.mapping(f"What {self._option} returns", returned, '{"z": u[:, 0]}')
        columns = {name: np.asarray(values) for name, values in by_name.items()}
        for name, column in columns.items():
            if column.shape[:1] != (len(uniforms),) or column.dtype.kind not in "biuf":
                raise InputError(
                    f"{self._option} must return a number or a row of numbers for each point, and {name!r} "
                    "is not that."
                )
        return columns


class Draws(InputDistribution):
    """A table of draws, taken as the distribution itself. One uniform chooses a row."""

    def __init__(self, columns: Columns, weights: Array | None, order: Array | None = None) -> None:
        super().__init__(list(columns), 1)
        self._order = order  # in which a sampler drew the rows, if that is known
        self.columns, self.rows = columns, len(next(iter(columns.values())))
        self.weighted = weights is not None
        self.weights = np.full(self.rows, 1 / self.rows) if weights is None else weights / weights.sum()
        self._cumulative = np.cumsum(self.weights)
        self._cumulative /= self._cumulative[-1]

    def take(self, rows: Array) -> Columns:
        return {name: column[rows] for name, column in self.columns.items()}

    def at(self, uniforms: Array) -> Columns:
        return self.take(self._cumulative.searchsorted(uniforms[:, 0], "right"))

    @cached_property
    def squared_masses(self) -> float:
        return float((self.weights**2).sum())

    @cached_property
    def autocorrelation_time(self) -> float:
        """Return the integrated time of the input that mixes slowest, in its level or in its spread."""
        entries = (
            column.reshape(self.rows, -1)[:, :_MAX_ENTRIES_JUDGED].T for column in self.columns.values()
        )
        inputs = [entry for block in entries for entry in block.astype(float) if np.ptp(entry)]
        is_sorted = any(np.ptp(np.sign(steps[steps != 0])) == 0 for steps in map(np.diff, inputs))
        if not inputs or (is_sorted and self._order is None):  # a sorted table is no Markov chain
            return 1.0
        order = slice(None) if self._order is None else self._order
        series = (one for x in inputs for one in (x[order], np.abs(x - np.median(x))[order]))
        return max(map(autocorrelation.integrated_time, series))


def quantile(distribution: Any) -> Callable[[Array], Array]:
    """Return the inverse distribution function, which SciPy's two interfaces name differently."""
    function: Callable[[Array], Array] = getattr(distribution, "ppf", None) or distribution.icdf
    return function


def is_discrete(distribution: object) -> bool:
    family = getattr(distribution, "dist", distribution)
    return any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)


def _is_whole(distribution: object) -> bool:
    if not is_discrete(distribution):
        return False
    listed = getattr(getattr(distribution, "dist", distribution), "xk", 0)
    return not np.any(np.mod(listed, 1)) and not getattr(distribution, "kwds", {}).get("loc", 0) % 1


def _needs_freezing(distribution: object) -> bool:
    """A distribution that was made from values or from a histogram has no parameters to be given."""
    is_from_data = hasattr(distribution, "xk") or type(distribution).__name__ == "rv_histogram"
    return callable(distribution) and hasattr(distribution, "freeze") and not is_from_data
