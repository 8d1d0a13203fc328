"""This module defines ``Multilevel``, which checks its options and builds a sampler and an estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Real

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.errors import InputError
from distsim.experiments.multilevel.estimator import MultilevelEstimator
from distsim.experiments.multilevel.levels import MIN_LEVELS, LevelExtension, LevelSummary
from distsim.experiments.multilevel.model_code import code_warnings
from distsim.experiments.multilevel.presenter import MultilevelPresenter
from distsim.experiments.multilevel.sampler import MAX_LEVELS, MODEL_OUTPUTS, LevelSampler
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.inputs import checks, job_values
from distsim.inputs.expressions import Formula


@kinds.experiment("multilevel", MultilevelPresenter, cost=job_values.function)
@dataclass(frozen=True)
class Multilevel(Experiment):
    """The limit of the mean of ever finer simulations, by multilevel Monte Carlo.

    The run chooses the levels and their counts. The interval of ``value`` is widened for the bias that the
    finest level leaves.

    Parameters
    ----------
    model : callable
        ``model(rng, level, **params)`` returns ``(fine, coarse)``: the output at this level and at the one
        before, from the same random numbers. ``coarse`` is ignored at level 0.
    params : dict, optional
        The function's other arguments, by name.
    cost : str or callable, optional
        The cost of one call, as an expression or a function of ``level``; by default ``2 ** level``. A budget
        is in these units. Infinity says that the model has no such level.

    References
    ----------
    Giles (2008), doi:10.1287/opre.1070.0496.

    Examples
    --------
    >>> import distsim
    >>> def rounded(rng, level):
    ...     u, cells = rng.random(), 2**level
    ...     return (u * cells // 1) / cells, (u * cells // 2) * 2 / cells
    >>> estimate = distsim.run(distsim.Multilevel(rounded), atol=0.01, seed=1).estimate
    >>> estimate.low < 0.5 < estimate.high
    True
    """

    model: UserFunction
    cost: str | Callable[[int], float] | None = None

    def _check(self) -> None:
        """Reject a ``cost`` of the wrong kind, or one that rules out any of the first three levels."""
        if isinstance(self.cost, str):
            checks.require_known(Formula(self.cost, "cost").names, ["level"], "variable in cost:")
        elif self.cost is not None and not callable(self.cost):
            raise InputError(
                f'cost must be an expression such as "4 ** level", or a function of level, not '
                f"{self.cost!r:.80}."
            )
        if any(self._cost_at(level) == inf for level in range(MIN_LEVELS)):
            raise InputError(
                f"cost must be finite up to level {MIN_LEVELS - 1}: with fewer levels, the bias has no "
                "rate. For one level, use Replications."
            )

    def _cost_at(self, level: int) -> float:
        """Return the cost of one call at this level, which is infinite if there is no such level."""
        if level >= MAX_LEVELS:
            return inf
        if self.cost is None:
            return 2.0**level
        try:
            if isinstance(self.cost, str):
                formula = Formula(self.cost, "cost")
                cost = formula(float(level)) if formula.names else formula()
            else:
                cost = self.cost(level)
        except Exception as error:
            raise InputError(
                f"cost raised {error!r} for level {level}. It must give a number for any level: math.inf if "
                "the model has no such level."
            ) from error
        if isinstance(cost, Real) and cost == inf:
            return inf
        return checks.positive(f"The cost at level {level}", cost)

    def _procedure(self) -> StagedProcedure[LevelExtension, LevelSummary]:
        model = bind(self.model, self._params, ("rng", "level"), MODEL_OUTPUTS)
        model.signature.check(self._params)
        argument = EffortArgument(self.model, model.signature, "level")
        estimator = MultilevelEstimator(self._cost_at, argument, code_warnings(self.model, argument))
        return StagedProcedure(LevelSampler(model), estimator)
