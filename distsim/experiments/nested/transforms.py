"""Functions of the inner outputs, applied to each inner run."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array

# From the inner outputs' names, and all else that is known, to a transform for each entry.
Expander = Callable[[Names, Mapping[str, Any]], dict[str, Formula]]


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
    by_source: dict[str, list[Formula]] = {}  # the entries of a curve are done together
    for formula in formulas.values():
        by_source.setdefault(formula.label, []).append(formula)
    return np.concatenate([_alike(group, outputs, known) for group in by_source.values()], axis=2)


def _alike(formulas: list[Formula], outputs: Names, known: dict[str, Any]) -> Array:
    """One function, of other arguments in each."""
    first, shape = formulas[0], known[outputs[0]].shape
    if unknown := [name for name in first.names if name not in known]:
        raise curves.unknown(unknown[0], tuple(known), f"name in {first.label}:")
    if not first.names:
        raise InputError(
            f"{first.label} uses no output. Write it in terms of {checks.listing(curves.outputs(outputs))}."
        )
    arguments = np.empty((len(first.names), len(formulas), *shape))
    try:
        for k, formula in enumerate(formulas):
            for argument, name in zip(arguments, formula.names, strict=True):
                argument[k] = np.asarray(known[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{first.label} can use only single numbers: outputs, inputs and parameters."
        ) from None
    made = first.on_arrays(*arguments.reshape(len(arguments), -1))
    return np.moveaxis(made.reshape(len(formulas), *shape), 0, 2)


def not_finite(values: Array, outputs: Names, runs: Array) -> Iterator[tuple[int, str]]:
    """Each point at which a transform is NaN or infinite, and what it gave for which inner estimate."""
    finite = np.isfinite(values)
    for i in np.flatnonzero(~finite.all(axis=(0, 1, 2))).tolist():
        replicate, effort, j = np.argwhere(~finite[..., i])[0]
        what = "NaN" if np.isnan(values[replicate, effort, j, i]) else "infinity"
        inner = zip(outputs, runs[replicate, effort, :, i], strict=True)
        got = checks.joined([f"{name}={value:.6g}" for name, value in inner])
        yield i, f"the transform gave {what} for the inner estimate {got}"
