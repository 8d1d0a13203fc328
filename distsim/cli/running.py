"""The commands run, replay and analyze."""

import json
import os
from argparse import Namespace
from contextlib import chdir
from dataclasses import replace
from typing import Any

import distsim
from distsim import cli
from distsim.cli import arguments, building, output
from distsim.errors import InputError, ModelError, StoreError
from distsim.inputs import checks, code, jobs
from distsim.inputs.jobs import Job
from distsim.results import text
from distsim.running import describing, options
from distsim.running.run import run_with

SUBMITTED = "DISTSIM_SUBMITTED"  # holds the words of the submit command that started this run


def run_options(job: Job, args: Namespace) -> dict[str, Any]:
    """The job's [run] table, with the flags in the place of its keys."""
    for note in job.notes:
        output.tell(f"Warning: {note}")
    flags = {key: value for key in options.KEYS if (value := getattr(args, key, None)) is not None}
    if flags.get("resume") in (arguments.LATEST, "true"):
        flags["resume"] = True
    if "resources" in flags:
        asked = checks.mapping("resources", job.run.get("resources"), "{ cpus = 2 }")
        flags["resources"] = asked | dict(map(jobs.setting, flags["resources"]))
    checks.known(job.run, options.KEYS, "key in [run]:")
    return job.run | flags


def run(args: Namespace) -> int:
    job = _with_within(jobs.read(args.job), args.within)
    given = run_options(job, args)
    out = given.get("out", "results")
    if isinstance(out, str) and out and "://" not in out:
        base = job.folder if args.out is None and "out" in job.run else os.getcwd()
        out = os.path.abspath(os.path.join(base, os.path.expanduser(out)))
    if SUBMITTED in os.environ:
        given.pop("pip", None)  # the whole job has them already
    chosen = options.parse(given | {"out": out}, job.folder if args.job.endswith(".toml") else None)
    try:
        # A model opens its data by paths relative to the job, here as on a worker.
        with chdir(job.folder), output.prints_diverted(args.json):
            result = _execute(job, dict(map(jobs.setting, args.set)), replace(chosen, prints_unstored=False))
    except StoreError as error:
        if error._result:
            output.print_result(error._result, args.json)
        raise
    except ModelError as error:
        if error.index is not None and not job.study:
            error.args = (f"{error}\n\nTo run it alone: {_replay_command(args, error)}",)
        raise
    output.print_result(result, args.json)
    place = os.path.relpath(out) if out.startswith(os.getcwd() + os.sep) else out
    output.tell(f"Stored as {result.run_id} in {place}")
    if result.reason == "interrupted":
        words = arguments.without(_own_words(args), "--resume")
        output.tell(f"To go on: distsim {arguments.command_line([*words, '--resume', result.run_id])}")
        return cli.INTERRUPTED
    has_tolerance = result._stored("options").keys() & {"atol", "rtol"} or result.details.get("within_asked")
    return cli.SHORT if has_tolerance and result.reason != "precision" else 0


def _with_within(job: Job, within: float | None) -> Job:
    if within is None:
        return job
    if not job.select:
        raise InputError("--within is for a job with a [select] table. For an interval's width, give --atol.")
    return replace(job, select=job.select | {"within": within})


def _own_words(args: Namespace) -> list[str]:
    return list(json.loads(os.environ.get(SUBMITTED, "null")) or args.argv)


def _execute(job: Job, settings: dict[str, Any], chosen: options.Options) -> Any:
    made = building.experiments(job, settings)
    if job.study:
        from distsim.compare.study.study import study_with

        asked = dict(job.study)
        if isinstance(asked.get("loss"), str):
            asked["loss"] = code.function(asked["loss"], job.folder, "loss, unless it is a number,")
        return study_with(made, chosen, **asked)
    if not job.comparison:
        return run_with(made[""], chosen)
    from distsim.compare.selection.select import select_with
    from distsim.compare.sweep.sweep import sweep_with

    table, compare = ("select", select_with) if job.select else ("sweep", sweep_with)
    if swept := [name for name in settings if name in job.always_swept()]:
        raise InputError(f"{swept[0]!r} is swept, so --set cannot fix it. Change its values under [{table}].")
    return compare(made[""], chosen, **building.comparison(job, made[""]))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _replay_command(args: Namespace, error: ModelError) -> str:
    target = arguments.parse(_own_words(args)).job
    words = ["distsim", "replay", target, "--seed", str(error.seed), "--index", str(error.index)]
    scenario = [f"{name}={_toml(describing.describe(value))}" for name, value in error._scenario.items()]
    for assignment in (*args.set, *scenario):
        words += ["--set", assignment]
    for key, value in error._limits.items():
        words += [f"--{key.replace('_', '-')}", _flag_value(value)]
    return arguments.command_line(words)


def _flag_value(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={one}" for name, one in value.items())
    return ",".join(value) if isinstance(value, tuple) else str(value)


def replay(args: Namespace) -> int:
    job = jobs.read(args.job)
    if job.study:
        raise InputError("A study has no single replication. Put the experiment in a job of its own.")
    given = run_options(job, args)
    if "seed" not in given:
        raise InputError("replay needs the run's seed. Give --seed; `distsim show` prints it.")
    limits = {key: value for key, value in given.items() if key in (*options.RULE_KEYS, "timeout")}
    with chdir(job.folder), output.prints_diverted(args.json):
        experiment = building.experiments(job, dict(map(jobs.setting, args.set)))[""]
        outputs = distsim.replay(experiment, given["seed"], args.index, **limits)
    if args.json:
        output.print_json(outputs)
    else:
        print(
            text.aligned(text.TextTable("", ["name", "value"], [[k, repr(v)] for k, v in outputs.items()], 2))
        )
    return 0


def analyze(args: Namespace) -> int:
    keys = ("columns", "time", "chain", "method", "warmup", "regenerations", "p", "confidence", "out", "name")
    result = distsim.analyze(args.file, **{key: getattr(args, key) for key in keys})
    output.print_result(result, args.json)
    if args.out:
        output.tell(f"Stored as {result.run_id} in {args.out}")
    return 0
