"""This module defines ``Derivative``, which checks its options and builds a sampler and an estimator."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.stages.runner import StagedProcedure
from distsim.experiments.derivative.estimator import DerivativeEstimator
from distsim.experiments.derivative.sampler import DifferenceSampler
from distsim.experiments.derivative.scheme import DifferenceScheme, WidthSchedule
from distsim.experiments.shared import arguments, vectors
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.inputs import checks
from distsim.results.run_presenter import RunPresenter


class DerivativePresenter(RunPresenter):
    """The presenter of a derivative, which counts differences and reports the first width."""

    unit = "differences"
    method_details = (("width", "First width"),)


@kinds.experiment("derivative", DerivativePresenter)
@dataclass(frozen=True)
class Derivative(Experiment):
    """The derivative, or the gradient, of a model's mean, by finite differences whose width shrinks.

    Parameters
    ----------
    model : callable
        ``model(rng, theta, **params)``, which returns one number.
    at : float or list of float
        The value of theta at which to differentiate.
    params : dict, optional
        The function's other arguments, by name.
    width : float or list of float, optional
        The first difference's width; later ones shrink at the best rate. By default a pilot chooses it.
    scheme : {"central", "forward"}, default "central"
        The kind of difference.
    common : bool, default True
        Whether both ends of a difference use the same random numbers.
    chains : int, default 1
        Independent copies of the sequence, and so the number of differences at each width.

    References
    ----------
    Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators.

    Examples
    --------
    >>> import distsim
    >>> experiment = distsim.Derivative(lambda rng, theta: rng.normal(theta) ** 2, at=1.5)
    >>> round(distsim.run(experiment, atol=0.03, seed=1)["derivative"].value, 1)
    3.0
    """

    model: UserFunction
    at: float | Sequence[float]
    _: KW_ONLY
    width: float | Sequence[float] | None = None
    scheme: str = "central"
    common: bool = True
    chains: int = 1

    def _check(self) -> None:
        """Reject a bad point, width or scheme."""
        size = len(vectors.read_vector("at", self.at))
        if self.width is not None:
            vectors.read_vector("width", self.width, size, positive=True)
        checks.choice("scheme", self.scheme, ("central", "forward"))
        checks.flag("common", self.common)

    def _procedure(self) -> StagedProcedure[WidthSchedule, WidthSchedule]:
        """Bind the model, and return the sampler and the estimator of its differences."""
        model = bind(self.model, self._params, ("rng", "theta"))
        model.signature.check(self._params)
        at = vectors.read_vector("at", self.at)
        scheme = DifferenceScheme(
            at=at,
            names=vectors.coordinate_names("derivative", self.at),
            bias_order=2 if self.scheme == "central" else 1,
            has_common_numbers=self.common,
            chains=self.chains,
            width=None if self.width is None else vectors.read_vector("width", self.width, len(at)),
        )
        notes = tuple(arguments.theta_warnings(model, at, "at"))
        return StagedProcedure(DifferenceSampler(model, scheme), DerivativeEstimator(scheme, notes))
