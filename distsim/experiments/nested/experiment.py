"""This module defines the public ``Nested`` experiment, checks its options, and assembles its run.

The option ``outer`` may be SciPy distributions by name, a function of uniforms, or a table of draws. Each
form becomes an ``InputDistribution``, which maps points of the unit cube to values of the inputs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.errors import InputError
from distsim.experiments.nested import design, quadrature
from distsim.experiments.nested.catalogue import RequestedEstimates
from distsim.experiments.nested.effort_check import EffortCheck
from distsim.experiments.nested.estimator import NestedEstimator, NestedProcedure
from distsim.experiments.nested.presenter import NestedPresenter
from distsim.experiments.nested.sampler import NestedSampler
from distsim.experiments.nested.schedule import NestedResult
from distsim.experiments.nested.tails.steps import find_step
from distsim.experiments.shared import inputs, means
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.inputs import checks, job_values
from distsim.inputs.expressions import Formula
from distsim.models.params import Signature
from distsim.sampling.distributions import FunctionOfUniforms, IndependentInputs, InputDistribution

_MAX_BIAS_ORDER = 10  # t ** -order must stay within the range of a float


@kinds.experiment(
    "nested",
    NestedPresenter,
    outer=job_values.distributions_or_function,
    m=job_values.function,
    t=job_values.function,
    bias_order=job_values.number_or_none,
    transform=job_values.functions_by_name,
    derived=job_values.functions_by_name,
)
@dataclass(frozen=True)
class Nested(Experiment):
    """Nested simulation: the mean of r(Z) over uncertain inputs Z, where r itself must be simulated.

    Parameters
    ----------
    inner : callable
        ``inner(rng, t, **params)`` estimates r(z) with the effort t, and gets z among its parameters. Its
        second argument is the effort, whatever its name.
    outer : dict, table, path or callable
        The distribution of Z. It may be frozen SciPy distributions by parameter name, with multivariate ones
        by a tuple of names. It may be a table of draws: a path, a data frame, a dict of arrays, a list
        of files with one for each chain, or a posterior from xarray or ArviZ. Or it may be a function from an
        ``(m, dimension)`` array of uniforms to a dict of arrays.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        Names for the values of a tuple or an array that the function returns, or the keys to take of a dict.
    rule : {"auto", "iid", "sobol", "halton", "lhs", "simpson", "gauss"}, default "auto"
        How the outer points are chosen.
    m, t : int, str or callable, optional
        The number of outer points and the inner effort: whole numbers, or functions or expressions of the
        budget ``c``. If neither is given, pilot stages choose them.
    bias_order : float or None, default 1
        The inner bias falls like ``t ** -bias_order``. None says that there is no bias.
    debias : bool or "auto", default "auto"
        Whether to remove that bias by Richardson extrapolation. By default it is, unless m or t is given.
    transform : str, callable or dict, optional
        A function of the inner outputs, applied inside the outer mean, such as ``"loss > 1"``.
    randomizations : int, optional
        The independent randomizations of the rule. 0 takes the plain Sobol or Halton sequence.
    weights : str, optional
        The column that weights the rows of a table of draws. A name such as ``log_weight`` stands for their
        logarithms.
    dimension : int, optional
        How many uniforms a point takes, if ``outer`` is a function.
    derived : dict, optional
        Smooth functions of the outer means, such as ``{"icer": "cost / qaly"}``.
    quantiles : dict, optional
        Levels of r(Z) itself, free of the inner noise, such as ``{"loss": [0.99]}``.
    shortfall : dict, optional
        Levels at which to estimate the expected shortfall: the mean of r(Z) above that quantile.

    References
    ----------
    Andradóttir and Glynn, Computing Bayesian Means Using Simulation.

    Examples
    --------
    >>> import distsim
    >>> from scipy import stats
    >>> def mean_demand(rng, t, rate):
    ...     return rng.poisson(rate, t).mean()
    >>> experiment = distsim.Nested(mean_demand, {"rate": stats.gamma(4)}, bias_order=None)
    >>> round(distsim.run(experiment, budget=1e5, seed=1).estimate.value, 1)
    4.0
    """

    inner: UserFunction
    outer: Any
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    rule: str = "auto"
    m: float | str | Callable[[float], float] | None = None
    t: float | str | Callable[[float], float] | None = None
    bias_order: float | None = 1
    debias: bool | str = "auto"
    transform: str | UserFunction | Mapping[str, str | UserFunction] | None = None
    randomizations: int | None = None
    weights: str | None = None
    dimension: int | None = None
    derived: Mapping[str, str | Callable[..., float]] | None = None
    quantiles: Mapping[str, Sequence[float]] | None = None
    shortfall: Mapping[str, Sequence[float]] | None = None

    def _check(self) -> None:
        """Check the options that need no model, and store them in a standard form."""
        checks.choice("rule", self.rule, ("auto", "iid", *design.RANDOMIZED_RULES, *design.QUADRATURE_RULES))
        for name in ("m", "t"):
            value = getattr(self, name)
            if isinstance(value, str):
                variables = Formula(value, name).names
                checks.require_known(variables, ["c"], f"variable in {name} (the budget is c):")
            elif value is not None and not callable(value):
                self._set(name, checks.count(name, value))
        if self.bias_order is not None and checks.positive("bias_order", self.bias_order) > _MAX_BIAS_ORDER:
            raise InputError(
                f"bias_order may be {_MAX_BIAS_ORDER} at most. For a bias that is negligible, give None."
            )
        if self.debias != "auto":
            checks.flag("debias, unless it is 'auto',", self.debias)
        if self.dimension is not None:
            self._set("dimension", checks.count("dimension", self.dimension))
        if self.randomizations is not None:
            self._check_randomizations()
        self._transforms()  # these two are parsed now only to reject a bad formula early
        means.parse_formulas(self.derived)
        self._set("quantiles", checks.quantile_levels("quantiles", self.quantiles))
        self._set("shortfall", checks.quantile_levels("shortfall", self.shortfall))
        conflict = self._option_fixing_design()
        if (self.quantiles or self.shortfall) and conflict:
            raise InputError(
                f"quantiles and shortfall choose their own points, and an effort for each, so they do not go "
                f"with {conflict}. Leave that out, and give the run a budget or a tolerance."
            )

    def _option_fixing_design(self) -> str | None:
        """Return an option that fixes what adaptive inner sampling must be free to choose, or None."""
        if self.rule in design.QUADRATURE_RULES:
            return f"rule={self.rule!r}"
        return next((name for name in ("m", "t", "randomizations") if getattr(self, name) is not None), None)

    def _check_randomizations(self) -> None:
        """Check that the number of randomizations gives an interval and suits the point rule."""
        count = checks.count("randomizations", self.randomizations, minimum=0)
        self._set("randomizations", count)
        if count == 1:
            raise InputError(
                "One randomisation gives no interval. Use 2 or more, or 0 for the plain sequence."
            )
        # A quadrature rule is never randomized, and a Latin hypercube always is.
        suitable = design.RANDOMIZED_RULES if count else ("sobol", "halton", *design.QUADRATURE_RULES)
        if self.rule not in ("auto", *suitable):
            raise InputError(f"randomizations={count} does not go with rule={self.rule!r}. Leave it out.")

    def _transforms(self) -> dict[str, Formula]:
        """Parse ``transform`` into formulas by name. A single one is called "value"."""
        if self.transform is None:
            return {}
        if isinstance(self.transform, Mapping):
            named = checks.mapping("transform", self.transform, '{"risk": "loss > 1"}')
            return {name: Formula(source, f"transform {name!r}") for name, source in named.items()}
        return {"value": Formula(self.transform, "transform")}

    def _procedure(self) -> StagedProcedure[design.NestedDesign, NestedResult]:
        """Read the model and the outer distribution, and return the run's sampler and estimator."""
        model = bind(self.inner, self._params, ("rng", "t"), self.outputs)
        model.signature.may_ignore_supplied = self.t == 1
        transforms = self._transforms()
        outer = self._read_outer(model.signature, transforms)
        self._check_outer(outer, model.signature)
        method = self._method(has_transform=bool(transforms))
        noiseless = {*outer.names, *model.signature.defaults, *self._params}
        steps = {name: step for name in transforms if (step := find_step(transforms[name], noiseless))}
        derived = means.parse_formulas(self.derived)
        requested = RequestedEstimates(transforms, steps, self.quantiles or {}, self.shortfall or {}, derived)
        tail_bias = None
        if requested.has_quantiles or (steps and self.debias and not self._option_fixing_design()):
            removed_order = self.bias_order if self.debias else None
            is_unbiased = self.bias_order is None
            tail_bias = design.BiasAssumptions(self._transformed_order(), removed_order, is_unbiased)
        argument = EffortArgument(self.inner, model.signature, "t")
        is_fixed = self.m is not None or self.t is not None
        effort_check = EffortCheck(argument, method.extrapolation_order, transforms, noiseless, is_fixed)
        estimator = NestedEstimator(method, outer, self.m, self.t, requested, tail_bias, effort_check)
        return NestedProcedure(NestedSampler(model, outer, requested, method), estimator)

    def _read_outer(self, signature: Signature, transforms: Mapping[str, Formula]) -> InputDistribution:
        """Read ``outer`` in any form. The inner run need not take an input that only a transform uses."""
        if hasattr(self.outer, "rvs") or hasattr(self.outer, "icdf"):
            raise InputError('outer must name its parameter: write outer={"z": distribution}.')
        in_transforms = [name for formula in transforms.values() for name in formula.names]
        outer: InputDistribution
        if inputs.has_distributions(self.outer):
            outer = _join_distributions(self.outer)
            for_model = (name for name in outer.names if name in signature.names or name not in in_transforms)
        elif callable(self.outer):
            outer = FunctionOfUniforms(self.outer, self.dimension, "outer")
            for_model = (name for name in outer.names if signature.takes_kwargs or name in signature.names)
        else:
            return inputs.read_draws(
                self.outer, signature, self._params, self.weights, in_transforms, "outer"
            )
        outer.model_input_names = tuple(for_model)
        return outer

    def _check_outer(self, outer: InputDistribution, signature: Signature) -> None:
        """Reject a distribution that does not suit the inner run or the other options."""
        inputs.check_not_in_params(outer.names, self._params, "outer")
        if not outer.model_input_names:
            raise InputError(
                f"{signature.label} takes none of outer's {checks.quoted_list(outer.names)}. Give it "
                "parameters of those names."
            )
        if self.weights is not None and not outer.rows:
            raise InputError("weights names a column, so it needs outer to be a table. Leave it out.")
        if self.dimension not in (None, outer.dimension) and not outer.rows:
            raise InputError(
                f"dimension is {self.dimension}, but outer has {outer.dimension} distribution(s). "
                "Leave it out."
            )
        signature.check(self._params, outer.model_input_names)
        if self.rule in design.QUADRATURE_RULES:
            quadrature.check(self.rule, outer)

    def _transformed_order(self) -> float:
        """Return the bias's order after a transform, which turns inner noise into a bias of order 1/t."""
        return min(self.bias_order or 1.0, 1.0)

    def _method(self, has_transform: bool) -> design.NestedMethod:
        """Resolve the defaults of ``rule``, ``bias_order`` and ``debias``."""
        order = self._transformed_order() if has_transform else self.bias_order
        chooses_split = self.m is None and self.t is None
        wants_debias = chooses_split if self.debias == "auto" else bool(self.debias)
        rule = "sobol" if self.rule == "auto" and self.randomizations is not None else self.rule
        return design.NestedMethod(
            rule, self.randomizations, order, debias=wants_debias and order is not None
        )


def _join_distributions(distributions: inputs.DistributionsByName) -> IndependentInputs:
    """Join the distributions. Multivariate ones get the first coordinates, which are stratified best."""
    names = inputs.input_names(distributions, "outer")
    if any(map(inputs.is_joint, distributions, distributions.values())):  # only their keys can repeat a name
        checks.names("outer", list(names))
    joint_first = sorted(distributions, key=lambda key: not inputs.is_joint(key, distributions[key]))
    blocks = [inputs.read_block(key, distributions[key], "outer") for key in joint_first]
    return IndependentInputs(blocks, names)
