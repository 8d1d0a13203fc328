"""What a run estimates, once a call has told the names of the outputs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from distsim.engine.stages.summary import Quantiles
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names, Undefined, may_be_undefined
from distsim.stats.products import Group


class Wanted(NamedTuple):
    """The options of ``Replications`` that name outputs, as the user gave them."""

    derived: Mapping[str, Formula]
    quantiles: Mapping[str, Sequence[float]]
    controls: Mapping[str, float]
    cost: str | None
    undefined: Undefined


class Catalogue(NamedTuple):
    """With an entry in the place of each curve."""

    names: Names  # of the estimates: the derived values, the outputs, and the quantiles
    default_targets: Names
    derived: dict[str, Formula]
    quantiles: tuple[Quantiles, ...]
    undefined: Group


def of(wanted: Wanted, outputs: Names) -> Catalogue:
    """Refuses a name that is unknown, or is used twice."""
    curves.single([wanted.cost] if wanted.cost else [], outputs, "output given as cost:")
    curves.single(wanted.controls, outputs, "output in controls:")
    if not isinstance(wanted.undefined.names, bool):
        _check_undefined(wanted.undefined.names, wanted, outputs)
    derived = expressions.by_entry(wanted.derived, outputs)
    means.check_names(derived, outputs)
    quantiles = _quantiles(wanted.quantiles, outputs)
    levels = [curves.quantile_name(outputs[j], level) for j, levels in quantiles for level in levels]
    aside = {wanted.cost, *wanted.controls}
    return Catalogue(
        names=checks.names("The list of estimates", (*derived, *outputs, *levels)),
        default_targets=tuple(derived) or tuple(name for name in outputs if name not in aside) or outputs,
        derived=derived,
        quantiles=quantiles,
        undefined=may_be_undefined(wanted.undefined, outputs),
    )


def _check_undefined(given: Names, wanted: Wanted, outputs: Names) -> None:
    """The sampler refuses an unknown name, since only it knows those of text."""
    entries = [entry for name in given for entry in curves.meaning(name, outputs)]
    if needed := [name for name in entries if name in wanted.undefined.never]:
        raise InputError(
            f"{checks.listing(needed)} is the cost or a control, so every replication must have it. Leave "
            "it out of undefined."
        )


def _quantiles(given: Mapping[str, Sequence[float]], outputs: Names) -> tuple[Quantiles, ...]:
    found: dict[str, dict[float, None]] = {}
    for name, levels in given.items():
        for entry in curves.expand([name], outputs, "output in quantiles:"):
            found.setdefault(entry, {}).update(dict.fromkeys(levels))
    return tuple(Quantiles(curves.places(outputs)[name], tuple(levels)) for name, levels in found.items())
