"""The scenarios of one experiment, with their labels, as ``sweep`` and ``select`` both need them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from distsim.compare.scenarios import labels as labelling
from distsim.compare.scenarios.parsing import Setting, parse
from distsim.engine.runner import Procedure
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.models import params
from distsim.running import about, session
from distsim.running.about import About


class Family(NamedTuple):
    settings: list[Setting]  # what each one sets
    values: list[Setting]  # with the defaults of what only others set
    labels: list[str]
    defaults: Setting  # those defaults, if any scenario needs them
    notes: tuple[str, ...]


def of(experiment: Experiment, grid: Any, scenarios: Any) -> Family:
    signature = params.Signature(experiment._function, ())
    defaults = {**signature.defaults, **experiment._params}
    settings, names, notes = parse(grid, scenarios, defaults, signature)
    swept = {name: defaults[name] for setting in settings for name in setting if name in defaults}
    values = [setting if swept.keys() <= setting.keys() else swept | setting for setting in settings]
    is_sparse = any(one is not setting for one, setting in zip(values, settings, strict=True))
    return Family(settings, values, names or labelling.of(settings), swept if is_sparse else {}, notes)


def procedures(experiment: Experiment, settings: Sequence[Setting], labels: Sequence[str]) -> list[Procedure]:
    made: list[Procedure] = []
    with params.pooled(), session.collection_paused():
        for setting, label in zip(settings, labels, strict=True):
            try:
                made.append(experiment._with_params(setting)._procedure())
            except InputError as error:
                raise InputError(f"In the scenario {label}: {error}") from error.__cause__
    return made


def about_all(
    kind: str, shared: About, settings: list[Setting], fixed: Mapping[str, Any], **shown: Any
) -> About:
    """A resume may not change what is ``fixed``. A parameter that every scenario sets is no part of it."""
    always = set(settings[0]).intersection(*settings)
    unused = {about.parameter(name) for name in always}
    identity = {part: value for part, value in shared.identity.items() if part not in unused}
    return About(
        kind,
        shared.model,
        {name: value for name, value in shared.params.items() if name not in always},
        {"kind": shared.kind, **shared.experiment, **fixed, **shown},
        identity | {"the grid": settings, **fixed},
    )
