"""Functions of the inner outputs, applied to each inner run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array


def apply(formulas: Mapping[str, Formula], outputs: Names, runs: Array, others: Mapping[str, Any]) -> Array:
    """``runs`` and the result are by replicate, effort, output and point.

    ``others`` has the inputs and the parameters, which a transform may use too.
    """
    known = {**others, **{name: runs[:, :, j] for j, name in enumerate(outputs)}}
    return np.stack([_one(formula, outputs, known) for formula in formulas.values()], axis=2)


def _one(formula: Formula, outputs: Names, known: dict[str, Any]) -> Array:
    first = known[outputs[0]]
    unknown = [name for name in formula.names if name not in known]
    if len(unknown) == 1 == len(outputs) and outputs[0] not in formula.names:
        known = known | {unknown[0]: first}  # a single output answers to any name
    checks.known(formula.names, known, f"name in {formula.label}:")
    if not formula.names:
        raise InputError(f"{formula.label} uses no output. Write it in terms of {checks.listing(outputs)}.")
    try:
        arrays = [
            np.broadcast_to(np.asarray(known[name], dtype=float), first.shape) for name in formula.names
        ]
    except (TypeError, ValueError):
        raise InputError(
            f"{formula.label} can use only single numbers: outputs, inputs and parameters."
        ) from None
    return formula.on_arrays(*(array.ravel() for array in arrays)).reshape(first.shape)


def not_finite(values: Array, outputs: Names, runs: Array) -> Iterator[tuple[int, str]]:
    """Each point at which a transform is NaN or infinite, and what it gave for which inner estimate."""
    finite = np.isfinite(values)
    for i in np.flatnonzero(~finite.all(axis=(0, 1, 2))).tolist():
        replicate, effort, j = np.argwhere(~finite[..., i])[0]
        what = "NaN" if np.isnan(values[replicate, effort, j, i]) else "infinity"
        inner = zip(outputs, runs[replicate, effort, :, i], strict=True)
        got = ", ".join(f"{name}={value:.6g}" for name, value in inner)
        yield i, f"the transform gave {what} for the inner estimate {got}"
