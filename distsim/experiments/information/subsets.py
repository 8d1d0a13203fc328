"""This module lists the subsets of inputs whose value of information is sought, and conditions on each.

Inputs are drawn by transforming independent uniforms, which are called *coordinates*. Nested simulation needs
some coordinates that decide exactly the inputs to be learnt, so that the outer loop can fix those while the
inner loop draws the others. Independent inputs have that already. If only part of a multivariate normal or a
Dirichlet distribution is learnt, that distribution is rebuilt with the learnt inputs first. The later
coordinates then give the rest their exact conditional distribution.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.experiments.shared import inputs
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.sampling import multivariate
from distsim.sampling.distributions import IndependentInputs, InputDistribution, MultivariateInputs
from distsim.stats import Array

EVPI = "evpi"
ALL_INPUTS = 0  # the number of the subset that has every input, and so gives EVPI
_ROUNDING = 1e-12  # of an input's variance; a smaller conditional variance is only rounding error


class InputSubset(NamedTuple):
    """Some inputs to be learnt, described by the coordinates that decide them."""

    prior: IndependentInputs  # the distribution of all the inputs, rebuilt if this subset needs that
    learnt_coordinates: list[int]


class InputSubsets:
    """The distinct subsets among all the inputs and the user's groups, numbered from 0.

    Groups of the same inputs are one subset, and so share all their calls.
    """

    def __init__(self, prior: IndependentInputs, learn: Mapping[str, Names]) -> None:
        inputs.check_group_members("learn", learn, prior.names)
        self.prior = prior
        self.groups = dict(learn)
        members_by_name = {EVPI: frozenset(prior.names)}
        members_by_name |= {f"evppi[{group}]": frozenset(members) for group, members in learn.items()}
        self.members = members_by_name  # the inputs that each value of information learns
        distinct = list(dict.fromkeys(members_by_name.values()))
        # This maps the name of each value of information to the number of its subset.
        self.by_name = {name: distinct.index(members) for name, members in members_by_name.items()}
        self._subsets = [_condition_on(prior, members) for members in distinct]

    def __len__(self) -> int:
        return len(self._subsets)

    def __getitem__(self, k: int) -> InputSubset:
        return self._subsets[k]

    def behind(self, name: str) -> int:
        """Return the subset whose calls give the estimate of this name. A benefit comes from EVPI's calls."""
        return self.by_name.get(name, ALL_INPUTS)

    @cached_property
    def shareable(self) -> frozenset[int]:
        """Return the subsets that can share an orthogonal array: single coordinates of the original prior."""
        return frozenset(
            k
            for k, subset in enumerate(self._subsets)
            if k != ALL_INPUTS and subset.prior is self.prior and len(subset.learnt_coordinates) == 1
        )

    def convert(self, uniforms: Array, source: int, target: int) -> Array | None:
        """Return the uniforms that give the same inputs in subset ``target`` as these do in ``source``.

        Their shape is (coordinates, points). Return None if a Dirichlet distribution was rebuilt for either.
        """
        converted = uniforms.copy()
        blocks = self.prior.blocks, self[source].prior.blocks, self[target].prior.blocks
        for coordinates, original, old, new in zip(self.prior.coordinates, *blocks, strict=True):
            if old is new:
                continue
            assert isinstance(original, MultivariateInputs)  # no other kind is rebuilt
            if type(original.distribution).__name__ != multivariate.NORMAL_CLASS_NAME:
                return None
            converted[coordinates] = _rotate(uniforms[coordinates], old, new)
        return converted


def _rotate(uniforms: Array, old: InputDistribution, new: InputDistribution) -> Array:
    """Convert uniforms between two forms of one normal distribution, mean + F z and mean + G z.

    F F' = G G', so F = G Q for an orthogonal Q, which is U V' if U S V' is the singular value decomposition
    of G' F. Then Q z is standard normal again, even if the covariance is singular.
    """
    from scipy.special import ndtr, ndtri

    def factor(block: InputDistribution) -> Array:
        at_axes = block.at(ndtr(np.vstack([np.zeros(block.dimension), np.eye(block.dimension)])))
        loadings = np.array([at_axes[name][1:] - at_axes[name][0] for name in old.names])
        scales = np.sqrt((loadings**2).sum(axis=1, keepdims=True))  # so that the inputs' units do not matter
        return np.asarray(loadings / np.where(scales > 0, scales, 1.0))

    u, _, v_transposed = np.linalg.svd(np.einsum("ki,kj->ij", factor(new), factor(old)))
    rotation = np.einsum("ik,kj->ij", u, v_transposed)
    return np.asarray(ndtr(np.einsum("ij,jn->in", rotation, ndtri(uniforms))))


def _condition_on(prior: IndependentInputs, members: frozenset[str]) -> InputSubset:
    """Return the subset of these inputs, with any block of dependent inputs that it splits rebuilt."""
    names = tuple(members)
    split_blocks = prior.blocks_split_by(names)
    if not split_blocks:
        return InputSubset(prior, prior.coordinates_of(names))
    rebuilt = IndependentInputs(
        [_with_learnt_first(block, members) if block in split_blocks else block for block in prior.blocks]
    )
    learnt_coordinates: list[int] = []
    for block, coordinates in zip(rebuilt.blocks, rebuilt.coordinates, strict=True):
        if members.issuperset(block.names):
            learnt_coordinates += coordinates
        else:
            learnt_coordinates += coordinates[: len(members.intersection(block.names))]
    return InputSubset(rebuilt, learnt_coordinates)


def _with_learnt_first(block: InputDistribution, members: frozenset[str]) -> MultivariateInputs:
    """Return the same distribution, with one coordinate for each learnt input, and then the others."""
    assert isinstance(block, MultivariateInputs)  # a table is learnt whole or not at all
    order = sorted(range(len(block.names)), key=lambda k: block.names[k] not in members)
    names = tuple(block.names[k] for k in order)
    learnt = len(members.intersection(names))
    distribution = block.distribution
    family = type(distribution).__name__
    if family == multivariate.NORMAL_CLASS_NAME:
        factor = _block_triangular_factor(distribution.cov[np.ix_(order, order)], learnt)
        return MultivariateInputs(names, multivariate.normal(distribution.mean[order], factor))
    if family == multivariate.DIRICHLET_CLASS_NAME:
        return MultivariateInputs(names, multivariate.dirichlet(distribution.alpha[order]))
    raise InputError(
        f"To learn {checks.quoted_list(names[:learnt])} without {checks.quoted_list(names[learnt:])} needs "
        "their conditional distribution, which is known for multivariate_normal and dirichlet only. Learn "
        f'them together, as in learn={{"study": {list(block.names)}}}.'
    )


def _block_triangular_factor(covariance: Array, learnt: int) -> Array:
    """Return F with F F' = covariance, in which the first ``learnt`` inputs use only so many normals.

    The first columns are Cholesky's. The others are the principal components of the conditional covariance.
    An input that those before it determine gets no normal of its own, so the covariance may be singular.
    """
    factor = np.zeros(covariance.shape)
    for k in range(learnt):
        residual = covariance[k:, k] - (factor[k:] * factor[k]).sum(axis=1)
        if residual[0] > _ROUNDING * covariance[k, k]:
            factor[k:, k] = residual / np.sqrt(residual[0])
    loadings = factor[learnt:, :learnt]
    conditional = covariance[learnt:, learnt:] - (loadings[:, None] * loadings).sum(axis=2)
    still_varies = np.diag(conditional) > _ROUNDING * np.diag(covariance)[learnt:]
    conditional *= np.outer(still_varies, still_varies)
    factor[learnt:, learnt:] = multivariate.principal_factor(conditional)
    return factor
