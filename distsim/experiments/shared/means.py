"""This module parses and differentiates derived values, which are smooth functions of the outputs' means.

By the delta method, the error of f(m) is about g . (m - mu), where m has the sample means, mu the true means,
and g is the gradient of f at m. So a derived value has the error of a weighted sum of the means, whose
variance is g' C g, where C is the covariance matrix of m.
"""

from collections.abc import Mapping, Sequence
from math import isfinite

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, derivatives
from distsim.stats.batches import Batches
from distsim.stats.derivatives import TaylorExpansion


def parse_formulas(
    value: object, option: str = "derived", example: str = '{"wait": "total / served"}'
) -> dict[str, Formula]:
    """Parse the user's dict of expressions or functions. ``option`` and ``example`` are for messages."""
    sources = checks.mapping(option, value, example)
    parsed = {name: Formula(source, f"{option} {name!r}") for name, source in sources.items()}
    for formula in parsed.values():
        if not formula.names:
            raise InputError(f"{formula.label} uses no output. Write it in terms of the model's outputs.")
    return parsed


def check_names(derived: Mapping[str, Formula], names: Names) -> None:
    """Raise InputError if a formula uses anything but single outputs, or has the name of an output."""
    for name, formula in derived.items():
        curves.require_single_numbers(formula.names, names, f"output in {formula.label}:")
        if name in curves.index_by_name(names):
            raise InputError(f"{name!r} is both an output and a derived value. Rename one of them.")


def argument_columns(formula: Formula, names: Names) -> list[int]:
    """Return the position of each of the formula's arguments among the outputs' ``names``."""
    column_of = curves.index_by_name(names)
    return [column_of[name] for name in formula.names]


def expand(formula: Formula, at: Array, stderrs: Array) -> TaylorExpansion | str:
    """Return the formula's value, gradient and Hessian, or a message if it has no finite value or gradient.

    ``at`` has the estimates of its arguments. Their ``stderrs`` set the steps of any finite differences.
    """
    try:
        expansion = derivatives.taylor_expansion(formula, at, stderrs)
    except Exception as error:
        raise InputError(f"{formula.label} must give one number, but raised {error!r}.") from error
    if not isfinite(expansion.value) or not np.isfinite(expansion.gradient).all():
        point = ", ".join(f"{name} = {value:.6g}" for name, value in zip(formula.names, at, strict=True))
        return (
            f"{formula.label} has no value or no slope at the means ({point}): a zero denominator, or a log "
            "or root of a number that is not positive. Run longer if that is chance, or change the formula."
        )
    return expansion._replace(hessian=np.nan_to_num(expansion.hessian, posinf=0.0, neginf=0.0))


def combine_batches(batches: Batches, weights: Array, outputs: Sequence[int] | None = None) -> Batches:
    """Return the batch means of a weighted sum of ``outputs``, which by default are all of them.

    The spread within each batch cannot be known without covariances, and is set to 0.
    """
    nonzero = np.flatnonzero(weights)
    used_outputs = nonzero if outputs is None else np.asarray(outputs)[nonzero]
    mean = (batches.mean[used_outputs] * weights[nonzero, None]).sum(axis=0)[None, :]
    return batches._replace(mean=mean, squares=np.zeros_like(mean))


def quadratic_form(weights: Array, matrix: Array) -> Array:
    """Return ``weights @ matrix @ weights.T``. This avoids BLAS, whose last bits depend on its threads."""
    return np.asarray(np.einsum("ai,ij,bj->ab", weights, matrix, weights))
