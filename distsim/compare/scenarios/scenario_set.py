"""This module reads the scenarios of a sweep or a selection, and binds each one to the experiment."""

from collections.abc import Sequence
from typing import NamedTuple

from distsim._types import Params
from distsim.compare.scenarios.labels import label_by_values
from distsim.compare.scenarios.parsing import parse_scenarios
from distsim.engine.runner import Procedure
from distsim.engine.tasks import AnySampler
from distsim.errors import InputError
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import model_signature
from distsim.models import params
from distsim.models.parameter_text import ParameterInterpreter, switch_warnings
from distsim.running import session
from distsim.running.metadata import RunMetadata, ScenarioList


class ScenarioSet(NamedTuple):
    """The scenarios of one experiment. Each list has an item for each scenario."""

    overrides: list[Params]  # the parameters that the scenario sets
    values: list[Params]  # its overrides, plus the defaults of the parameters that only other scenarios set
    labels: list[str]
    defaults: Params  # of the swept parameters; empty if no scenario leaves one of them at its default
    notes: tuple[str, ...]  # warnings about how the scenarios were read


def read_scenarios(experiment: Experiment, grid: object, scenarios: object) -> ScenarioSet:
    """Check the user's ``grid`` or ``scenarios``, and return the scenarios with their labels."""
    signature = model_signature(experiment._function, ())
    defaults = {**signature.defaults, **experiment._params}
    interpreter = ParameterInterpreter(experiment._function, experiment._params)
    all_overrides, names = parse_scenarios(grid, scenarios, [*signature.names, *defaults], interpreter)
    swept_names = dict.fromkeys(name for overrides in all_overrides for name in overrides)
    notes = [*interpreter.notes, *interpreter.types.misspellings(swept_names)]
    notes += switch_warnings(experiment._function, experiment._params, all_overrides)
    # The swept parameters are those that some scenario sets. These are their defaults.
    swept = {name: defaults[name] for name in swept_names if name in defaults}
    values = [{**swept, **row} if swept.keys() - row.keys() else row for row in all_overrides]
    needs_defaults = any(swept.keys() - row.keys() for row in all_overrides)
    labels = names or label_by_values(all_overrides)
    return ScenarioSet(
        all_overrides, values, labels, swept if needs_defaults else {}, tuple(dict.fromkeys(notes))
    )


def bind_scenarios(
    experiment: Experiment, all_overrides: Sequence[Params], labels: Sequence[str]
) -> list[Procedure]:
    """Return each scenario's sampler and estimator. An error in the parameters names its scenario."""
    procedures: list[Procedure] = []
    with params.pooled(), session.garbage_collection_paused():
        for overrides, label in zip(all_overrides, labels, strict=True):
            try:
                procedures.append(experiment._with_params(overrides)._procedure())
            except InputError as error:
                raise InputError(f"In the scenario {label}: {error}") from error.__cause__
    return procedures


def comparison_metadata(
    kind: str,
    shared: RunMetadata,
    sampler: AnySampler,
    scenario_set: ScenarioSet,
    fixed_options: Params,
    **recorded: object,
) -> RunMetadata:
    """Return the metadata of a whole sweep or selection, from the metadata that its scenarios share.

    ``sampler`` is that of any scenario. A resume may change the ``recorded`` options, but not the
    ``fixed_options``. The experiment's own value of a parameter that every scenario overrides is never used,
    so it is left out.
    """
    # Beside a table of draws, a parameter that is set to its default is no longer taken from the table.
    defaults = {} if sampler.input_data() else sampler.defaults
    scenarios = ScenarioList(scenario_set.overrides, scenario_set.labels, shared, defaults)
    always_set = scenarios.always_set()
    return RunMetadata(
        kind,
        shared.model,
        params={name: value for name, value in shared.params.items() if name not in always_set},
        experiment={"kind": shared.kind, **shared.experiment, **fixed_options, **recorded},
        identity=scenarios.identity(fixed_options),
        addable=shared.addable,
        scenarios=scenarios,
        fixed_options=fixed_options,
        programs=shared.programs,
    )
