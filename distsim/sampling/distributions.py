"""This module represents the distribution of a model's uncertain inputs as a map from independent uniforms.

Every form is sampled by inversion, so any point set in the unit cube can drive it: independent points, Sobol
points, or the nodes of a quadrature rule. The forms are one of SciPy's distributions, a multivariate one, a
table of draws, a user's function of uniforms, and an independent product of any of these.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.sampling import multivariate
from distsim.stats import Array, Columns, autocorrelation

# Only the first entries of a vector input are checked for autocorrelation. More would only take time.
_MAX_AUTOCORRELATION_ENTRIES = 100
_STRATA = 4096  # equal steps in probability, which find a discrete input's masses to a part in 4,096
# As the tail probability falls from 1e-6 to 1e-8, the quantile of a tail with no variance grows 10 times or
# more, and that of a lognormal with sigma 2 only 6 times. The threshold lies between the two.
_TAIL_PROBABILITIES = np.array([1e-6, 1 - 1e-6, 1e-8, 1 - 1e-8])  # for the lower and the upper tail in turn
_HEAVY_TAIL_GROWTH = 9


class InputDistribution(ABC):
    """The joint distribution of some named inputs, a draw of which takes ``dimension`` uniforms."""

    rows = 0  # the number of rows in a table of draws; 0 for any other form
    # If this is not 0, a point's inputs may depend on how many points `at` is given. Every task must then
    # call it on the same blocks of this many points.
    fixed_block_size = 0
    notes: Sequence[str] = ()  # warnings about how the user's input was read

    def __init__(self, names: Sequence[str], dimension: int) -> None:
        self.names = tuple(names)
        self.dimension = dimension
        self.model_input_names = self.names  # the model takes these; any others serve only a transform

    @abstractmethod
    def at(self, uniforms: Array) -> Columns:
        """Return the inputs at each point, by name. ``uniforms`` has shape (points, dimension)."""

    @property
    def marginals(self) -> Mapping[str, Any]:
        """Return SciPy's distributions by name if the inputs are all independent numbers, or else nothing."""
        return {}

    @property
    def collision_probability(self) -> float:
        """Return the probability that two independent draws are equal, or 0 if it is not known."""
        return 0.0

    @property
    def tail_growth(self) -> float:
        """Return the largest known factor by which a tail quantile's distance from the median grows.

        The tail probability falls from 1e-6 to 1e-8, so a Pareto tail of index a grows by 100**(1 / a).
        """
        return 1.0

    def has_heavy_tail(self, power: int = 1) -> bool:
        """Return whether this power of some input is known to have no finite variance."""
        return bool(self.tail_growth > _HEAVY_TAIL_GROWTH ** (1 / power))


class UnivariateInput(InputDistribution):
    """One input with a univariate distribution from SciPy. ``option`` names the keyword, for messages."""

    def __init__(self, name: str, distribution: Any, option: str) -> None:
        super().__init__([name], 1)
        self._distribution = distribution
        if isinstance(distribution, type):
            raise InputError(
                f"{option}[{name!r}] is a class, so it is not frozen. Call it with its parameters, as in "
                "Normal(mu=0, sigma=1)."
            )
        if _needs_freezing(distribution):
            raise InputError(
                f"{option}[{name!r}] is not frozen. Call it with its parameters, as in norm(0, 1)."
            )
        try:
            with np.errstate(invalid="ignore"):
                median = quantile_function(distribution)(np.array([0.5]))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The distribution of {name!r} has no median: {error}. Check its parameters."
            ) from error
        if np.shape(median) != (1,) or not np.isfinite(median).all():
            raise InputError(
                f"The distribution of {name!r} has invalid or non-scalar parameters. Check them; "
                'for correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
            )

    def at(self, uniforms: Array) -> Columns:
        inverse_cdf = quantile_function(self._distribution)
        values: Array = np.asarray(inverse_cdf(np.ascontiguousarray(uniforms[:, 0])), dtype=float)
        if _is_integer_valued(self._distribution) and not (np.abs(values) >= 2.0**63).any():
            values = values.astype(np.int64)
        return {self.names[0]: values}

    @property
    def marginals(self) -> Mapping[str, Any]:
        return {self.names[0]: self._distribution}

    @cached_property
    def collision_probability(self) -> float:
        """Return the sum of the squared probability masses, as measured on a grid of quantiles."""
        if not is_discrete(self._distribution):
            return 0.0
        values = quantile_function(self._distribution)((np.arange(_STRATA) + 0.5) / _STRATA)
        masses = np.unique(values, return_counts=True)[1] / _STRATA
        return float((masses**2).sum())

    @cached_property
    def tail_growth(self) -> float:
        """Return the growth of the heavier of the two tails, or 1 if it cannot be computed."""
        if is_discrete(self._distribution):
            return 1.0
        inverse_cdf = quantile_function(self._distribution)
        try:
            distances = np.abs(inverse_cdf(_TAIL_PROBABILITIES.copy()) - inverse_cdf(np.array([0.5])))
            by_tail = distances.reshape(2, 2).T.tolist()
            return max((far / near for near, far in by_tail if far > near > 0), default=1.0)
        except (ArithmeticError, RuntimeError, ValueError):  # a numerical inverse may not reach so far
            return 1.0


class MultivariateInputs(InputDistribution):
    """Inputs that depend on each other: either several named numbers, or one named vector."""

    def __init__(
        self, key: multivariate.InputKey, joint: multivariate.MultivariateMap, distribution: Any = None
    ) -> None:
        super().__init__(key if isinstance(key, tuple) else [key], joint.dimension)
        self._key, self._joint = key, joint
        self.distribution = distribution  # SciPy's, for a caller that needs to condition on some entries

    def at(self, uniforms: Array) -> Columns:
        draws = self._joint.at(uniforms)
        if isinstance(self._key, tuple):
            return dict(zip(self._key, draws.T.copy(), strict=True))
        return {self._key: draws}


class IndependentInputs(InputDistribution):
    """A product of independent blocks of inputs. Each block takes the next coordinates of a point.

    ``names`` may put the inputs in another order than that of the blocks.
    """

    def __init__(self, blocks: Sequence[InputDistribution], names: Sequence[str] | None = None) -> None:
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
        marginals = {name: marginal for block in self.blocks for name, marginal in block.marginals.items()}
        return marginals if len(marginals) == len(self.names) else {}

    @cached_property
    def collision_probability(self) -> float:
        return prod(block.collision_probability for block in self.blocks)

    @cached_property
    def tail_growth(self) -> float:
        return max(block.tail_growth for block in self.blocks)

    def coordinates_of(self, names: Sequence[str]) -> list[int]:
        """Return the coordinates of the blocks whose inputs are all among these names."""
        pairs = zip(self.blocks, self.coordinates, strict=True)
        return [k for block, coordinates in pairs if set(block.names) <= set(names) for k in coordinates]

    def blocks_split_by(self, names: Sequence[str]) -> list[InputDistribution]:
        """Return the blocks that have some inputs among these names, and some not."""
        return [block for block in self.blocks if 0 < len(set(block.names) & set(names)) < len(block.names)]


class FunctionOfUniforms(InputDistribution):
    """A user's function from an array of uniforms to the inputs by name."""

    # The function may use a matrix product, whose last bits can depend on its shape. A larger block would
    # spread the cost of a call further, but waste more points at the ends of a task.
    fixed_block_size = 1024

    def __init__(self, function: Callable[[Array], object], dimension: int | None, option: str) -> None:
        if dimension is None:
            raise InputError(
                f"When {option} is a function of uniforms, give dimension: how many uniforms a point takes."
            )
        self._function, self._option = function, option
        # A trial call on a few central points reveals the inputs' names.
        trial_points = np.tile(np.linspace(0.3, 0.7, 7)[:, None], dimension)
        inputs = self.at(trial_points)
        super().__init__(list(inputs), dimension)
        # A second call, with other points in the later rows, shows whether the earlier rows stand alone.
        trial_points[4:] = 0.45
        again = self.at(trial_points)
        changed = [
            name for name in inputs if name in again and not _are_close(again[name][:4], inputs[name][:4])
        ]
        if changed:
            self.notes = [
                f"What {option} returns as {changed[0]!r} for one row of uniforms depends on more than that "
                "row, so the points may not have the distribution that you mean. Draw no other random "
                "numbers in it, and give any sum or mean axis=1."
            ]

    def at(self, uniforms: Array) -> Columns:
        """Call the function on a copy of the uniforms, and check what it returns."""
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


class EmpiricalDistribution(InputDistribution):
    """The empirical distribution of a table of draws, which may be weighted. One uniform chooses a row.

    ``order``, if it is known, lists the rows in the order in which the user's MCMC sampler drew them.
    """

    remarks: Sequence[str] = ()  # about how the table was read, where that is beyond doubt

    def __init__(self, columns: Columns, weights: Array | None, order: Array | None = None) -> None:
        super().__init__(list(columns), 1)
        self._order = order
        self.columns = columns
        self.rows = len(next(iter(columns.values())))
        self.weighted = weights is not None
        self.weights = np.full(self.rows, 1 / self.rows) if weights is None else weights / weights.sum()
        self._cumulative = np.cumsum(self.weights)
        self._cumulative /= self._cumulative[-1]

    def take(self, rows: Array) -> Columns:
        """Return the inputs in these rows of the table."""
        return {name: column[rows] for name, column in self.columns.items()}

    def at(self, uniforms: Array) -> Columns:
        return self.take(self._cumulative.searchsorted(uniforms[:, 0], "right"))

    @cached_property
    def collision_probability(self) -> float:
        return float((self.weights**2).sum())

    @cached_property
    def autocorrelation_time(self) -> float:
        """Return the longest integrated autocorrelation time of any input, or of its absolute deviation."""
        inputs: list[Array] = []
        for column in self.columns.values():
            entries = column.reshape(self.rows, -1)[:, :_MAX_AUTOCORRELATION_ENTRIES].T.astype(float)
            inputs += [values for values in entries if np.ptp(values)]
        is_sorted = any(map(_is_monotonic, inputs))
        if not inputs or (is_sorted and self._order is None):  # a sorted table is no Markov chain
            return 1.0
        order = slice(None) if self._order is None else self._order
        times = []
        for values in inputs:
            deviations = np.abs(values - np.median(values))
            times += [autocorrelation.integrated_time(series[order]) for series in (values, deviations)]
        return max(times)


def quantile_function(distribution: Any) -> Callable[[Array], Array]:
    """Return the inverse distribution function, which SciPy's two interfaces name differently."""
    function: Callable[[Array], Array] = getattr(distribution, "ppf", None) or distribution.icdf
    return function


def is_discrete(distribution: object) -> bool:
    """Return whether a SciPy distribution is discrete, going by the names of its classes."""
    family = getattr(distribution, "dist", distribution)
    return any("discrete" in base.__name__.lower() for base in type(family).__mro__)


def _is_integer_valued(distribution: object) -> bool:
    """Return whether a SciPy distribution takes only integers. A discrete one may list other values."""
    if not is_discrete(distribution):
        return False
    family = getattr(distribution, "dist", distribution)
    support = getattr(family, "xk", 0)
    after_shapes = getattr(distribution, "args", ())[getattr(family, "numargs", 0) :]  # loc may be positional
    shift = getattr(distribution, "kwds", {}).get("loc", after_shapes)
    return not np.any(np.mod(support, 1)) and not np.any(np.mod(shift, 1))


def _needs_freezing(distribution: object) -> bool:
    """Return whether a SciPy distribution still lacks its parameters. One made from data needs none."""
    is_from_data = hasattr(distribution, "xk") or type(distribution).__name__ == "rv_histogram"
    return callable(distribution) and hasattr(distribution, "freeze") and not is_from_data


def _are_close(first: Array, second: Array) -> bool:
    """Return whether two arrays have one shape, and agree but for rounding."""
    return first.shape == second.shape and np.allclose(first, second, equal_nan=True)


def _is_monotonic(values: Array) -> bool:
    """Return whether a series that is not constant only rises, or only falls."""
    steps = np.diff(values)
    return bool(np.ptp(np.sign(steps[steps != 0])) == 0)
