"""This module applies the user's transforms g to the inner runs, so that a run can estimate E[g(r(Z))].

A transform may use the inner outputs, the uncertain inputs and the fixed parameters. It is applied to every
inner run separately, before any extrapolation, so that the bias which it causes is extrapolated away too.
"""

from collections.abc import Mapping

import numpy as np

from distsim._types import Params
from distsim.errors import InputError
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array


class _LenientFormula(Formula):
    """A formula that is NaN wherever it raises an exception of any kind."""

    def __init__(self, formula: Formula) -> None:
        vars(self).update(vars(formula))

    def _value_or_nan(self, values: tuple[float, ...]) -> float:
        try:
            return super()._value_or_nan(values)
        except InputError:
            return float("nan")


def by_entry(formulas: Mapping[str, Formula], outputs: Names, params: Params) -> dict[str, Formula]:
    """Expand each transform of a curve (an array output) into one transform for each entry.

    If the model has only one output, a transform may call it by any name that is not among ``params``.
    """
    first_output, *other_outputs = curves.entries_by_output(outputs)
    renamed = dict(formulas)
    if not other_outputs:
        for name, formula in formulas.items():
            unknown = [x for x in formula.names if x not in params and not curves.selected_by(x, outputs)]
            if len(unknown) == 1 and first_output not in formula.names and not curves.parse_entry(unknown[0]):
                renamed[name] = formula.with_names(first_output if x in unknown else x for x in formula.names)
    return expressions.expand_curve_formulas(renamed, outputs)


def apply(formulas: Mapping[str, Formula], outputs: Names, runs: Array, params: Params) -> Array:
    """Return the transforms of ``runs``, which has the shape (replicates, efforts, outputs, points).

    The result has transforms in place of outputs. ``params`` holds the points' inputs and the parameters.
    """
    variables = {**params, **{name: runs[:, :, j] for j, name in enumerate(outputs)}}
    by_label: dict[str, list[Formula]] = {}
    for formula in formulas.values():
        by_label.setdefault(formula.label, []).append(formula)
    values = [_apply_to_entries(entries, outputs, variables) for entries in by_label.values()]
    return np.concatenate(values, axis=2)


def apply_where_defined(
    formulas: Mapping[str, Formula], outputs: Names, runs: Array, params: Params
) -> Array:
    """Do as ``apply`` does, but give NaN wherever a transform raises. It is for values that no run gave."""
    lenient = {name: _LenientFormula(formula) for name, formula in formulas.items()}
    return apply(lenient, outputs, runs, params)


def _apply_to_entries(formulas: list[Formula], outputs: Names, variables: Params) -> Array:
    """Evaluate all entries of one transform in a single call, since they differ only in their arguments."""
    first = formulas[0]
    shape = variables[outputs[0]].shape
    if unknown := [name for name in first.names if name not in variables]:
        raise curves.unknown_name_error(unknown[0], tuple(variables), f"name in {first.label}:")
    if not first.names:
        raise InputError(
            f"{first.label} uses no output. Write it in terms of "
            f"{checks.quoted_list(curves.entries_by_output(outputs))}."
        )
    arguments = np.empty((len(first.names), len(formulas), *shape))
    try:
        for k, formula in enumerate(formulas):
            for argument, name in zip(arguments, formula.names, strict=True):
                argument[k] = np.asarray(variables[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{first.label} can use only single numbers: outputs, inputs and parameters."
        ) from None
    values = first.on_arrays(*arguments.reshape(len(arguments), -1))
    return np.moveaxis(values.reshape(len(formulas), *shape), 0, 2)
