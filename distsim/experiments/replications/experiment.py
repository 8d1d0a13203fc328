"""The ``Replications`` experiment and its options."""

from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Any

import numpy as np

from distsim import kinds
from distsim.engine.stages.runner import Staged
from distsim.engine.stages.stage import Cost
from distsim.errors import InputError
from distsim.experiments.replications.catalogue import Wanted
from distsim.experiments.replications.dependent import GroupMeans, PointSetMeans
from distsim.experiments.replications.design import Design, Pilot
from distsim.experiments.replications.estimator import SampleMeans
from distsim.experiments.replications.presenter import ReplicationsPresenter
from distsim.experiments.replications.sampler import ReplicationSampler
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment, check_cost
from distsim.experiments.shared.binding import bind_replications
from distsim.inputs import checks, job_values
from distsim.models.model import CPU, Model
from distsim.models.outputs import Undefined
from distsim.models.params import one_for_the_pool
from distsim.sampling import schemes
from distsim.sampling.schemes.base import ErrorUnits, Scheme

_ESTIMATORS = {
    ErrorUnits.ROWS: SampleMeans,
    ErrorUnits.GROUPS: GroupMeans,
    ErrorUnits.RANDOMIZATIONS: PointSetMeans,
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

    model: Callable[..., Any]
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

    def _check(self) -> None:
        checks.flag("vectorized", self.vectorized)
        checks.flag("jackknife", self.jackknife)
        checks.choice("overrun", self.overrun, ("drop", "finish", "finish_first"))
        checks.choice("sampling", self.sampling, schemes.NAMES)
        check_cost(self.cost)
        means.formulas(self.derived)
        self._set("quantiles", checks.levels("quantiles", self.quantiles))
        known = checks.mapping("controls", self.controls, '{"service": 1.0}')
        self._set(
            "controls", {k: checks.number(f"The mean of control {k!r}", v) for k, v in known.items()} or None
        )
        if self.undefined is not True:
            is_empty = self.undefined is None or self.undefined is False or not np.size(self.undefined)
            self._set("undefined", None if is_empty else checks.names("undefined", self.undefined))
        if self.seeds is not None:
            self._set("seeds", _checked_seeds(self.seeds))

    def _procedure(self) -> Staged[Design, Pilot]:
        estimator = one_for_the_pool(("estimator",), self._estimator)
        timed, undefined = self.cost == CPU, estimator.wanted.undefined
        model = bind_replications(self.model, self._params, self.vectorized, self.outputs, timed, undefined)
        model.signature.check(self._params)
        if self.seeds is not None and (self.vectorized or not model.signature.seeded):
            raise InputError(
                "seeds gives an integer to each call of a seeded model. Name the first parameter of "
                f"{model.signature.label} `seed`, and leave vectorized out."
            )
        if estimator.scheme.uniforms:
            self._check_sampling(model)
        return Staged(ReplicationSampler(model, estimator.scheme, self.seeds), estimator)

    @property
    def _scheme(self) -> Scheme:
        return schemes.named(self.sampling)

    def _check_sampling(self, model: Model) -> None:
        asked, label = f'sampling="{self.sampling}"', model.signature.label
        if model.signature.seeded:
            raise InputError(
                f"{asked} works through the `rng` that a model is given, and {label} takes a seed and makes "
                "its own numbers. Let it take `rng` and draw from that, or leave sampling out."
            )
        if self.vectorized and model.compiled:
            raise InputError(
                f"{asked} cannot tell which replication a draw of {label} is for, since it is both compiled "
                "and vectorized. Let it make one replication in a call, which is as fast when compiled. Or "
                f"give {label}.py_func, which NumPy runs."
            )

    def _estimator(self) -> SampleMeans:
        names, controls = self.undefined or (), self.controls or {}
        undefined = Undefined(names is True or tuple(names), never=(*controls, *filter(None, [self.cost])))
        return _ESTIMATORS[self._scheme.error_units](
            Wanted(means.formulas(self.derived), self.quantiles or {}, controls, self.cost, undefined),
            jackknife=self.jackknife,
            cost=Cost(output=self.cost, overrun=self.overrun),
            scheme=self._scheme,
            seeds=inf if self.seeds is None else len(self.seeds),
        )


def _checked_seeds(given: Any) -> Sequence[int]:
    """A range or a tuple."""
    if isinstance(given, str | Set | Mapping) or not isinstance(given, Collection) or not len(given):
        raise InputError(
            f"seeds must be a list of one or more integers, such as range(1000), not {given!r:.80}."
        )
    seeds = given if isinstance(given, range) else tuple(checks.count("Each seed", s, least=0) for s in given)
    ends = (seeds[0], seeds[-1]) if isinstance(seeds, range) else seeds
    if min(ends) < 0 or max(ends) >= 2**63:
        raise InputError(
            "Each seed must be from 0 up, and below 2**63. For larger ones, look them up in the model."
        )
    if not isinstance(seeds, range) and (twice := checks.repeated(seeds)):
        raise InputError(
            f"seeds has {checks.listing(twice)} more than once, which would count one replication twice. "
            "Give each seed once."
        )
    return seeds
