"""This module defines the public class ``Sensitivity``, which checks its options and builds its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.errors import InputError
from distsim.experiments.sensitivity.design import PickFreezeDesign, SensitivityRound, SensitivityState
from distsim.experiments.sensitivity.estimator import SobolIndices
from distsim.experiments.sensitivity.presenter import SensitivityPresenter
from distsim.experiments.sensitivity.sampler import PickFreezeSampler
from distsim.experiments.shared import inputs
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.uncertain.calls import ChosenOutputs
from distsim.inputs import checks, job_values


@kinds.experiment("sensitivity", SensitivityPresenter, inputs=job_values.distributions)
@dataclass(frozen=True)
class Sensitivity(Experiment):
    """Sobol's indices of a model's mean, free of its noise, which say which inputs matter.

    ``first[x]`` is the share of that mean's variance that x explains alone, and ``total[x]`` the share in
    which it has any part. ``noise`` is the share of the output's own variance that no input explains. With
    several outputs, they are ``first[cost,x]`` and ``noise[cost]``. Each call costs 1.

    Parameters
    ----------
    model : callable
        ``model(rng, **inputs)``, with or without noise.
    inputs : dict
        Independent distributions from SciPy, by parameter name. Correlated ones go by a tuple of names, and
        must be in one group.
    of : str or list of str, optional
        The outputs to analyse; by default, all.
    groups : dict, optional
        Inputs that get their indices together, such as ``{"demand": ["rate", "peak"]}``.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        Names for the values of a tuple or an array that the function returns, or the keys to take of a dict.
    vectorized : bool, default False
        Whether the model is ``model(rng, size, **inputs)``, where each input is an array of that length.

    Examples
    --------
    >>> import distsim
    >>> from scipy import stats
    >>> def model(rng, a, b):
    ...     return 2 * a + b + rng.normal()
    >>> experiment = distsim.Sensitivity(model, {"a": stats.norm(), "b": stats.norm()})
    >>> round(distsim.run(experiment, atol=0.02, seed=1)["first[a]"].value, 1)
    0.8
    """

    model: UserFunction
    inputs: Mapping[Any, Any]
    of: str | Sequence[str] | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    vectorized: bool = False

    def _check(self) -> None:
        """Reject a table of draws, and normalize the other options."""
        if inputs.is_table(self.inputs):
            raise InputError(
                f"inputs must give a distribution for each name, such as {inputs.EXAMPLE}. A table of draws "
                "will not do: its columns may depend on each other, so none of them can vary alone. For a "
                "column that is independent, use scipy.stats.rv_histogram."
            )
        if self.of is not None:
            self._set("of", checks.names("of", self.of))
        self._set("groups", inputs.read_groups("groups", self.groups))
        self._set("vectorized", checks.flag("vectorized", self.vectorized))

    def _procedure(self) -> StagedProcedure[SensitivityRound, SensitivityState]:
        """Read the inputs, check that the model takes them, and return the sampler and the estimator."""
        prior = inputs.read_independent_blocks(self.inputs)
        chosen = ChosenOutputs.bind(self.model, self._params, self.vectorized, self.outputs, self.of)
        inputs.check_model_accepts(prior.names, chosen.model.signature, self._params)
        groups = {name: tuple(members) for name, members in (self.groups or {}).items()}
        design = PickFreezeDesign(prior, groups)
        estimator = SobolIndices(
            design, are_outputs_named=self.of is not None, is_vectorized=chosen.model.vectorized
        )
        return StagedProcedure(PickFreezeSampler(chosen, design), estimator)
