"""The ``ValueOfInformation`` experiment and its options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim import kinds
from distsim.engine.stages.runner import Staged
from distsim.errors import InputError
from distsim.experiments.information.design import Agenda
from distsim.experiments.information.estimator import LeastRegrets
from distsim.experiments.information.knowledge import Knowledge
from distsim.experiments.information.presenter import InformationPresenter
from distsim.experiments.information.questions import Questions
from distsim.experiments.information.sampler import RegretSampler
from distsim.experiments.shared import inputs
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.uncertain.calling import ChosenOutputs
from distsim.inputs import checks, job_values
from distsim.models.outputs import Names
from distsim.sampling.distributions import Independent

_NO_CONDITIONALS = (
    "A table of draws gives EVPI, but no EVPPI: that needs the distribution of the other inputs given those "
    "learnt, which the rows do not tell. For EVPPI, give inputs as distributions, such as a "
    "multivariate_normal fitted to the draws."
)


@kinds.experiment("value_of_information", InformationPresenter, inputs=job_values.distributions)
@dataclass(frozen=True)
class ValueOfInformation(Experiment):
    """What it is worth to learn the inputs of a decision before making it: EVPI and EVPPI.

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

    model: Callable[..., Any]
    inputs: Any
    learn: Mapping[str, Sequence[str]] | Sequence[str] | None = None
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    vectorized: bool = False
    weights: str | None = None

    def _check(self) -> None:
        if not inputs.is_table(self.inputs) and self.weights is not None:
            raise InputError("weights names a column, so it needs inputs to be a table. Leave it out.")
        self._set("learn", inputs.named_groups("learn", self.learn))
        self._set("vectorized", checks.flag("vectorized", self.vectorized))

    def _procedure(self) -> Staged[Agenda, Knowledge]:
        chosen = ChosenOutputs.of(self.model, self._params, self.vectorized, self.outputs)
        signature, learn = chosen.model.signature, inputs.named_groups("learn", self.learn)
        table, notes = None, tuple[str, ...]()
        if inputs.is_table(self.inputs):
            table = inputs.draws(self.inputs, signature, self._params, self.weights, [], "inputs")
            prior = Independent([table])
            notes = (*table.notes, *_lacking(prior.names, learn))
        else:
            prior = inputs.in_smallest_blocks(self.inputs)
            learn = {name: (name,) for name in prior.names} if learn is None else learn
        inputs.check_taken(prior.names, signature, self._params)
        questions = Questions(prior, learn or {})
        return Staged(RegretSampler(chosen, questions, table), LeastRegrets(questions, table, notes))


def _lacking(columns: Names, learn: Mapping[str, Names] | None) -> list[str]:
    """What a table cannot give is an error if it was asked for, and a warning if it is only the default."""
    inputs.check_members("learn", learn or {}, columns)
    if any(set(members) != set(columns) for members in (learn or {}).values()):
        raise InputError(f"{_NO_CONDITIONALS} For EVPI alone, give learn={{}}.")
    return [f"{_NO_CONDITIONALS} To ask for EVPI alone, give learn={{}}."] if learn is None else []
