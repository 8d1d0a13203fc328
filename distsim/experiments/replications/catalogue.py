"""This module lists the estimates of a run of replications, and checks the options that name outputs.

Neither can be done until a first call has returned the outputs' names. An output may be a curve, whose
numbers are separate *entries* with names such as ``infected[3]``. An option that names a whole curve is
expanded here to all its entries.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from distsim.engine.stages.summary import QuantileRequest
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names, UndefinedOutputs, undefined_positions
from distsim.stats.products import OutputIndices


class OutputOptions(NamedTuple):
    """The options of ``Replications`` that name outputs, before those names are checked or expanded."""

    derived: Mapping[str, Formula]  # functions of the means, by name
    quantiles: Mapping[str, Sequence[float]]  # the levels for each output
    controls: Mapping[str, float]  # the known mean of each control variate
    cost: str | None  # the output that a budget is counted in
    undefined: UndefinedOutputs  # the outputs that a replication may leave without a value


class ReplicationCatalogue(NamedTuple):
    """The estimates of a run, with every curve expanded to its entries."""

    names: Names  # of all the estimates: the derived values, then the outputs, then the quantiles
    default_targets: Names  # the estimates that a tolerance applies to, unless the user names others
    derived: dict[str, Formula]
    quantiles: tuple[QuantileRequest, ...]  # an output's column with its levels
    undefined: OutputIndices  # the columns of the outputs that may lack a value


def build_catalogue(options: OutputOptions, outputs: Names) -> ReplicationCatalogue:
    """Return the catalogue for these outputs. Raise InputError for a name that is unknown or used twice."""
    if options.cost:
        curves.require_single_numbers([options.cost], outputs, "output given as cost:")
    curves.require_single_numbers(options.controls, outputs, "output in controls:")
    _check_undefined(options.undefined, outputs)
    derived = expressions.expand_curve_formulas(options.derived, outputs)
    means.check_names(derived, outputs)
    quantiles = _expand_quantiles(options.quantiles, outputs)
    quantile_names = [curves.quantile_name(outputs[j], level) for j, levels in quantiles for level in levels]
    auxiliary = {options.cost, *options.controls}
    main_outputs = tuple(name for name in outputs if name not in auxiliary)
    return ReplicationCatalogue(
        names=checks.names("The list of estimates", (*derived, *outputs, *quantile_names)),
        default_targets=tuple(derived) or main_outputs or outputs,
        derived=derived,
        quantiles=quantiles,
        undefined=undefined_positions(options.undefined, outputs),
    )


def _check_undefined(undefined: UndefinedOutputs, outputs: Names) -> None:
    """Raise InputError if the option ``undefined`` names the cost or a control.

    The sampler checks for unknown names, since only it knows the names of the outputs that are text.
    """
    if isinstance(undefined.names, bool):
        return
    entries = [entry for name in undefined.names for entry in curves.selected_by(name, outputs)]
    if required := [name for name in entries if name in undefined.never]:
        raise InputError(
            f"{checks.quoted_list(required)} is the cost or a control, so every replication must have it. "
            "Leave it out of undefined."
        )


def _expand_quantiles(by_name: Mapping[str, Sequence[float]], outputs: Names) -> tuple[QuantileRequest, ...]:
    """Return each entry's distinct levels. An entry may be named both alone and as part of its curve."""
    levels_by_column: dict[int, list[float]] = {}
    for name, levels in by_name.items():
        for entry in curves.expand_names([name], outputs, "output in quantiles:"):
            levels_by_column.setdefault(curves.index_by_name(outputs)[entry], []).extend(levels)
    return tuple(QuantileRequest(j, tuple(dict.fromkeys(levels))) for j, levels in levels_by_column.items())
