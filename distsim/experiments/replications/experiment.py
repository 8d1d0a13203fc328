"""This module defines the public class ``Replications``, which checks its options and builds its parts."""

from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from math import inf

import numpy as np

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.engine.stages.stage import RowCost
from distsim.errors import InputError
from distsim.experiments.replications.catalogue import OutputOptions
from distsim.experiments.replications.design import ReplicationSetting, SobolPilotResult
from distsim.experiments.replications.estimator import SampleMeans
from distsim.experiments.replications.presenter import ReplicationsPresenter
from distsim.experiments.replications.randomized_estimators import AntitheticMeans, PointSetMeans
from distsim.experiments.replications.sampler import ReplicationSampler
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment, check_cost
from distsim.experiments.shared.binding import bind_replications
from distsim.inputs import checks, job_values
from distsim.models.model import CPU, Model
from distsim.models.outputs import UndefinedOutputs
from distsim.models.params import make_once_per_pool
from distsim.sampling import schemes
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme

# The estimator depends on what is independent under the sampling scheme.
_ESTIMATORS = {
    ErrorUnits.ROWS: SampleMeans,
    ErrorUnits.CONSECUTIVE_RANDOMIZATIONS: AntitheticMeans,
    ErrorUnits.INTERLEAVED_RANDOMIZATIONS: PointSetMeans,
}


@kinds.experiment(
    "replications",
    ReplicationsPresenter,
    derived=job_values.functions_by_name,
    seeds=job_values.integer_range,
)
@dataclass(frozen=True)
class Replications(Experiment):
    """The means of a model's outputs, from replications that each have their own random stream.

    Parameters
    ----------
    model : callable
        ``model(rng, **params)``, or ``model(seed, **params)`` if it makes its own random numbers. It returns
        a number, or several outputs. An output may be a curve or a table: an array, a list, a Series or a
        data frame.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        Names for the values of a tuple or an array that the function returns, or the keys to take of a dict.
    vectorized : bool, default False
        Whether the model is ``model(rng, size, **params)``, and returns arrays of that length.
    derived : dict, optional
        Smooth functions of the means, as expressions or functions by name, such as ``{"wait": "total /
        served"}``.
    cost : str, optional
        The output that a budget is counted in, or ``"cpu"`` for measured seconds.
    overrun : {"drop", "finish", "finish_first"}, default "drop"
        What becomes of the replication that crosses the budget. ``"finish_first"`` counts it only if it is
        the first.
    jackknife : bool, default False
        Whether to remove the first-order bias of derived values.
    quantiles : dict, optional
        The levels to estimate for each output, such as ``{"wait": [0.5, 0.99]}``.
    controls : dict, optional
        Control variates: outputs whose true means are known, such as ``{"service": 1.0}``.
    undefined : list of str or True, optional
        The outputs that may be NaN or None, or True for all. Each is averaged where it is defined.
    seeds : sequence of int, optional
        The integers that a seeded model gets, in order. The run ends when they run out.
    sampling : {"independent", "antithetic", "sobol"}, default "independent"
        Antithetic pairs or scrambled Sobol points stand behind ``rng``, and the model stays as it is.
        ``details["variance_ratio"]`` is the gain that the run measured.

    References
    ----------
    Glynn and Heidelberger (1992), Jackknifing under a Budget Constraint.

    Examples
    --------
    >>> import distsim
    >>> def day(rng, rate):
    ...     served = rng.poisson(rate)
    ...     return {"served": served, "total": rng.exponential(3.0, served).sum()}
    >>> experiment = distsim.Replications(day, params={"rate": 20}, derived={"wait": "total / served"})
    >>> round(distsim.run(experiment, rtol=0.005, seed=1)["wait"].value, 1)
    3.0
    """

    model: UserFunction
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    vectorized: bool = False
    derived: Mapping[str, str | Callable[..., float]] | None = None
    cost: str | None = None
    overrun: str = "drop"
    jackknife: bool = False
    quantiles: Mapping[str, Sequence[float]] | None = None
    controls: Mapping[str, float] | None = None
    undefined: Sequence[str] | bool | None = None
    seeds: Sequence[int] | None = None
    sampling: str = "independent"

    _addable_options = ("derived", "quantiles")

    def _check(self) -> None:
        """Check all that can be checked before the outputs' names are known, and normalize the options."""
        checks.flag("vectorized", self.vectorized)
        checks.flag("jackknife", self.jackknife)
        checks.choice("overrun", self.overrun, ("drop", "finish", "finish_first"))
        checks.choice("sampling", self.sampling, schemes.NAMES)
        check_cost(self.cost)
        means.parse_formulas(self.derived)  # only to reject a bad formula now
        self._set("quantiles", checks.quantile_levels("quantiles", self.quantiles))
        controls = checks.mapping("controls", self.controls, '{"service": 1.0}')
        for name, mean in controls.items():
            controls[name] = checks.number(f"The mean of control {name!r}", mean)
        self._set("controls", controls or None)
        if self.undefined is not True:
            is_empty = self.undefined is None or self.undefined is False or not np.size(self.undefined)
            self._set("undefined", None if is_empty else checks.names("undefined", self.undefined))
        if self.seeds is not None:
            self._set("seeds", _checked_seeds(self.seeds))

    def _procedure(self) -> StagedProcedure[ReplicationSetting, SobolPilotResult]:
        """Bind the model, check that it suits the options, and return the sampler and the estimator."""
        estimator = make_once_per_pool(("estimator",), self._estimator)  # a sweep's scenarios share one
        timed = self.cost == CPU
        undefined = estimator.options.undefined
        model = bind_replications(self.model, self._params, self.vectorized, self.outputs, timed, undefined)
        model.signature.check(self._params)
        if self.seeds is not None and (self.vectorized or not model.signature.seeded):
            raise InputError(
                "seeds gives an integer to each call of a seeded model. Name the first parameter of "
                f"{model.signature.label} `seed`, and leave vectorized out."
            )
        if estimator.scheme.uniforms:
            self._check_sampling(model)
        return StagedProcedure(ReplicationSampler(model, estimator.scheme, self.seeds), estimator)

    @property
    def _scheme(self) -> SamplingScheme:
        return schemes.by_name(self.sampling)

    def _check_sampling(self, model: Model) -> None:
        """Raise InputError if antithetic or Sobol points cannot reach this form of model."""
        option = f'sampling="{self.sampling}"'
        label = model.signature.label
        if model.signature.is_program:
            raise InputError(
                f"{option} works through the `rng` of a Python model, but {label} is a program, which takes "
                "a seed and makes its own random numbers. Leave sampling out."
            )
        if model.signature.seeded:
            raise InputError(
                f"{option} works through the `rng` that a model is given, and {label} takes a seed and makes "
                "its own numbers. Let it take `rng` and draw from that, or leave sampling out."
            )
        if self.vectorized and model.compiled:
            raise InputError(
                f"{option} cannot tell which replication a draw of {label} is for, since it is both compiled "
                "and vectorized. Let it make one replication in a call, which is as fast when compiled. Or "
                f"give {label}.py_func, which NumPy runs."
            )

    def _estimator(self) -> SampleMeans:
        """Return the estimator for the sampling scheme. It does not depend on the model's parameters."""
        controls = self.controls or {}
        always_defined = (*controls, self.cost) if self.cost else tuple(controls)
        undefined_names = True if self.undefined is True else tuple(self.undefined or ())
        undefined = UndefinedOutputs(undefined_names, never=always_defined)
        formulas = means.parse_formulas(self.derived)
        options = OutputOptions(formulas, self.quantiles or {}, controls, self.cost, undefined)
        cost = RowCost(output=self.cost, overrun=self.overrun)
        seed_count = inf if self.seeds is None else len(self.seeds)
        return _ESTIMATORS[self._scheme.error_units](options, self.jackknife, cost, self._scheme, seed_count)


def _checked_seeds(value: object) -> Sequence[int]:
    """Check the option ``seeds``, and return it as a tuple. A range stays a range, since it may be huge."""
    if isinstance(value, str | Set | Mapping) or not isinstance(value, Collection) or not len(value):
        raise InputError(
            f"seeds must be a list of one or more integers, such as range(1000), not {value!r:.80}."
        )
    seeds: Sequence[int]
    if isinstance(value, range):
        seeds = value
        least, greatest = sorted((value[0], value[-1]))
    else:
        seeds = tuple(checks.count("Each seed", seed, minimum=0) for seed in value)
        least, greatest = min(seeds), max(seeds)
    if least < 0 or greatest >= 2**63:  # the sampler holds them as 64-bit integers
        raise InputError(
            "Each seed must be from 0 up, and below 2**63. For larger ones, look them up in the model."
        )
    if not isinstance(seeds, range) and (repeated := checks.duplicates(seeds)):
        raise InputError(
            f"seeds has {checks.quoted_list(repeated)} more than once, which would count one replication "
            "twice. Give each seed once."
        )
    return seeds
