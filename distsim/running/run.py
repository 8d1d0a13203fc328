"""This module has the public functions ``run``, for one experiment, and ``replay``, for one replication."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Never

from distsim._types import UserFunction
from distsim.engine.rule import Tolerance
from distsim.engine.runner import AnyRunner, Procedure, RunContext
from distsim.errors import InputError, ModelError, tell
from distsim.experiments.replications.experiment import Replications
from distsim.experiments.shared.base import Experiment
from distsim.inputs import checks
from distsim.models.parameter_text import switch_warnings
from distsim.models.programs import workspace
from distsim.models.programs.program import Program
from distsim.results import Result
from distsim.running import session
from distsim.running.metadata import MODEL_PHRASE, experiment_metadata
from distsim.running.options import NO_STOPPING_RULE, RunOptions, parse, parse_call
from distsim.running.plan import ExecutionPlan, PlanMember
from distsim.running.shared_state import run_state
from distsim.snapshot import jit


def run(
    experiment: Experiment | UserFunction,
    *,
    n: float | None = None,
    budget: float | None = None,
    seconds: float | None = None,
    atol: Tolerance = None,
    rtol: Tolerance = None,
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
    on_error: Literal["raise", "skip"] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    resources: Mapping[str, float | str] | None = None,
    pip: Sequence[str] | None = None,
    on_interrupt: Literal["return", "raise"] = "return",
    workdir: Literal["shared", "private"] | None = None,
    **unknown: Never,
) -> Result:
    """Run an experiment until a limit is reached or a tolerance is met.

    At least one limit or tolerance is needed, unless the experiment ends by itself. Counts may be written
    ``1e6``.

    Parameters
    ----------
    experiment : experiment or callable
        What to estimate. A bare function ``model(rng)`` means ``Replications(model)``.
    n, budget, seconds : float, optional
        Limits on the count, the cost and the time. The first one that is reached ends the run.
    atol, rtol : float or dict, optional
        The half-width that is wanted, absolute or relative. If both are given, either suffices. A dict has a
        tolerance for each name, and those names are then the default targets.
    confidence : float, default 0.95
        The confidence level of the intervals.
    targets : str or list of str, optional
        The estimates that must all meet the tolerance. A curve's name means all its entries.
    joint : bool, default False
        Whether the targets' confidence ellipsoid must meet the tolerance, in place of each interval.
    min_n : int, optional
        The count before which no tolerance ends the run. For replications it is 100 by default.
    seed : int, optional
        The same seed gives the same bits on any executor. By default one is drawn, and recorded.
    workers : int, optional
        How many tasks run at once; by default, one for each core. ``workers=1`` stays in this thread.
    address : str, optional
        A Ray cluster to use: ``"local"``, ``"auto"`` or ``"HOST:PORT"``. Inside a Slurm allocation,
        ``"slurm"`` starts one on all its nodes, and stops it afterwards.
    out : path or URI, optional
        The folder in which to store the run as Parquet.
    name : str, optional
        What to call the run; by default, the name of the model.
    keep : bool, default False
        Whether to keep each observation, for ``Result.observations``.
    resume : str or True, optional
        The id of a stored run to continue, or True for the latest run of this ``name``. With no name, True
        means the latest run of this experiment.
    on_error : {"raise", "skip"}, optional
        What a failed call of the model does. Skipped calls are counted, and the result warns of them. The
        default is "raise", or on a resume what the stored run had.
    timeout : float, optional
        The seconds allowed for one call of the model.
    progress : bool, optional
        Whether to show the progress. By default a terminal or a notebook gets a bar, and a log gets a line
        now and then once the run has lasted ten seconds.
    resources : dict, optional
        What each call needs, such as ``{"cpus": 2, "memory": "4GB"}``. No more run at once than fit.
    pip : list of str, optional
        Packages to install on Ray's workers.
    on_interrupt : {"return", "raise"}, default "return"
        After Ctrl-C, return the estimates so far; or store them and raise KeyboardInterrupt, so that a loop
        over runs ends.
    workdir : {"shared", "private"}, optional
        With "private", each call of a Python model runs in a folder of its own, which holds the files that
        the model names. A ``Command`` always does. The default is "shared", or on a resume what the stored
        run had.

    Returns
    -------
    Result
        The estimates with their intervals, and any warnings.

    Raises
    ------
    InputError
        If an option or the model cannot be used.
    ModelError
        If the model fails, and failures are not skipped.

    Examples
    --------
    >>> import distsim
    >>> result = distsim.run(lambda rng: rng.exponential(2.0), rtol=0.05, seed=1)
    >>> result.reason
    'precision'
    >>> result.estimate.low < 2.0 < result.estimate.high
    True
    """
    options = parse_call(run, locals())
    try:
        result = run_with_options(experiment, options)
    except ModelError as error:
        if error.index is not None:
            limits = "".join(f", {key}={value!r}" for key, value in error._limits.items())
            call = f"distsim.replay(experiment, {error.seed}, {error.index}{limits})"
            error.args = (f"{error}\n\nTo run it alone: {call}",)
        raise
    session.report_interruption(result, options)
    return result


def as_experiment(experiment: Any) -> Experiment:
    """Return the user's experiment, ready to run, with a bare function wrapped in ``Replications``."""
    if not isinstance(experiment, Experiment):
        experiment = Replications(checks.function("The experiment", experiment))
    prepared: Experiment = experiment._prepared()
    return prepared


def checked_runner(procedure: Procedure, context: RunContext) -> AnyRunner:
    """Return a runner of this sampler and estimator, or raise InputError if nothing would ever stop it."""
    runner = procedure.runner(context)
    rule = context.rule
    if not (rule.has_limit or rule.sequential or runner.estimator.intrinsic_limit.ends_by_itself):
        raise InputError(NO_STOPPING_RULE)
    return runner


def run_with_options(experiment: object, options: RunOptions) -> Result:
    """Run an experiment whose options are already parsed. The command line enters here."""
    experiment = as_experiment(experiment)
    procedure = experiment._procedure()
    metadata = experiment_metadata(experiment, procedure.sampler)
    if notes := switch_warnings(experiment._function, experiment._params):
        options = replace(options, notes=(*options.notes, *notes))

    def make_plan(context: RunContext) -> ExecutionPlan:
        return ExecutionPlan([PlanMember(metadata, checked_runner(procedure, context))])

    result: Result = session.execute(options, metadata, make_plan)
    return result


def replay(experiment: Experiment | UserFunction, seed: int, index: int, **limits: object) -> dict[str, Any]:
    """Make one replication of a run again, alone and in this thread, as for a debugger.

    If the call has a private folder, as that of a ``Command`` has, it is kept and its path is printed.

    Parameters
    ----------
    experiment : experiment or callable
        What was given to ``run``.
    seed : int
        The run's seed.
    index : int
        The replication, from 0. A ``ModelError`` gives both the seed and the index.
    **limits
        Options of ``run``. A run that planned its own stages needs the limits that it ran under, such as
        ``budget``. A run on Sobol points needs its ``targets``, if it named any.

    Returns
    -------
    dict
        The outputs by name.

    Examples
    --------
    >>> import distsim
    >>> def model(rng):
    ...     return rng.normal()
    >>> kept = distsim.run(model, n=10, seed=1, keep=True).observations()
    >>> distsim.replay(model, seed=1, index=7)["value"] == kept["value"][7].as_py()
    True
    """
    experiment = as_experiment(experiment)
    options = parse(limits)
    context = RunContext(options.rule, checks.count("seed", seed, minimum=0), options.guard)
    procedure = experiment._procedure()
    identity = {MODEL_PHRASE: experiment._function, "the model": procedure.sampler}
    has_program = isinstance(experiment._function, Program)
    # No scenario is entered, so the model's settings stay as the call leaves them, to be inspected.
    with (
        run_state(identity) as state,
        jit.up_to_date(state.snapshot, state.reach, timed=options.guard.timeout is not None),
        workspace.for_whole_run(state.workspace_settings(options, has_program, is_replay=True)) as space,
    ):
        outputs = procedure.runner(context).replay(checks.count("index", index, minimum=0))
    for folder in space.replayed_folders if space else ():
        tell(f"The call's folder is kept: {folder}")
    return outputs
