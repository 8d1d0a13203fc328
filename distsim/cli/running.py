"""Carry out the subcommands ``run``, ``replay`` and ``analyze``, which compute estimates or outputs.

Each turns its job and flags into a call of the Python API, and prints the result. After an interruption or a
failure of the model, ``run`` also prints the command that resumes the run or repeats that replication.
"""

import json
import os
from argparse import Namespace
from contextlib import chdir
from dataclasses import replace
from functools import partial

import distsim
from distsim import cli
from distsim._types import Params
from distsim.cli import arguments, building, output
from distsim.errors import InputError, ModelError, StoreError
from distsim.inputs import checks, function_references, jobs
from distsim.inputs.jobs import Job, TomlTable
from distsim.results import BaseResult
from distsim.running import describing, options
from distsim.running.run import run_with_options

# On a cluster, this variable holds the words of the `submit` command that started the run, as JSON.
SUBMIT_ARGV_VARIABLE = "DISTSIM_SUBMITTED"


def merged_options(job: Job, args: Namespace) -> TomlTable:
    """Return the job's ``[run]`` table with the flags laid over it, and print any notes about its file."""
    for note in job.notes:
        output.print_message(f"Warning: {note}")
    flags = {key: getattr(args, key) for key in options.KEYS if getattr(args, key, None) is not None}
    if flags.get("resume") in (arguments.LATEST, "true"):
        flags["resume"] = True
    if "resources" in flags:
        from_job = checks.mapping("resources", job.run.get("resources"), "{ cpus = 2 }")
        flags["resources"] = from_job | parse_assignments(flags["resources"])
    checks.require_known(job.run, options.KEYS, "key in [run]:")
    return job.run | flags


def parse_assignments(assignments: list[str]) -> dict[str, object]:
    """Return the values of a repeated NAME=VALUE flag, by name."""
    return dict(map(jobs.parse_assignment, assignments))


def parsed_options(job: Job, args: Namespace) -> options.RunOptions:
    """Return the checked options of a job and its flags, with ``out`` as an absolute path or a URI."""
    if args.within is not None:
        if not job.select:
            raise InputError(
                "--within is for a job with a [select] table. For an interval's width, give --atol."
            )
        job.select["within"] = args.within
    keywords = merged_options(job, args)
    out = keywords.get("out", "results")
    if isinstance(out, str) and out and "://" not in out:
        # A path in the job file starts from the job's folder, and any other from the current one.
        base = job.folder if args.out is None and "out" in job.run else os.getcwd()
        out = os.path.abspath(os.path.join(base, os.path.expanduser(out)))
    if SUBMIT_ARGV_VARIABLE in os.environ and args.address == "auto":
        keywords.pop("pip", None)  # Ray has installed them already, at the request of `submit`
    job_file_folder = job.folder if args.job.endswith(".toml") else None
    run_options = options.parse(keywords | {"out": out}, job_file_folder)
    if args.name is None:  # a job file's name is shared by all that run it, as the tasks of an array do
        run_options = replace(run_options, explicit_keys=run_options.explicit_keys - {"name"})
    return replace(run_options, prints_unstored=False)


def shown_path(out: str) -> str:
    """Return a store's place for a message, which is from the current folder if it lies inside that."""
    return os.path.relpath(out) if out.startswith(os.getcwd() + os.sep) else out


def run(args: Namespace) -> int:
    """Run a job, print its result, and say where it was stored."""
    if args.requeues is None:
        job = jobs.read(args.job)
        return _run_and_print(job, args, parsed_options(job, args))
    from distsim.cli.slurm.requeueing import JobAttempt

    attempt = JobAttempt(args, partial(_resume_command, args))

    def run_in_attempt() -> int:
        job = jobs.read(args.job)
        run_options = parsed_options(job, args)
        job.parameter_notes += attempt.edit_warnings()
        return _run_and_print(job, args, attempt.begin(run_options, args.job))

    return attempt.carry_out(run_in_attempt)


def _run_and_print(job: Job, args: Namespace, run_options: options.RunOptions) -> int:
    """Run a job whose options are parsed, print its result, and return the exit code."""
    try:
        # A model opens its data by paths relative to the job, here as on a worker.
        with chdir(job.folder), output.stdout_to_stderr(args.json):
            result = _run_job(job, parse_assignments(args.set), run_options)
    except StoreError as error:
        if error._result:  # the run itself finished, so its result is not lost
            output.print_result(error._result, args.json)
        raise
    except ModelError as error:
        if error.index is not None and not job.study:
            error.args = (f"{error}\n\nTo run it alone: {_replay_command(args, error)}",)
        raise

    output.print_result(result, args.json)
    output.print_message(f"Stored as {result.run_id} in {shown_path(run_options.out)}")
    if result.reason == "interrupted":
        if not run_options.continuation:  # a batch job may go on by itself
            output.print_message(f"To go on: {_resume_command(args, result.run_id)}")
        return cli.EXIT_INTERRUPTED
    has_tolerance = result._stored("options").keys() & {"atol", "rtol"} or result.details.get("within_asked")
    return cli.EXIT_SHORT_OF_TOLERANCE if has_tolerance and result.reason != "precision" else 0


def _run_job(job: Job, overrides: Params, run_options: options.RunOptions) -> BaseResult:
    """Run the job as a study, a single run, a selection or a sweep. ``overrides`` come from ``--set``."""
    experiments = building.build_experiments(job, overrides)
    run_options = replace(run_options, notes=tuple(job.parameter_notes))
    if job.study:
        from distsim.compare.study.study import study_with_options

        keywords = dict(job.study)
        if isinstance(keywords.get("loss"), str):
            key = "loss, unless it is a number,"
            keywords["loss"] = function_references.load_function(keywords["loss"], job.folder, key)
        return study_with_options(experiments, run_options, **keywords)
    experiment = experiments[""]
    if not job.comparison:
        return run_with_options(experiment, run_options)
    from distsim.compare.selection.select import select_with_options
    from distsim.compare.sweep.sweep import sweep_with_options

    if swept := [name for name in overrides if name in job.always_swept()]:
        table = "select" if job.select else "sweep"
        raise InputError(f"{swept[0]!r} is swept, so --set cannot fix it. Change its values under [{table}].")
    compare = select_with_options if job.select else sweep_with_options
    keywords = building.comparison_keywords(job, experiment)
    return compare(experiment, replace(run_options, notes=tuple(job.parameter_notes)), **keywords)


def _typed_words(args: Namespace) -> list[str]:
    """Return the command line that the user typed, which is that of ``submit`` if it started this run."""
    submit_argv = json.loads(os.environ.get(SUBMIT_ARGV_VARIABLE, "null"))
    return list(submit_argv or args.argv)


def _resume_command(args: Namespace, run_id: str) -> str:
    """Return the command line that continues this run."""
    words = ["distsim", *arguments.without_flags(_typed_words(args), "--resume"), "--resume", run_id]
    return arguments.command_line(words)


def _replay_command(args: Namespace, error: ModelError) -> str:
    """Return the command line that repeats the failed replication alone."""
    target = arguments.parse(_typed_words(args)).job
    words = ["distsim", "replay", target, "--seed", str(error.seed), "--index", str(error.index)]
    scenario = [f"{name}={_as_toml(describing.describe(value))}" for name, value in error._scenario.items()]
    for assignment in (*args.set, *scenario):
        words += ["--set", assignment]
    for key, value in error._limits.items():
        words += [f"--{key.replace('_', '-')}", _as_flag_value(value)]
    return arguments.command_line(words)


def _as_toml(value: object) -> str:
    """Write plain data as an inline TOML value, which ``--set`` reads back."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_as_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _as_flag_value(value: object) -> str:
    """Write an option of the stopping rule as its flag takes it: a number, names, or NAME=VALUE pairs."""
    if isinstance(value, dict):
        return ",".join(f"{name}={item}" for name, item in value.items())
    return ",".join(value) if isinstance(value, tuple) else str(value)


def replay(args: Namespace) -> int:
    """Run one replication of a job alone, and print its outputs."""
    job = jobs.read(args.job)
    if job.study:
        raise InputError("A study has no single replication. Put the experiment in a job of its own.")
    keywords = merged_options(job, args)
    if "seed" not in keywords:
        raise InputError("replay needs the run's seed. Give --seed; `distsim show` prints it.")
    replay_keys = (*options.RULE_KEYS, "timeout", "workdir", "resources")
    limits = {key: value for key, value in keywords.items() if key in replay_keys}
    with chdir(job.folder), output.stdout_to_stderr(args.json):
        experiment = building.build_experiments(job, parse_assignments(args.set))[""]
        for note in job.parameter_notes:
            output.print_message(f"Warning: {note}")
        outputs = distsim.replay(experiment, keywords["seed"], args.index, **limits)
    if args.json:
        output.print_json(outputs)
    else:
        rows = [[name, repr(value)] for name, value in outputs.items()]
        output.print_table(["name", "value"], rows, text_columns=2)
    return 0


def analyze(args: Namespace) -> int:
    """Estimate the long-run means of the series in a file, and print them."""
    keys = ("columns", "time", "chain", "method", "warmup", "regenerations", "p", "confidence", "out", "name")
    source = args.file[0] if len(args.file) == 1 else args.file
    result = distsim.analyze(source, **{key: getattr(args, key) for key in keys})
    output.print_result(result, args.json)
    if args.out:
        output.print_message(f"Stored as {result.run_id} in {args.out}")
    return 0
