"""The inputs as independent blocks, each a map from its own uniforms; and named groups of them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.runner import Columns
from distsim.errors import InputError
from distsim.experiments.nested import outer
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.models.params import Signature
from distsim.sampling import multivariate as joint
from distsim.stats import Array

EXAMPLE = '{"rate": stats.gamma(2), "cost": stats.norm(100, 10)}'
_MOST_COORDINATES = 10_000  # Sobol's sequence has twice as many dimensions, and a pair of points needs them


class Block(NamedTuple):
    """Inputs that depend on each other, and on no others."""

    names: Names
    dimension: int
    at: Callable[[Array], Columns]  # from uniforms by point and coordinate
    distribution: Any = None  # SciPy's, if each of the names takes one entry of it
    tail_growth: float = 1.0  # as far as it is known


class Prior:
    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.names = tuple(name for block in blocks for name in block.names)
        ends = list(accumulate((block.dimension for block in blocks), initial=0))
        self.coordinates = [range(start, stop) for start, stop in pairwise(ends)]  # of each block
        self.dimension = ends[-1]

    def at(self, uniforms: Array) -> Columns:
        """``uniforms`` has a row for each coordinate."""
        found: Columns = {}
        for block, own in zip(self.blocks, self.coordinates, strict=True):
            found |= block.at(uniforms[own.start : own.stop].T)
        return found

    def has_heavy_tail(self, power: int = 1) -> bool:
        """Whether this power of an input is known to have no variance."""
        return any(block.tail_growth > outer.HEAVY_GROWTH ** (1 / power) for block in self.blocks)

    def coordinates_of(self, names: Names) -> list[int]:
        """Of the blocks that lie wholly among these."""
        pairs = zip(self.blocks, self.coordinates, strict=True)
        return [k for block, own in pairs if set(block.names) <= set(names) for k in own]

    def parted_by(self, names: Names) -> list[Block]:
        """The blocks that lie partly among these."""
        return [block for block in self.blocks if 0 < len(set(block.names) & set(names)) < len(block.names)]


def is_table(given: Any) -> bool:
    """Refuses what is neither a table of draws nor distributions by name."""
    if hasattr(given, "rvs") or hasattr(given, "icdf") or callable(given) or isinstance(given, list | tuple):
        raise InputError(f"inputs must give a distribution for each name, such as {EXAMPLE}.")
    if isinstance(given, Mapping) and not given:
        raise InputError(f"inputs is empty. Give a distribution for each uncertain input, such as {EXAMPLE}.")
    return not (isinstance(given, Mapping) and any(map(outer.is_prior, given, given.values())))


def of_distributions(given: Mapping[Any, Any]) -> Prior:
    if odd := [name for name, value in given.items() if not outer.is_prior(name, value)]:
        raise InputError(
            f"In inputs, {checks.listing(odd)} is not a distribution. Put constants in params; for "
            'correlated inputs, write {("a", "b"): multivariate_normal(...)}.'
        )
    checks.names("inputs", [name for key in given for name in (key if isinstance(key, tuple) else [key])])
    made = Prior([block for key, value in given.items() for block in _blocks(key, value)])
    if made.dimension > _MOST_COORDINATES:
        raise InputError(
            f"The inputs hold {made.dimension:,} numbers, and the limit is {_MOST_COORDINATES:,}. Let the "
            "model draw some of them from `rng`."
        )
    return made


def of_table(table: outer.Draws) -> Prior:
    return Prior([Block(tuple(table.passed), 1, table.at)])


def _blocks(key: joint.Key, distribution: Any) -> Iterator[Block]:
    if isinstance(key, str) and not outer.is_joint(key, distribution):
        single = outer.Distributions({key: distribution}, "inputs")
        yield Block((key,), 1, single.at, tail_growth=single.tail_growth)
        return
    whole = joint.of(key, distribution, "inputs")
    if isinstance(key, str):
        yield Block((key,), whole.dimension, partial(whole.named, key))
    elif type(distribution).__name__ == joint.NORMAL:
        yield from _normal_blocks(key, distribution.mean, distribution.cov)
    else:
        yield Block(key, whole.dimension, partial(whole.named, key), distribution)


def _normal_blocks(names: Names, mean: Array, covariance: Array) -> Iterator[Block]:
    """Jointly normal inputs are independent unless a chain of correlations links them."""
    from scipy import stats
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(covariance != 0, directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        own, among = tuple(names[k] for k in members), covariance[np.ix_(members, members)]
        made = joint.normal(mean[members], joint.principal_factor(among))
        distribution = stats.multivariate_normal(mean[members], among, allow_singular=True)
        yield Block(own, made.dimension, partial(made.named, own), distribution)


def check_taken(names: Names, signature: Signature, params: Mapping[str, Any]) -> None:
    if both := [name for name in names if name in params]:
        raise InputError(f"{checks.listing(both)} is in both inputs and params. Leave it in only one.")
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


def named_groups(option: str, given: Any) -> dict[str, Names] | None:
    """A list of inputs stands for a group of each."""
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
