"""Read a model's uncertain inputs in the forms that users give them, and match them to its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.models.params import Signature
from distsim.sampling import multivariate
from distsim.sampling.distributions import Draws, Independent, InputDistribution, Marginal, Multivariate
from distsim.stats import Array

if TYPE_CHECKING:
    from distsim.inputs.tables import Table

EXAMPLE = '{"rate": stats.gamma(2), "cost": stats.norm(100, 10)}'
_MAX_COORDINATES = 10_000  # Sobol's sequence has twice as many dimensions, and a pair of points needs them
_MOST_CHAINS, _FEWEST_DRAWS = 16, 100  # an array of this shape is more likely chains than a few long vectors

ByName = Mapping[multivariate.Key, Any]  # SciPy's distributions, by a name or a tuple of names


def is_joint(key: multivariate.Key, value: object) -> bool:
    return isinstance(key, tuple) or multivariate.is_multivariate(value)


def _is_distribution(key: multivariate.Key, value: object) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf") or is_joint(key, value)


def has_distributions(given: object) -> bool:
    """Return whether this is a dict of distributions, and not of the columns of a table."""
    return isinstance(given, Mapping) and any(map(_is_distribution, given, given.values()))


def is_table(given: object) -> bool:
    """Return True for a table of draws and False for distributions by name. Refuse anything else."""
    if hasattr(given, "rvs") or hasattr(given, "icdf") or callable(given) or isinstance(given, list | tuple):
        raise InputError(f"inputs must give a distribution for each name, such as {EXAMPLE}.")
    if isinstance(given, Mapping) and not given:
        raise InputError(f"inputs is empty. Give a distribution for each uncertain input, such as {EXAMPLE}.")
    return not has_distributions(given)


def names_of(given: ByName, option: str) -> Names:
    """Return the inputs' names, and refuse a value that is no distribution."""
    if odd := [name for name, value in given.items() if not _is_distribution(name, value)]:
        raise InputError(
            f"In {option}, {checks.listing(odd)} is not a distribution. Put constants in params; for "
            'correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
        )
    return tuple(name for key in given for name in (key if isinstance(key, tuple) else [key]))


def block_of(key: multivariate.Key, distribution: Any, option: str) -> InputDistribution:
    if isinstance(key, str) and not is_joint(key, distribution):
        return Marginal(key, distribution, option)
    return Multivariate(key, multivariate.of(key, distribution, option), distribution)


def in_smallest_blocks(given: ByName) -> Independent:
    """Read ``inputs`` as the smallest blocks that are independent, each of which can then vary alone."""
    checks.names("inputs", list(names_of(given, "inputs")))
    blocks: list[InputDistribution] = []
    for key, distribution in given.items():
        block = block_of(key, distribution, "inputs")
        if isinstance(key, tuple) and type(distribution).__name__ == multivariate.NORMAL:
            blocks += _normal_blocks(key, distribution.mean, distribution.cov)
        else:
            blocks.append(block)
    inputs = Independent(blocks)
    if inputs.dimension > _MAX_COORDINATES:
        raise InputError(
            f"The inputs hold {inputs.dimension:,} numbers, and the limit is {_MAX_COORDINATES:,}. Let the "
            "model draw some of them from `rng`."
        )
    return inputs


def _normal_blocks(names: Names, mean: Array, covariance: Array) -> Iterator[Multivariate]:
    """Yield the groups of jointly normal inputs that a chain of correlations links."""
    from scipy import stats
    from scipy.sparse.csgraph import connected_components

    blocks, labels = connected_components(covariance != 0, directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(blocks)):
        among = covariance[np.ix_(members, members)]
        yield Multivariate(
            tuple(names[k] for k in members),
            multivariate.normal(mean[members], multivariate.principal_factor(among)),
            stats.multivariate_normal(mean[members], among, allow_singular=True),
        )


def draws(
    given: object,
    signature: Signature,
    params: Mapping[str, Any],
    weights: str | None,
    extra: Sequence[str],
    option: str,
) -> Draws:
    """Read a table, and keep the columns that the model takes or that ``extra`` names."""
    from distsim.inputs import posteriors

    table = posteriors.read(given, option)
    wanted = list(signature.names)
    if signature.takes_any:  # CmdStan's own columns end in two underscores
        wanted += [name for name in table.numeric_names() if name != weights and not name.endswith("__")]
    required = set(wanted) - set(params) - set(signature.defaults)
    found = {name: _column(table, name, name in required) for name in dict.fromkeys([*wanted, *extra])}
    columns = {name: column for name, column in found.items() if column is not None}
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
    made.passed = tuple(name for name in columns if name in wanted)
    made.notes = [*table.notes, *_chains_as_rows(columns, option)]
    return made


def _column(table: "Table", name: str, is_required: bool) -> Array | None:
    """Return an input's draws, or None if the table lacks them and the model can do without."""
    if table.find(name) is None:
        # CmdStan writes a vector as theta.1, theta.2 and so on.
        parts = list(takewhile(lambda part: table.find(part) is not None, (f"{name}.{k}" for k in count(1))))
        if parts:
            return np.column_stack([table.column(part) for part in parts])
        if not is_required:
            return None
    return np.array(table.column(name))  # for a missing column, the table's error lists those that it has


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
    """Warn if the rows look like chains of draws, since plain arrays do not say what their axes are."""
    shapes = {column.shape[:2] for column in columns.values()}
    rows, *length = shapes.pop()
    if shapes or not length or rows > _MOST_CHAINS or length[0] < _FEWEST_DRAWS:
        return []
    return [
        f"{option} was read as {rows} draws, each a vector of {length[0]:,}. If those are {rows} chains of "
        f"{length[0]:,} draws, that is wrong: lay them end to end with np.concatenate, or pass an xarray "
        "Dataset."
    ]


def refuse_params(names: Names, params: Mapping[str, Any], option: str) -> None:
    """Refuse an uncertain input that is also given as a fixed parameter."""
    if both := [name for name in names if name in params]:
        raise InputError(f"{checks.listing(both)} is in both {option} and params. Leave it in only one.")


def check_taken(names: Names, signature: Signature, params: Mapping[str, Any]) -> None:
    """Refuse inputs that the model cannot be called with."""
    refuse_params(names, params, "inputs")
    if misplaced := [name for name in names if name in signature.supplied]:
        raise InputError(
            f"{signature.label} is called as {signature.label}({signature.leading}, **inputs), but has the "
            f"input {misplaced[0]!r} in the place of those. Put {signature.leading} first among its "
            "parameters."
        )
    if not signature.takes_any and (unknown := [name for name in names if name not in signature.names]):
        raise InputError(
            f"{signature.label} does not take the input {unknown[0]!r}. "
            f"{checks.guess(unknown[0], signature.names)}After {signature.leading}, its parameters are "
            f"{checks.listing(signature.names)}. Add it to them, or leave it out of inputs."
        )
    signature.check(params, names)


def named_groups(option: str, given: object) -> dict[str, Names] | None:
    """Read groups of inputs by name. A list of inputs stands for a group of each."""
    if given is None:
        return None
    if isinstance(given, str | list | tuple):
        return {name: (name,) for name in (checks.names(option, given) if given else ())}
    groups = checks.mapping(option, given, '{"trial": ["effect", "harm"]}')
    if "" in groups:
        raise InputError(f"A group in {option} has an empty name. Give it one.")
    return {name: checks.names(f"{option}[{name!r}]", members) for name, members in groups.items()}


def check_members(option: str, groups: Mapping[str, Names], names: Names) -> None:
    for label, members in groups.items():
        checks.known(members, names, f"input in {option}[{label!r}]:")
