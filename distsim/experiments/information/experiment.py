"""This module defines the class ``ValueOfInformation``, which checks its options and builds its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.errors import InputError
from distsim.experiments.information.design import RoundPlan
from distsim.experiments.information.estimator import EvppiEstimator
from distsim.experiments.information.presenter import InformationPresenter
from distsim.experiments.information.sampler import RegretSampler
from distsim.experiments.information.state import EvppiState
from distsim.experiments.information.subsets import InputSubsets
from distsim.experiments.shared import inputs
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.uncertain.calls import ChosenOutputs
from distsim.inputs import checks, job_values
from distsim.models.outputs import Names
from distsim.sampling.distributions import IndependentInputs

_TABLE_GIVES_NO_EVPPI = (
    "A table of draws gives EVPI, but no EVPPI: that needs the distribution of the other inputs given those "
    "learnt, which the rows do not tell. For EVPPI, give inputs as distributions, such as a "
    "multivariate_normal fitted to the draws."
)


@kinds.experiment("value_of_information", InformationPresenter, inputs=job_values.distributions)
@dataclass(frozen=True)
class ValueOfInformation(Experiment):
    """The value of learning the inputs of a decision before making it: EVPI and EVPPI.

    ``evpi`` is the expected gain from learning every input, and ``evppi[trial]`` that from learning one
    group. They are the default targets, and ``benefit[option]`` is each option's mean. The run chooses the
    sizes of its outer and inner loops, and its intervals cover the bias of a maximum. Each call costs 1.

    Parameters
    ----------
    model : callable
        ``model(rng, **inputs)`` returns each option's net benefit by name, with or without noise.
    inputs : dict, table or path
        Distributions from SciPy by parameter name, with multivariate ones by a tuple of names; or a table of
        draws, which gives no EVPPI.
    learn : dict or list of str, optional
        Groups of inputs, such as ``{"trial": ["effect", "harm"]}``. By default, each input alone.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        The names of the options in a tuple that the model returns, or which of its keys are options.
    vectorized : bool, default False
        Whether the model is ``model(rng, size, **inputs)``, where each input is an array of that length.
    weights : str, optional
        The column that weights the rows of a table of draws.

    Examples
    --------
    >>> import distsim
    >>> from scipy import stats
    >>> def decision(rng, x, y):
    ...     return {"stay": 0.0, "switch": x + y}
    >>> experiment = distsim.ValueOfInformation(decision, {"x": stats.norm(), "y": stats.norm()})
    >>> round(distsim.run(experiment, atol=0.01, seed=1)["evppi[x]"].value, 1)
    0.4
    """

    model: UserFunction
    inputs: Any
    learn: Mapping[str, Sequence[str]] | Sequence[str] | None = None
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    vectorized: bool = False
    weights: str | None = None

    def _check(self) -> None:
        if not inputs.is_table(self.inputs) and self.weights is not None:
            raise InputError("weights names a column, so it needs inputs to be a table. Leave it out.")
        self._set("learn", inputs.read_groups("learn", self.learn))
        self._set("vectorized", checks.flag("vectorized", self.vectorized))

    def _procedure(self) -> StagedProcedure[RoundPlan, EvppiState]:
        """Read the inputs, check that the model takes them, and return the sampler and the estimator."""
        chosen = ChosenOutputs.bind(self.model, self._params, self.vectorized, self.outputs)
        signature = chosen.model.signature
        learn = inputs.read_groups("learn", self.learn)
        table = None
        notes: tuple[str, ...] = ()
        if inputs.is_table(self.inputs):
            table = inputs.read_draws(self.inputs, signature, self._params, self.weights, [], "inputs")
            prior = IndependentInputs([table])
            notes = (*table.notes, *_check_groups_for_table(prior.names, learn))
        else:
            prior = inputs.read_independent_blocks(self.inputs)
            if learn is None:
                learn = {name: (name,) for name in prior.names}
        inputs.check_model_accepts(prior.names, signature, self._params)
        subsets = InputSubsets(prior, learn or {})
        return StagedProcedure(RegretSampler(chosen, subsets, table), EvppiEstimator(subsets, table, notes))


def _check_groups_for_table(columns: Names, learn: Mapping[str, Names] | None) -> list[str]:
    """Raise InputError if ``learn`` asks a table for an EVPPI. Return a warning if only the default does."""
    if learn is None:
        return [f"{_TABLE_GIVES_NO_EVPPI} To ask for EVPI alone, give learn={{}}."]
    inputs.check_group_members("learn", learn, columns)
    if any(set(members) != set(columns) for members in learn.values()):
        raise InputError(f"{_TABLE_GIVES_NO_EVPPI} For EVPI alone, give learn={{}}.")
    return []
