"""Check a job before it is submitted, since an error that comes later costs a wait in Slurm's queue."""

from argparse import Namespace
from contextlib import chdir

from distsim import kinds
from distsim.cli import building, output, running
from distsim.errors import InputError
from distsim.inputs import text_files
from distsim.inputs.jobs import Job
from distsim.running.options import NO_STOPPING_RULE, RunOptions
from distsim.running.run import as_experiment
from distsim.store import reading, writing


def check_job(job: Job, args: Namespace) -> RunOptions:
    """Return the run's options, after every check that needs no call of the model."""
    (kind, keywords), *_ = [building.check_experiment_table(table) for table in job.experiments.values()]
    for file in job.named_files():
        text_files.require_file(job.folder / file)
    run_options = running.parsed_options(job, args)
    # Anything but plain replications may end by itself.
    is_plain = kind is kinds.find(kinds.DEFAULT) and keywords.keys() <= {"model", "params"}
    has_rule = run_options.rule.has_limit or run_options.rule.sequential or run_options.resume
    if is_plain and not (has_rule or job.select or job.study):
        raise InputError(NO_STOPPING_RULE)
    _check_model(job, args)
    store = writing.open_folder(run_options.out)
    if isinstance(run_options.resume, str):
        reading.find_stored_id(store, run_options.resume, [])
    return run_options


def _check_model(job: Job, args: Namespace) -> None:
    """Load the model and match it with its parameters. What only this machine may lack is a warning."""
    try:
        with chdir(job.folder), output.stdout_to_stderr(True):
            for experiment in building.build_experiments(job, running.parse_assignments(args.set)).values():
                if not job.comparison:  # otherwise the scenarios have some of its parameters
                    as_experiment(experiment)._procedure()
    except InputError as error:
        if not error._may_depend_on_machine:
            raise
        output.print_message(f"Warning: The job will fail if its nodes are like this machine. {error}")
