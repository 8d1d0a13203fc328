"""Functions of the inner outputs, applied to each inner run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array


def by_entry(
    formulas: Mapping[str, Formula], outputs: Names, others: Mapping[str, Any]
) -> dict[str, Formula]:
    """A transform of a curve is a curve. A single output answers to any name."""
    only, *more = curves.outputs(outputs)
    renamed = dict(formulas)
    for name, formula in formulas.items() if not more else ():
        unknown = [x for x in formula.names if x not in others and not curves.meaning(x, outputs)]
        if len(unknown) == 1 and only not in formula.names and not curves.entry(unknown[0]):
            renamed[name] = formula.of(only if x in unknown else x for x in formula.names)
    return expressions.by_entry(renamed, outputs)


def apply(formulas: Mapping[str, Formula], outputs: Names, runs: Array, others: Mapping[str, Any]) -> Array:
    """``runs`` and the result are by replicate, effort, output and point.

    ``others`` has the inputs and the parameters, which a transform may use too.
    """
    known = {**others, **{name: runs[:, :, j] for j, name in enumerate(outputs)}}
    return np.stack([_one(formula, outputs, known) for formula in formulas.values()], axis=2)


def _one(formula: Formula, outputs: Names, known: dict[str, Any]) -> Array:
    first = known[outputs[0]]
    if unknown := [name for name in formula.names if name not in known]:
        raise curves.unknown(unknown[0], tuple(known), f"name in {formula.label}:")
    if not formula.names:
        raise InputError(
            f"{formula.label} uses no output. Write it in terms of {checks.listing(curves.outputs(outputs))}."
        )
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
        got = checks.joined([f"{name}={value:.6g}" for name, value in inner])
        yield i, f"the transform gave {what} for the inner estimate {got}"
