"""Smooth functions of means, shared by the experiments that have ``derived``."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, derivatives
from distsim.stats.batches import Batches
from distsim.stats.derivatives import Expansion


def formulas(
    given: Any, option: str = "derived", example: str = '{"wait": "total / served"}'
) -> dict[str, Formula]:
    sources = checks.mapping(option, given, example)
    made = {name: Formula(source, f"{option} {name!r}") for name, source in sources.items()}
    for formula in made.values():
        if not formula.names:
            raise InputError(f"{formula.label} uses no output. Write it in terms of the model's outputs.")
    return made


def check_names(derived: Mapping[str, Formula], names: Names) -> None:
    for name, formula in derived.items():
        curves.single(formula.names, names, f"output in {formula.label}:")
        if name in curves.places(names):
            raise InputError(f"{name!r} is both an output and a derived value. Rename one of them.")


def columns(formula: Formula, names: Names) -> list[int]:
    places = curves.places(names)
    return [places[name] for name in formula.names]


def expand(formula: Formula, at: Array, noise: Array) -> Expansion | str:
    """The formula near these values of its own arguments, or why it has no value or slope there."""
    try:
        found = derivatives.expand(formula, at, noise)
    except Exception as error:
        raise InputError(f"{formula.label} must give one number, but raised {error!r}.") from error
    if not isfinite(found.value) or not np.isfinite(found.gradient).all():
        place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(formula.names, at, strict=True))
        return (
            f"{formula.label} has no value or no slope at the means ({place}): a zero denominator, or a log "
            "or root of a number that is not positive. Run longer if that is chance, or change the formula."
        )
    return found._replace(hessian=np.nan_to_num(found.hessian, posinf=0.0, neginf=0.0))


def combined(batches: Batches, weights: Array, outputs: Sequence[int] | None = None) -> Batches:
    """The batch means of a weighted sum of ``outputs``, by default all."""
    used = np.flatnonzero(weights)
    rows = batches.mean[used if outputs is None else np.asarray(outputs)[used]]
    mean = (rows * weights[used, None]).sum(axis=0)[None, :]
    return batches._replace(mean=mean, squares=np.zeros_like(mean))


def quadratic(weights: Array, matrix: Array) -> Array:
    """``weights @ matrix @ weights.T``, without BLAS."""
    return np.asarray(np.einsum("ai,ij,bj->ab", weights, matrix, weights))
