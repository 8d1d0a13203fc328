"""``run`` and ``replay``."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from distsim.engine.runner import AnyRunner, Context, Procedure
from distsim.errors import InputError, ModelError
from distsim.experiments.replications.experiment import Replications
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks
from distsim.results import Result
from distsim.running import about, options, session
from distsim.running.options import Options
from distsim.running.plan import Single
from distsim.snapshot import jit
from distsim.snapshot.graph import Snapshot


def run(
    experiment: Experiment | Callable[..., Any],
    *,
    n: float | None = None,
    budget: float | None = None,
    seconds: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    rtol: float | Mapping[str, float] | None = None,
    confidence: float = 0.95,
    targets: str | Sequence[str] | None = None,
    joint: bool = False,
    min_n: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    out: str | os.PathLike[str] | None = None,
    name: str | None = None,
    keep: bool = False,
    resume: str | bool | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
    progress: bool | None = None,
    resources: Mapping[str, Any] | None = None,
    pip: Sequence[str] | None = None,
    on_interrupt: str = "return",
    **unknown: Any,
) -> Result:
    """Run an experiment until a limit is reached or a tolerance is met. A bare function is replicated.

    n, budget, seconds: limits on the count, the cost and the time; the first one reached ends the run.
    atol, rtol: the half-width wanted, absolute or relative; with both, either suffices. Each may be a
        dict with a tolerance for each name, and the names are then the default targets.
    targets: the estimates that must all reach it; a curve's name means all its entries.
        With ``joint``, their confidence ellipsoid must.
    min_n: the count before which no tolerance ends the run.
    seed: the same seed gives the same bits on any executor. None draws one and records it.
    workers, address: how many tasks run at once, and where. ``workers=1`` stays in this thread.
    out, name, keep, resume: where to store the run, what to call it, whether to keep each observation,
        and which stored run to continue (an id, or True for the latest of this experiment).
    on_error, timeout: ``"raise"`` or ``"skip"``, and the seconds allowed for one call of the model.
    resources, pip: what each Ray task needs, such as ``{"memory": "4GB"}`` and ``["simpy"]``.
    on_interrupt: after Ctrl-C, ``"return"`` the estimates so far, or store them and ``"raise"``
        KeyboardInterrupt, so that a loop over runs ends.

    >>> result = run(lambda rng: rng.exponential(2.0), rtol=0.05, seed=1)
    >>> result.estimate.low < 2.0 < result.estimate.high
    True
    """
    given = {key: value for key, value in locals().items() if key in options.KEYS}
    defaults = run.__kwdefaults__ or {}  # a resumed run takes these from the store
    chosen = options.parse({k: v for k, v in given.items() if v is not defaults[k]} | unknown)
    try:
        return session.announced(run_with(experiment, chosen), chosen)
    except ModelError as error:
        if error.index is not None:
            limits = "".join(f", {key}={value!r}" for key, value in error._limits.items())
            call = f"distsim.replay(experiment, {error.seed}, {error.index}{limits})"
            error.args = (f"{error}\n\nTo run it alone: {call}",)
        raise


def as_experiment(given: Any) -> Experiment:
    if isinstance(given, Experiment):
        return given
    checks.function("The experiment", given)
    return Replications(given)


def checked_runner(procedure: Procedure, context: Context) -> AnyRunner:
    runner = procedure.runner(context)
    if not (context.rule.limited or context.rule.sequential or runner.estimator.own_limit.ends_by_itself):
        raise InputError(
            "Nothing says when to stop. Give a limit (n, budget or seconds) or a tolerance (atol or rtol)."
        )
    return runner


def run_with(given: Any, chosen: Options) -> Result:
    experiment = as_experiment(given)
    procedure = experiment._procedure()
    what = about.about(experiment, procedure.sampler)
    result: Result = session.execute(
        chosen, what, lambda context: Single(what, checked_runner(procedure, context))
    )
    return result


def replay(
    experiment: Experiment | Callable[..., Any], seed: int, index: int, **limits: Any
) -> dict[str, Any]:
    """Run one replication alone, in this thread, and return its outputs by name.

    A run that planned its own stages also needs the ``limits`` that it ran under, such as ``budget``.
    One on Sobol points needs its ``targets``, if it named any.
    """
    experiment = as_experiment(experiment)
    chosen = options.parse(limits)
    context = Context(chosen.rule, checks.count("seed", seed, least=0), chosen.guard)
    procedure, snapshot = experiment._procedure(), Snapshot()
    reach = snapshot.reach([snapshot.root(procedure.sampler)])
    with jit.up_to_date(snapshot, reach, timed=chosen.guard.timeout is not None):
        return procedure.runner(context).replay(checks.count("index", index, least=0))
