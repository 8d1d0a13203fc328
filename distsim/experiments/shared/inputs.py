"""This module reads a model's uncertain inputs, and checks them against the model's parameters.

Users give the inputs either as a dict of SciPy's distributions or as a table of draws, such as a posterior
sample. Both become an ``InputDistribution``, which maps independent uniforms to inputs. A *block* is some
inputs that may depend on each other, but are independent of all the rest. Throughout, ``option`` is the
keyword under which the user gave a value, and serves only for messages.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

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

EXAMPLE = '{"rate": stats.gamma(2), "cost": stats.norm(100, 10)}'
_MAX_COORDINATES = 10_000  # Sobol's sequence has twice as many dimensions, and a pair of points needs them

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
    items = source if isinstance(source, list | tuple) else ()
    if items and all(isinstance(item, str | os.PathLike) for item in items):  # a file for each chain
        return True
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
    from distsim.experiments.shared import draws  # most runs need none of the readers of tables

    return draws.read(data, signature, params, weights, extra, option)


# The inputs' names


def check_not_in_params(names: Names, params: Params, option: str) -> None:
    """Raise InputError if an uncertain input is also a fixed parameter."""
    if both := [name for name in names if name in params]:
        raise InputError(f"{checks.quoted_list(both)} is in both {option} and params. Leave it in only one.")


def check_model_accepts(names: Names, signature: Signature, params: Params) -> None:
    """Raise InputError unless the model can be called with these inputs and parameters."""
    check_not_in_params(names, params, "inputs")
    if signature.is_program:  # its own messages speak of placeholders
        signature.check(params, names)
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
