"""Define and parse the subcommands of ``distsim`` and their flags.

Flags are only converted to numbers and lists here. Their values are checked later, by the code that checks
the same options from Python or from a job file. Nothing slow is imported, so that ``--help`` answers at once.
"""

import argparse
import re
import shlex
import sys
from argparse import ArgumentParser, BooleanOptionalAction, _ActionsContainer
from itertools import pairwise

from distsim._version import __version__

LATEST = "latest"  # the value of --resume when it names no run
REQUEUES = 10  # by default; a judgement between a job that gives up early and one that spends without end
_EXIT_CODES = """\
exit codes:
  0 done   1 the model or the cluster failed   2 bad input
  3 ended short of the tolerance   130 interrupted"""


# The types of the flags' values


def _number(text: str) -> float:
    """Parse an integer exactly, and any other number as a float."""
    try:
        return int(text) if re.fullmatch(r"[+-]?[\d_]+", text) else float(text)
    except ValueError:
        message = f"{text!r} is not a number."
        if re.fullmatch(r"\d+\.?\d*%", text):
            message += f" For {text}, write {float(text[:-1]) / 100:g}."
        raise argparse.ArgumentTypeError(message) from None


def _warmup(text: str) -> float | str:
    """Parse a number, or the word "auto"."""
    return text if text == "auto" else _number(text)


def _names(text: str) -> list[str]:
    """Split names at commas. A comma inside brackets, as in x[2,0], is part of a name."""
    return [name.strip() for name in re.split(r",(?![^\[\]]*\])", text)]


def _tolerance(text: str) -> float | dict[str, float]:
    """Parse one tolerance for all the estimates, or tolerances by name, as in cost=10,share=0.01."""
    if "=" not in text:
        return _number(text)
    pairs = [pair.rpartition("=") for pair in _names(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be one number, or pairs such as cost=10,share=0.01.")
    return {name.strip(): _number(value) for name, _, value in pairs}


# The flags


def _add_names(group: _ActionsContainer, *flags: str, help: str) -> None:
    """Add a flag that takes names with commas between them, and may be repeated."""
    group.add_argument(*flags, type=_names, action="extend", metavar="A,B", help=help)


def _add_stopping_flags(parser: ArgumentParser) -> _ActionsContainer:
    """Add the flags of the stopping rule, and return their group."""
    group = parser.add_argument_group("when to stop")
    for flag, description in (
        ("--n", "limit on replications, outer points, calls or steps"),
        ("--budget", "limit on the cost"),
        ("--seconds", "limit on the time"),
        ("--atol", "half-width wanted, for all or by name: cost=10,share=0.01"),
        ("--rtol", "half-width wanted, relative: 0.01 is 1%%"),
        ("--confidence", "level of the intervals (default 0.95)"),
        ("--min-n", "count before which no tolerance ends the run"),
    ):
        parse_value = _tolerance if flag.endswith("tol") else _number
        group.add_argument(flag, type=parse_value, metavar="X", help=description)
    _add_names(group, "--targets", help="estimates that must reach the tolerance")
    joint_help = "judge them by their confidence ellipsoid"
    group.add_argument("--joint", action=BooleanOptionalAction, help=joint_help)
    return group


def _add_job_flags(parser: ArgumentParser) -> None:
    """Add the job, and the flags that say how its model is called."""
    add = parser.add_argument
    add("job", metavar="JOB", help="a job file, or FILE.py:FUNCTION")
    set_help = "set a parameter of the model; may be repeated"
    add("--set", action="append", default=[], metavar="NAME=VALUE", help=set_help)
    add("--seed", type=_number, metavar="S", help="the same seed gives the same bits anywhere")
    add("--timeout", type=_number, metavar="T", help="seconds allowed for one call of the model")
    add("--workdir", metavar="HOW", help="shared (default), or a private folder for each call")


def _add_run_flags(parser: ArgumentParser, address_help: str, out_help: str, is_submit: bool) -> None:
    """Add the flags of ``run``, or of ``submit``, which has all the same ones."""
    _add_job_flags(parser)
    add = parser.add_argument
    add("--on-error", metavar="HOW", help="raise (default), or skip failed replications")
    add("--on-interrupt", metavar="HOW", help="return (default) or raise; both store, and exit with 130")

    add = _add_stopping_flags(parser).add_argument
    add("--within", type=_number, metavar="X", help="for [select]: by how much the choice may fall short")

    add = parser.add_argument_group("where to run").add_argument
    add("--address", help=address_help)
    requeues_help = "how often a Slurm job may be requeued to go on"
    if is_submit:
        requeues_help += f" (default {REQUEUES})"
        add("--slurm", metavar="OPTIONS", help='submit to Slurm, with these options: "-N 4 -t 2:00:00"')
    add("--requeues", type=_number, metavar="K", help=requeues_help)
    add("--workers", type=_number, metavar="K", help="tasks at once (default: every core)")
    resources_help = "cpus, gpus or memory for each task: memory=4GB"
    add("--resources", action="append", metavar="NAME=X", help=resources_help)
    add("--pip", action="append", metavar="PACKAGE", help="a package for Ray's workers; may be repeated")

    add = parser.add_argument_group("what to store and show").add_argument
    add("--out", help=out_help)
    add("--name", help="the run's name in the store")
    add("--keep", action=BooleanOptionalAction, help="store each observation too")
    resume_help = "continue or extend a run (default: the latest of this name)"
    add("--resume", nargs="?", const=LATEST, metavar="ID", help=resume_help)
    add("--progress", action=BooleanOptionalAction, help="show progress (default: a bar, or lines in a log)")


def _add_analyze_flags(parser: ArgumentParser) -> None:
    """Add the file and the flags of ``analyze``."""
    methods = "batch_means, overlapping, spectral, autoregressive, standardized, regenerative, s1 to s5"
    add = parser.add_argument
    file_help = "delimited text, Parquet or .npy; one row an observation, and one file a chain"
    add("file", metavar="FILE", nargs="+", help=file_help)
    _add_names(parser, "--columns", "--column", help="the series (default: every column of numbers)")
    add("--time", metavar="COLUMN", help="weight by time: each value holds until the next")
    add("--method", default="auto", help=f"auto (default), {methods}")
    add("--warmup", type=_warmup, default="auto", help="rows, or time, to drop first (default: auto)")
    add("--chain", metavar="COLUMN", help="tells stacked chains or replications apart")
    add("--regenerations", metavar="COLUMN", help="true where a cycle starts")
    add("--p", type=_number, help="the window's exponent, for s1 to s5")
    add("--confidence", type=_number, default=0.95, metavar="X", help="level of the intervals (default 0.95)")
    add("--out", help="also store the result in this folder or URI")
    add("--name", help="the run's name in the store")


# The subcommands


def _help_formatter(prog: str) -> argparse.HelpFormatter:
    """Return a formatter that keeps the help within 80 columns, and keeps the lines of the exit codes."""
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=26, width=79)


def _build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser(
        prog="distsim",
        usage="distsim COMMAND [options]",
        description="Run a stochastic simulation in parallel, to the precision that you ask for.\n"
        "Start with `distsim init`.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
        formatter_class=_help_formatter,
    )
    parser.add_argument("--version", action="version", version=f"distsim {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND", prog="distsim")

    def add_command(name: str, module: str, operands: str, summary: str, json: bool = True) -> ArgumentParser:
        """Add the subcommand that the function ``name`` in ``distsim.cli.<module>`` carries out."""
        command = commands.add_parser(
            name,
            usage=f"distsim {name} {operands} [options]",
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
            formatter_class=_help_formatter,
        )
        command.set_defaults(module=module, parser=command)
        if json:
            command.add_argument("--json", action="store_true", help="print the answer as JSON")
        return command

    init = add_command("init", "starting", "[FOLDER]", "write a starter model and job", json=False)
    init.add_argument("folder", metavar="FOLDER", nargs="?", default=".", help="default: this one")
    command_help = "for an outside program, in place of a Python model"
    init.add_argument("--command", action="store_true", dest="for_command", help=command_help)

    out_help = "a folder or a URI (default: results)"
    run = add_command("run", "running", "JOB", "run a job, print its estimates and store them")
    _add_run_flags(
        run, "slurm for a whole allocation; local, auto or HOST:PORT for that Ray", out_help, is_submit=False
    )
    run.epilog = f"A flag takes the place of the same key in the job file.\n\n{_EXIT_CODES}"

    replay = add_command("replay", "running", "JOB --seed S --index I", "run one replication alone")
    _add_job_flags(replay)
    replay.add_argument("--index", type=_number, required=True, metavar="I", help="the replication, from 0")
    _add_stopping_flags(replay)
    replay.epilog = "A run that planned its own stages needs the limits that it ran under."

    analyze = add_command("analyze", "running", "FILE", "estimate long-run means from a saved series")
    _add_analyze_flags(analyze)

    ls = add_command("ls", "browsing", "[OUT]", "list stored runs")
    show = add_command("show", "browsing", "[OUT]", "print a stored run")
    report = add_command("report", "browsing", "[OUT]", "write a stored run as one HTML page", json=False)
    for command in (ls, show, report):
        command.add_argument("out", metavar="OUT", nargs="?", default="results", help=out_help)
    for command in (show, report):
        command.add_argument("--run", metavar="ID", help="a run's id or name (default: the latest)")
    report.add_argument("--output", default="report.html", metavar="FILE", help="default: report.html")
    _add_names(report, "--names", help="estimates to draw (default: the targets)")

    dashboard_help = "slurm, or Ray's dashboard (default: http://127.0.0.1:8265)"
    submit = add_command("submit", "submitting", "JOB", "start a job on a cluster, and leave it running")
    submit_out_help = "a folder or a URI (default: results, or on Ray ~/distsim/results on the head)"
    _add_run_flags(submit, dashboard_help, submit_out_help, is_submit=True)

    status = add_command("status", "submitting", "[ID]", "say how submitted jobs are doing")
    logs = add_command("logs", "submitting", "[ID]", "print a submitted job's output", json=False)
    stop = add_command(
        "stop", "submitting", "[ID]", "stop a submitted job, keeping its work so far", json=False
    )
    for command, default in ((status, "all of them"), (logs, "the latest"), (stop, "the only one running")):
        command.add_argument("id", metavar="ID", nargs="?", help=f"as submit printed it (default: {default})")
        command.add_argument("--address", help=dashboard_help)
    logs.add_argument("--follow", action="store_true", help="go on until the job ends")
    return parser


def parse(argv: list[str]) -> argparse.Namespace:
    """Parse the command line, or exit with help or with an error. The result keeps its words as ``argv``."""
    argv = list(argv)
    if "--slurm" in argv[:-1]:  # argparse would take a value such as -N4 for a flag
        at = argv.index("--slurm")
        argv[at : at + 2] = [f"--slurm={argv[at + 1]}"]
    for k, (word, following) in enumerate(pairwise(argv)):
        if word == "--resume" and re.search(r"\.toml$|:", following):
            argv[k] = f"--resume={LATEST}"  # in `run --resume job.toml`, the job is not a run's id
    parser = _build_parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        _reject_unknown_word(getattr(args, "parser", parser), unknown[0], bool(getattr(args, "slurm", None)))
    if args.command is None:
        parser.print_help()
        parser.exit()
    args.argv = argv
    return args


def _reject_unknown_word(parser: ArgumentParser, word: str, has_slurm: bool) -> None:
    """Exit with an error that suggests the nearest flag, or else what the user most likely meant to do."""
    from distsim.inputs import checks

    suggestion = checks.did_you_mean(word.partition("=")[0], parser._option_string_actions)
    is_flag = word.startswith("-")
    advice = "Set a model's parameter by --set NAME=VALUE." if is_flag else "Join names with commas."
    if has_slurm:
        advice = 'Put all the options for sbatch in one pair of quotes, as in --slurm "-N 4 -t 2:00:00".'
    parser.error(f"{word!r} is not understood. {suggestion or advice}".strip())


# Command lines that are passed on, or printed for the user to run


def without_flags(argv: list[str], *flags: str) -> list[str]:
    """Return the words of a command line, less these flags and their values."""
    kept = []
    for previous, word in pairwise(["", *argv]):
        is_flag = word.partition("=")[0] in flags
        is_its_value = previous in flags and not word.startswith("--")
        if not (is_flag or is_its_value):
            kept.append(word)
    return kept


def command_line(words: list[str]) -> str:
    """Join the words with the quoting that the user's shell needs to read them back."""
    import subprocess

    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
