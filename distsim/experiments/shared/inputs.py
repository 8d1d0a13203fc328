"""This module reads a model's uncertain inputs, and checks them against the model's parameters.

Users give the inputs either as a dict of SciPy's distributions or as a table of draws, such as a posterior
sample. Both become an ``InputDistribution``, which maps independent uniforms to inputs. A *block* is some
inputs that may depend on each other, but are independent of all the rest. Throughout, ``option`` is the
keyword under which the user gave a value, and serves only for messages.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim._types import Params
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.models.params import Signature
from distsim.sampling import multivariate
from distsim.sampling.distributions import (
    EmpiricalDistribution,
    IndependentInputs,
    InputDistribution,
    MultivariateInputs,
    UnivariateInput,
)
from distsim.stats import Array

if TYPE_CHECKING:
    from distsim.inputs.tables import Table

EXAMPLE = '{"rate": stats.gamma(2), "cost": stats.norm(100, 10)}'
_MAX_COORDINATES = 10_000  # Sobol's sequence has twice as many dimensions, and a pair of points needs them
# An array with at most so many rows, each at least so long, is more likely to hold Markov chains than a few
# draws of a long vector. These are judgements, and only decide a warning.
_MAX_CHAINS, _MIN_CHAIN_LENGTH = 16, 100

# SciPy's distributions, by a name or a tuple of names
DistributionsByName = Mapping[multivariate.InputKey, Any]


# Distributions


def is_joint(key: multivariate.InputKey, value: object) -> bool:
    """Return whether this item of a dict of inputs is a multivariate distribution."""
    return isinstance(key, tuple) or multivariate.is_multivariate(value)


def _is_distribution(key: multivariate.InputKey, value: object) -> bool:
    """Return whether this item of a dict of inputs has a quantile function or is multivariate."""
    return hasattr(value, "ppf") or hasattr(value, "icdf") or is_joint(key, value)


def has_distributions(source: object) -> bool:
    """Return whether this is a dict of distributions, and not of the columns of a table."""
    return isinstance(source, Mapping) and any(map(_is_distribution, source, source.values()))


def is_table(source: object) -> bool:
    """Return True for a table of draws and False for distributions by name. Reject anything else."""
    is_bare_distribution = hasattr(source, "rvs") or hasattr(source, "icdf")
    if is_bare_distribution or callable(source) or isinstance(source, list | tuple):
        raise InputError(f"inputs must give a distribution for each name, such as {EXAMPLE}.")
    if isinstance(source, Mapping) and not source:
        raise InputError(f"inputs is empty. Give a distribution for each uncertain input, such as {EXAMPLE}.")
    return not has_distributions(source)


def input_names(distributions: DistributionsByName, option: str) -> Names:
    """Return the inputs' names. Raise InputError if a value is not a distribution."""
    if invalid := [key for key, value in distributions.items() if not _is_distribution(key, value)]:
        raise InputError(
            f"In {option}, {checks.quoted_list(invalid)} is not a distribution. Put constants in params; for "
            'correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
        )
    names: list[str] = []
    for key in distributions:
        names += key if isinstance(key, tuple) else [key]
    return tuple(names)


def read_block(key: multivariate.InputKey, distribution: Any, option: str) -> InputDistribution:
    """Return one item of a dict of distributions as a univariate or multivariate block."""
    if isinstance(key, str) and not is_joint(key, distribution):
        return UnivariateInput(key, distribution, option)
    return MultivariateInputs(key, multivariate.from_scipy(key, distribution, option), distribution)


def read_independent_blocks(distributions: DistributionsByName) -> IndependentInputs:
    """Read the option ``inputs`` as the smallest independent blocks, each of which can then vary alone."""
    checks.names("inputs", list(input_names(distributions, "inputs")))
    blocks: list[InputDistribution] = []
    for key, distribution in distributions.items():
        block = read_block(key, distribution, "inputs")  # this also checks a normal that is split below
        if isinstance(key, tuple) and type(distribution).__name__ == multivariate.NORMAL_CLASS_NAME:
            blocks += _split_normal(key, distribution.mean, distribution.cov)
        else:
            blocks.append(block)
    prior = IndependentInputs(blocks)
    if prior.dimension > _MAX_COORDINATES:
        raise InputError(
            f"The inputs hold {prior.dimension:,} numbers, and the limit is {_MAX_COORDINATES:,}. Let the "
            "model draw some of them from `rng`."
        )
    return prior


def _split_normal(names: Names, mean: Array, covariance: Array) -> Iterator[MultivariateInputs]:
    """Yield the independent blocks of a multivariate normal: the connected components of its covariance."""
    from scipy import stats
    from scipy.sparse.csgraph import connected_components

    block_count, labels = connected_components(covariance != 0, directed=False)
    for label in range(block_count):
        members = np.flatnonzero(labels == label)
        block_covariance = covariance[np.ix_(members, members)]
        yield MultivariateInputs(
            tuple(names[k] for k in members),
            multivariate.normal(mean[members], multivariate.principal_factor(block_covariance)),
            stats.multivariate_normal(mean[members], block_covariance, allow_singular=True),
        )


# Tables of draws


def read_draws(
    data: object, signature: Signature, params: Params, weights: str | None, extra: Sequence[str], option: str
) -> EmpiricalDistribution:
    """Read a table of draws, and keep the columns that the model takes or that ``extra`` names.

    ``weights`` names the column of the rows' weights, if there is one. Rows of weight 0 are dropped.
    """
    from distsim.inputs import posteriors

    table = posteriors.read(data, option)
    accepted = list(signature.names)
    if signature.takes_kwargs:  # CmdStan's diagnostic columns end in two underscores
        accepted += [name for name in table.numeric_names() if name != weights and not name.endswith("__")]
    required = set(accepted) - set(params) - set(signature.defaults)
    columns = {}
    for name in dict.fromkeys([*accepted, *extra]):
        if (column := _read_column(table, name, name in required)) is not None:
            columns[name] = column
    if not set(columns) & set(accepted):
        raise InputError(
            f"{signature.label} takes none of the columns of {table.origin}: "
            f"{checks.quoted_list(table.names)}. Name its parameters after them."
        )
    order = posteriors.draw_order(table)
    row_weights = None
    if weights is not None:
        row_weights = _read_weights(table, weights)
        is_kept = row_weights > 0
        columns = {name: column[is_kept] for name, column in columns.items()}
        if order is not None:
            order = order.argsort()[is_kept].argsort()  # the same order, among the rows that are kept
        row_weights = row_weights[is_kept] / row_weights.max()
    distribution = EmpiricalDistribution(columns, row_weights, order)
    distribution.model_input_names = tuple(name for name in columns if name in accepted)
    distribution.notes = [*table.notes, *_chain_layout_warnings(columns, option)]
    return distribution


def _read_column(table: "Table", name: str, is_required: bool) -> Array | None:
    """Return an input's draws, or None if the table lacks them and the model can do without."""
    if table.find(name) is None:
        # CmdStan writes a vector as theta.1, theta.2 and so on.
        entries: list[Array] = []
        while table.find(f"{name}.{len(entries) + 1}") is not None:
            entries.append(table.column(f"{name}.{len(entries) + 1}"))
        if entries:
            return np.column_stack(entries)
        if not is_required:
            return None
    return np.array(table.column(name))  # for a missing column, the table's error lists those that it has


def _read_weights(table: "Table", name: object) -> Array:
    """Return the named column of weights. Raise InputError if one is negative or all are zero."""
    if not isinstance(name, str):
        raise InputError("weights must be the name of a column of outer. Add the weights to the table.")
    weights = table.column(name).astype(float)
    if weights.min() < 0:
        raise InputError(
            f"The weight at {table.describe_row(int(weights.argmin()))} is negative. Weights must be 0 or "
            "more."
        )
    if not weights.any():
        raise InputError(f"The weights in {name!r} are all zero. At least one must be above 0.")
    return weights


def _chain_layout_warnings(columns: Mapping[str, Array], option: str) -> list[str]:
    """Return a warning if each row seems to be a whole Markov chain. Plain arrays do not name their axes."""
    first_shape, *other_shapes = {column.shape[:2] for column in columns.values()}
    if other_shapes or len(first_shape) < 2:
        return []
    rows, length = first_shape
    if rows > _MAX_CHAINS or length < _MIN_CHAIN_LENGTH:
        return []
    return [
        f"{option} was read as {rows} draws, each a vector of {length:,}. If those are {rows} chains of "
        f"{length:,} draws, that is wrong: lay them end to end with np.concatenate, or pass an xarray "
        "Dataset."
    ]


# The inputs' names


def check_not_in_params(names: Names, params: Params, option: str) -> None:
    """Raise InputError if an uncertain input is also a fixed parameter."""
    if both := [name for name in names if name in params]:
        raise InputError(f"{checks.quoted_list(both)} is in both {option} and params. Leave it in only one.")


def check_model_accepts(names: Names, signature: Signature, params: Params) -> None:
    """Raise InputError unless the model can be called with these inputs and parameters."""
    check_not_in_params(names, params, "inputs")
    if misplaced := [name for name in names if name in signature.supplied]:
        raise InputError(
            f"{signature.label} is called as {signature.label}({signature.leading}, **inputs), but has the "
            f"input {misplaced[0]!r} in the place of those. Put {signature.leading} first among its "
            "parameters."
        )
    unknown = [name for name in names if name not in signature.names]
    if unknown and not signature.takes_kwargs:
        raise InputError(
            f"{signature.label} does not take the input {unknown[0]!r}. "
            f"{checks.did_you_mean(unknown[0], signature.names)}After {signature.leading}, its parameters "
            f"are {checks.quoted_list(signature.names)}. Add it to them, or leave it out of inputs."
        )
    signature.check(params, names)


def read_groups(option: str, value: object) -> dict[str, Names] | None:
    """Return the members of each named group of inputs. In a plain list, each input is a group of its own."""
    if value is None:
        return None
    if isinstance(value, str | list | tuple):
        return {name: (name,) for name in checks.names(option, value)} if value else {}
    groups = checks.mapping(option, value, '{"trial": ["effect", "harm"]}')
    if "" in groups:
        raise InputError(f"A group in {option} has an empty name. Give it one.")
    return {name: checks.names(f"{option}[{name!r}]", members) for name, members in groups.items()}


def check_group_members(option: str, groups: Mapping[str, Names], names: Names) -> None:
    """Raise InputError if a member of a group is not among the inputs' ``names``."""
    for label, members in groups.items():
        checks.require_known(members, names, f"input in {option}[{label!r}]:")
