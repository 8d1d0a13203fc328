"""The uncertain inputs, in each of their forms, as a map from uniforms to parameter values."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import count, takewhile
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.params import Signature
from distsim.sampling import multivariate as joint
from distsim.stats import Array, autocorrelation

if TYPE_CHECKING:
    from distsim.inputs.tables import Table

_MOST_JUDGED = 100  # entries of a vector, for the autocorrelation
_STRATA = 4096  # to find a discrete input's masses
# Over these chances, a tail with no variance grows 10 times or more, and a lognormal's of sigma 2 only 6.
_FAR_OUT, HEAVY_GROWTH = np.array([1e-6, 1e-8]), 9
_MOST_CHAINS, _FEWEST_DRAWS = 16, 100  # an array of this shape is more likely chains than a few long vectors


class Outer:
    dimension = 1
    rows = 0  # of a table
    block = 0  # if set, `at` must be called on the same blocks of points whatever the task

    def __init__(self) -> None:
        self.names: list[str] = []  # of the inputs
        self.passed: list[str] = []  # those that the inner run takes
        self.notes: list[str] = []

    def at(self, uniforms: Array) -> dict[str, Array]:
        raise NotImplementedError

    @cached_property
    def squared_masses(self) -> float:
        """The chance that two points are the same, as far as that is known."""
        return 0.0

    @cached_property
    def has_heavy_tail(self) -> bool:
        """Whether an input is known to have no variance."""
        return False


class Distributions(Outer):
    def __init__(self, by_name: Mapping[str, Any], option: str = "outer") -> None:
        super().__init__()
        self.by_name, self.dimension = dict(by_name), len(by_name)
        self.names = list(by_name)
        for name, distribution in by_name.items():
            if _needs_freezing(distribution):
                raise InputError(
                    f"{option}[{name!r}] is not frozen. Call it with its parameters, as in norm(0, 1)."
                )
            middle = quantile(distribution)(np.array([0.5]))
            if np.shape(middle) != (1,) or not np.isfinite(middle).all():
                raise InputError(
                    f"The distribution of {name!r} has invalid or non-scalar parameters. Check them; "
                    'for correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
                )

    def at(self, uniforms: Array) -> dict[str, Array]:
        found = {}
        for (name, distribution), column in zip(self.by_name.items(), uniforms.T, strict=True):
            values = np.asarray(quantile(distribution)(np.ascontiguousarray(column)), dtype=float)
            found[name] = values.astype(np.int64) if _is_whole(distribution) else values
        return found

    @cached_property
    def squared_masses(self) -> float:
        if not all(map(is_discrete, self.by_name.values())):
            return 0.0
        each = (quantile(one)((np.arange(_STRATA) + 0.5) / _STRATA) for one in self.by_name.values())
        return prod(float(((np.unique(x, return_counts=True)[1] / _STRATA) ** 2).sum()) for x in each)

    @cached_property
    def has_heavy_tail(self) -> bool:
        return self.tail_growth > HEAVY_GROWTH

    @cached_property
    def tail_growth(self) -> float:
        """The most that a tail grows, far out, as its chance falls a hundredfold."""
        return max(
            (_growth(quantile(one)) for one in self.by_name.values() if not is_discrete(one)), default=1
        )


def _needs_freezing(distribution: Any) -> bool:
    """One that was made from values or from a histogram has no parameters to be given."""
    is_from_data = hasattr(distribution, "xk") or type(distribution).__name__ == "rv_histogram"
    return callable(distribution) and hasattr(distribution, "freeze") and not is_from_data


def _growth(quantiles: Callable[[Array], Array]) -> float:
    with suppress(ArithmeticError, RuntimeError, ValueError):  # a numerical inverse may not reach so far
        near, far = np.abs(
            quantiles(np.array([_FAR_OUT, 1 - _FAR_OUT]).T.ravel()) - quantiles(np.array([0.5]))
        ).reshape(2, 2)
        return max(
            (b / a for a, b in zip(near.tolist(), far.tolist(), strict=True) if b > a > 0), default=1.0
        )
    return 1.0


class Correlated(Outer):
    """Independent groups of inputs. A tuple of names takes a draw's entries, and one name all of it."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        super().__init__()
        self._single = Distributions({key: one for key, one in given.items() if not is_joint(key, one)})
        self._joint = {key: joint.of(key, one, "outer") for key, one in given.items() if is_joint(key, one)}
        every = [name for key in given for name in (key if isinstance(key, tuple) else [key])]
        self.names = list(checks.names("outer", every))
        self.dimension = self._single.dimension + sum(one.dimension for one in self._joint.values())

    def at(self, uniforms: Array) -> dict[str, Array]:
        found, first = dict[str, Array](), 0
        for key, one in self._joint.items():
            found |= one.named(key, uniforms[:, first : first + one.dimension])
            first += one.dimension
        found |= self._single.at(uniforms[:, first:])
        return {name: found[name] for name in self.names}


def is_joint(key: Any, value: Any) -> bool:
    return isinstance(key, tuple) or joint.is_multivariate(value)


def quantile(distribution: Any) -> Callable[[Array], Array]:
    function: Callable[[Array], Array] = getattr(distribution, "ppf", None) or distribution.icdf
    return function


def is_discrete(distribution: Any) -> bool:
    family = getattr(distribution, "dist", distribution)
    return any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)


def _is_whole(distribution: Any) -> bool:
    if not is_discrete(distribution):
        return False
    listed = getattr(getattr(distribution, "dist", distribution), "xk", 0)
    return not np.any(np.mod(listed, 1)) and not getattr(distribution, "kwds", {}).get("loc", 0) % 1


class Function(Outer):
    block = 1024  # a matrix product's last bits can depend on its shape

    def __init__(self, function: Callable[[Array], Any], dimension: int | None) -> None:
        super().__init__()
        if dimension is None:
            raise InputError(
                "When outer is a function of uniforms, give dimension: how many uniforms a point takes."
            )
        self.function, self.dimension = function, dimension
        self.names = list(self.at(np.tile(np.linspace(0.3, 0.7, 7)[:, None], dimension)))

    def at(self, uniforms: Array) -> dict[str, Array]:
        try:
            made = self.function(uniforms.copy())
        except Exception as error:
            raise InputError(
                f"outer raised {error!r} for uniforms of shape {uniforms.shape}. Check it, and dimension."
            ) from error
        columns = {
            k: np.asarray(v) for k, v in checks.mapping("What outer returns", made, '{"z": u[:, 0]}').items()
        }
        for name, column in columns.items():
            if column.shape[:1] != (len(uniforms),) or column.dtype.kind not in "biuf":
                raise InputError(
                    f"outer must return a number or a row of numbers for each point, and {name!r} is not "
                    "that."
                )
        return columns


class Draws(Outer):
    """A table, taken as the distribution itself."""

    def __init__(self, columns: dict[str, Array], weights: Array | None, order: Array | None = None) -> None:
        super().__init__()
        self._order = order  # in which a sampler drew the rows, if that is known
        self.columns, self.rows = columns, len(next(iter(columns.values())))
        self.names = list(columns)
        self.weighted = weights is not None
        self.weights = np.full(self.rows, 1 / self.rows) if weights is None else weights / weights.sum()
        self._cumulative = np.cumsum(self.weights)
        self._cumulative /= self._cumulative[-1]

    @cached_property
    def autocorrelation_time(self) -> float:
        """Of the input that mixes slowest, in its level or in its spread. A sorted table is no chain."""
        flat = (column.reshape(self.rows, -1)[:, :_MOST_JUDGED].T for column in self.columns.values())
        inputs = [row for rows in flat for row in rows.astype(float) if np.ptp(row)]
        is_sorted = any(np.ptp(np.sign(steps[steps != 0])) == 0 for steps in map(np.diff, inputs))
        if not inputs or (is_sorted and self._order is None):
            return 1.0
        order = slice(None) if self._order is None else self._order
        series = (one for x in inputs for one in (x[order], np.abs(x - np.median(x))[order]))
        return max(map(autocorrelation.integrated_time, series))

    @cached_property
    def squared_masses(self) -> float:
        return float((self.weights**2).sum())

    def take(self, rows: Array) -> dict[str, Array]:
        return {name: column[rows] for name, column in self.columns.items()}

    def at(self, uniforms: Array) -> dict[str, Array]:
        return self.take(self._cumulative.searchsorted(uniforms[:, 0], "right"))


def build(
    given: Any,
    signature: Signature,
    params: Mapping[str, Any],
    weights: str | None,
    dimension: int | None,
    transforms: Mapping[str, Formula],
) -> Outer:
    extra = [name for formula in transforms.values() for name in formula.names]
    if hasattr(given, "rvs") or hasattr(given, "icdf"):
        raise InputError('outer must name its parameter: write outer={"z": distribution}.')
    made: Outer
    if isinstance(given, Mapping) and any(map(is_prior, given, given.values())):
        made = _priors(given)
        made.passed = [name for name in made.names if name in signature.names or name not in extra]
    elif callable(given):
        made = Function(given, dimension)
        made.passed = [name for name in made.names if signature.takes_any or name in signature.names]
    else:
        made = draws(given, signature, params, weights, extra)
    if both := [name for name in made.names if name in params]:
        raise InputError(f"{checks.listing(both)} is in both outer and params. Leave it in only one.")
    if not made.passed:
        raise InputError(
            f"{signature.label} takes none of outer's {checks.listing(made.names)}. Give it parameters of "
            "those names."
        )
    if weights is not None and not made.rows:
        raise InputError("weights names a column, so it needs outer to be a table. Leave it out.")
    if dimension not in (None, made.dimension) and not made.rows:
        raise InputError(
            f"dimension is {dimension}, but outer has {made.dimension} distribution(s). Leave it out."
        )
    return made


def is_prior(key: Any, value: Any) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf") or is_joint(key, value)


def _priors(given: Mapping[Any, Any]) -> Outer:
    if odd := [name for name, value in given.items() if not is_prior(name, value)]:
        raise InputError(
            f"In outer, {checks.listing(odd)} is not a distribution of one number. Put constants in params; "
            'for correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
        )
    return Correlated(given) if any(map(is_joint, given, given.values())) else Distributions(given)


def draws(
    given: Any,
    signature: Signature,
    params: Mapping[str, Any],
    weights: str | None,
    extra: list[str],
    option: str = "outer",
) -> Draws:
    from distsim.inputs import posteriors

    table = posteriors.read(given, option)
    wanted = list(signature.names)
    if signature.takes_any:  # CmdStan's own columns end in two underscores
        wanted += [name for name in table.numeric_names() if name != weights and not name.endswith("__")]
    columns = {}
    for name in dict.fromkeys([*wanted, *extra]):
        # CmdStan writes a vector as theta.1, theta.2 and so on.
        parts = list(takewhile(lambda part: table.find(part) is not None, (f"{name}.{k}" for k in count(1))))
        if parts and table.find(name) is None:
            columns[name] = np.column_stack([table.column(part) for part in parts])
        elif table.find(name) is not None or not (
            name in params or name in signature.defaults or name not in wanted
        ):
            columns[name] = np.array(table.column(name))
    if not set(columns) & set(wanted):
        raise InputError(
            f"{signature.label} takes none of the columns of {table.origin}: {checks.listing(table.names)}. "
            "Name its parameters after them."
        )
    masses, order = None, posteriors.order_drawn(table)
    if weights is not None:
        masses = _masses(table, weights)
        columns = {name: column[masses > 0] for name, column in columns.items()}
        order = None if order is None else order.argsort()[masses > 0].argsort()
        masses = masses[masses > 0] / masses.max()
    made = Draws(columns, masses, order)
    made.passed = [name for name in columns if name in wanted]
    made.notes = [*table.notes, *_chains_as_rows(columns, option)]
    return made


def _masses(table: "Table", weights: object) -> Array:
    if not isinstance(weights, str):
        raise InputError("weights must be the name of a column of outer. Add the weights to the table.")
    masses = table.column(weights).astype(float)
    if masses.min() < 0:
        raise InputError(
            f"The weight at {table.where(int(masses.argmin()))} is negative. Weights must be 0 or more."
        )
    if not masses.any():
        raise InputError(f"The weights in {weights!r} are all zero. At least one must be above 0.")
    return masses


def _chains_as_rows(columns: Mapping[str, Array], option: str) -> list[str]:
    """Plain arrays do not say what their axes are."""
    shapes = {column.shape[:2] for column in columns.values()}
    rows, *length = shapes.pop()
    if shapes or not length or rows > _MOST_CHAINS or length[0] < _FEWEST_DRAWS:
        return []
    return [
        f"{option} was read as {rows} draws, each a vector of {length[0]:,}. If those are {rows} chains of "
        f"{length[0]:,} draws, that is wrong: lay them end to end with np.concatenate, or pass an xarray "
        "Dataset."
    ]
