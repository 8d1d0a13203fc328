"""The sets of inputs to learn, each with a prior in which some of the uniforms settle just those inputs."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.shared import inputs
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.sampling import multivariate
from distsim.sampling.distributions import Independent, InputDistribution, Multivariate
from distsim.stats import Array

EVPI = "evpi"
EVERYTHING = 0  # the question that learns every input
_ROUNDING = 1e-12  # of a variance


class Question(NamedTuple):
    prior: Independent
    learnt: list[int]  # coordinates


class Questions:
    """Groups of the same inputs are one question, and so share all their calls."""

    def __init__(self, prior: Independent, learn: Mapping[str, Names]) -> None:
        inputs.check_members("learn", learn, prior.names)
        self.prior, self.groups = prior, dict(learn)
        wanted = {EVPI: frozenset(prior.names)} | {f"evppi[{k}]": frozenset(v) for k, v in learn.items()}
        distinct = list(dict.fromkeys(wanted.values()))
        self.by_name = {name: distinct.index(members) for name, members in wanted.items()}
        self.each = [_conditioned(prior, members) for members in distinct]

    @cached_property
    def tileable(self) -> frozenset[int]:
        """Those that learn a single coordinate of the prior as it is."""
        return frozenset(
            k
            for k, question in enumerate(self.each)
            if k != EVERYTHING and question.prior is self.prior and len(question.learnt) == 1
        )


def _conditioned(prior: Independent, members: frozenset[str]) -> Question:
    names = tuple(members)
    if not (parted := prior.parted_by(names)):
        return Question(prior, prior.coordinates_of(names))
    made = Independent(
        [_learnt_first(block, members) if block in parted else block for block in prior.blocks]
    )
    counts = [
        block.dimension if members >= set(block.names) else len(members & set(block.names))
        for block in made.blocks
    ]
    return Question(
        made, [at for own, count in zip(made.coordinates, counts, strict=True) for at in own[:count]]
    )


def _learnt_first(block: InputDistribution, members: frozenset[str]) -> Multivariate:
    """Return the same distribution, with one uniform for each input that is learnt, and then the others."""
    assert isinstance(block, Multivariate)  # a table is learnt whole or not at all
    order = sorted(range(len(block.names)), key=lambda k: block.names[k] not in members)
    names, count = tuple(block.names[k] for k in order), len(members & set(block.names))
    distribution, kind = block.distribution, type(block.distribution).__name__
    if kind == multivariate.NORMAL:
        factor = _block_triangular(distribution.cov[np.ix_(order, order)], count)
        made = multivariate.normal(distribution.mean[order], factor)
    elif kind == multivariate.DIRICHLET:
        made = multivariate.dirichlet(distribution.alpha[order])
    else:
        raise InputError(
            f"To learn {checks.listing(names[:count])} without {checks.listing(names[count:])} needs their "
            "conditional distribution, which is known for multivariate_normal and dirichlet only. Learn them "
            f'together, as in learn={{"study": {list(block.names)}}}.'
        )
    return Multivariate(names, made)


def _block_triangular(covariance: Array, count: int) -> Array:
    """A factor in which the first ``count`` inputs load on the first ``count`` normals alone.

    By Cholesky's method. An input that those before it settle gets no normal of its own.
    """
    factor = np.zeros(covariance.shape)
    for k in range(count):
        left = covariance[k:, k] - (factor[k:] * factor[k]).sum(axis=1)
        if left[0] > _ROUNDING * covariance[k, k]:
            factor[k:, k] = left / np.sqrt(left[0])
    explained = factor[count:, :count]
    rest = covariance[count:, count:] - (explained[:, None] * explained).sum(axis=2)
    is_open = np.diag(rest) > _ROUNDING * np.diag(covariance)[count:]
    factor[count:, count:] = multivariate.principal_factor(rest * np.outer(is_open, is_open))
    return factor
