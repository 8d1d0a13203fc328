"""The commands and their flags."""

import argparse
import re
import shlex
import sys
from typing import Any

from distsim._version import __version__

LATEST = "latest"
_EXIT_CODES = """\
exit codes:
  0 done   1 the model or the cluster failed   2 bad input
  3 ended short of the tolerance   130 interrupted"""
_SWITCH = argparse.BooleanOptionalAction


def _number(text: str) -> float:
    try:
        return int(text) if re.fullmatch(r"[+-]?[\d_]+", text) else float(text)
    except ValueError:
        guess = f" For {text}, write {float(text[:-1]) / 100:g}." if re.fullmatch(r"\d+\.?\d*%", text) else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a number.{guess}") from None


def _warmup(text: str) -> float | str:
    return text if text == "auto" else _number(text)


def _names(text: str) -> list[str]:
    """A comma inside brackets, as in x[2,0], is part of the name."""
    return [name.strip() for name in re.split(r",(?![^\[\]]*\])", text)]


def _tolerance(text: str) -> float | dict[str, float]:
    if "=" not in text:
        return _number(text)
    pairs = [one.rpartition("=") for one in _names(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be one number, or pairs such as cost=10,share=0.01.")
    return {name.strip(): _number(value) for name, _, value in pairs}


def _stopping(parser: Any) -> Any:
    group = parser.add_argument_group("when to stop")
    for flag, what in (
        ("--n", "limit on replications, outer points, calls or steps"),
        ("--budget", "limit on the cost"),
        ("--seconds", "limit on the time"),
        ("--atol", "half-width wanted, for all or by name: cost=10,share=0.01"),
        ("--rtol", "half-width wanted, relative: 0.01 is 1%%"),
        ("--confidence", "level of the intervals (default 0.95)"),
        ("--min-n", "count before which no tolerance ends the run"),
    ):
        group.add_argument(flag, type=_tolerance if flag.endswith("tol") else _number, metavar="X", help=what)
    group.add_argument(
        "--targets",
        type=_names,
        action="extend",
        metavar="A,B",
        help="estimates that must reach the tolerance",
    )
    group.add_argument("--joint", action=_SWITCH, help="judge them by their confidence ellipsoid")
    return group


def _job(parser: Any) -> None:
    parser.add_argument("job", metavar="JOB", help="a job file, or FILE.py:FUNCTION")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter of the model; may be repeated",
    )
    parser.add_argument(
        "--seed", type=_number, metavar="S", help="the same seed gives the same bits anywhere"
    )
    parser.add_argument(
        "--timeout", type=_number, metavar="T", help="seconds allowed for one call of the model"
    )


def _run(parser: Any, address: str, out: str) -> None:
    _job(parser)
    parser.add_argument("--on-error", metavar="HOW", help="raise (default), or skip failed replications")
    parser.add_argument(
        "--on-interrupt", metavar="HOW", help="return (default) or raise; both store, and exit with 130"
    )
    _stopping(parser).add_argument(
        "--within", type=_number, metavar="X", help="for [select]: by how much the choice may fall short"
    )
    where = parser.add_argument_group("where to run")
    where.add_argument("--address", help=address)
    where.add_argument("--workers", type=_number, metavar="K", help="tasks at once (default: every core)")
    where.add_argument(
        "--resources",
        action="append",
        metavar="NAME=X",
        help="cpus, gpus or memory for each task: memory=4GB",
    )
    where.add_argument(
        "--pip", action="append", metavar="PACKAGE", help="a package for Ray's workers; may be repeated"
    )
    store = parser.add_argument_group("what to store and show")
    store.add_argument("--out", help=out)
    store.add_argument("--name", help="the run's name in the store")
    store.add_argument("--keep", action=_SWITCH, help="store each observation too")
    store.add_argument(
        "--resume",
        nargs="?",
        const=LATEST,
        metavar="ID",
        help="continue or extend a run (default: the latest)",
    )
    store.add_argument("--progress", action=_SWITCH, help="show progress (default: on a terminal)")


def _analyze(parser: Any) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Parquet or .npy; one row an observation")
    parser.add_argument(
        "--columns",
        "--column",
        type=_names,
        action="extend",
        metavar="A,B",
        help="the series (default: every column of numbers)",
    )
    parser.add_argument("--time", metavar="COLUMN", help="weight by time: each value holds until the next")
    parser.add_argument(
        "--method",
        default="auto",
        help="auto (default), batch_means, overlapping, spectral, autoregressive, standardized, "
        "regenerative, s1 to s5",
    )
    parser.add_argument(
        "--warmup", type=_warmup, default="auto", help="rows, or time, to drop first (default: auto)"
    )
    parser.add_argument("--chain", metavar="COLUMN", help="tells stacked chains or replications apart")
    parser.add_argument("--regenerations", metavar="COLUMN", help="true where a cycle starts")
    parser.add_argument("--p", type=_number, help="the window's exponent, for s1 to s5")
    parser.add_argument(
        "--confidence", type=_number, default=0.95, metavar="X", help="level of the intervals (default 0.95)"
    )
    parser.add_argument("--out", help="also store the result in this folder or URI")
    parser.add_argument("--name", help="the run's name in the store")


def _layout(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=26, width=79)


def _parser() -> argparse.ArgumentParser:
    shared: dict[str, Any] = {"allow_abbrev": False, "formatter_class": _layout}
    about = (
        "Run a stochastic simulation in parallel, to the precision that you ask for.\nStart with `distsim "
        "init`."
    )
    parser = argparse.ArgumentParser("distsim", "distsim COMMAND [options]", about, _EXIT_CODES, **shared)
    parser.add_argument("--version", action="version", version=f"distsim {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND", prog="distsim")

    def command(name: str, module: str, takes: str, what: str, json: bool = True) -> Any:
        usage = f"distsim {name} {takes} [options]".replace("  ", " ")
        made = commands.add_parser(
            name, usage=usage, help=what, description=f"{what[0].upper()}{what[1:]}.", **shared
        )
        made.set_defaults(module=module, parser=made)
        if json:
            made.add_argument("--json", action="store_true", help="print the answer as JSON")
        return made

    init = command("init", "starting", "[FOLDER]", "write a starter model and job", json=False)
    init.add_argument("folder", metavar="FOLDER", nargs="?", default=".", help="default: this one")
    run = command("run", "running", "JOB", "run a job, print its estimates and store them")
    _run(run, "local, auto or HOST:PORT: always use that Ray", "a folder or a URI (default: results)")
    run.epilog = f"A flag takes the place of the same key in the job file.\n\n{_EXIT_CODES}"
    replay = command("replay", "running", "JOB --seed S --index I", "run one replication alone")
    _job(replay)
    replay.add_argument("--index", type=_number, required=True, metavar="I", help="the replication, from 0")
    _stopping(replay)
    replay.epilog = "A run that planned its own stages needs the limits that it ran under."
    _analyze(command("analyze", "running", "FILE", "estimate long-run means from a saved series"))
    for name, what in (
        ("ls", "list stored runs"),
        ("show", "print a stored run"),
        ("report", "write a stored run as one HTML page"),
    ):
        made = command(name, "browsing", "[OUT]", what, json=name != "report")
        made.add_argument(
            "out", metavar="OUT", nargs="?", default="results", help="a folder or a URI (default: results)"
        )
        if name != "ls":
            made.add_argument("--run", metavar="ID", help="a run's id or name (default: the latest)")
    made.add_argument("--output", default="report.html", metavar="FILE", help="default: report.html")
    made.add_argument(
        "--names",
        type=_names,
        action="extend",
        metavar="A,B",
        help="estimates to draw (default: the targets)",
    )
    dashboard = "Ray's dashboard (default: http://127.0.0.1:8265)"
    _run(
        command("submit", "cluster", "JOB", "start a job on a cluster, and leave it running"),
        dashboard,
        "a URI, or a folder on the head node (default: ~/distsim/results)",
    )
    for name, what, default in (
        ("status", "say how submitted jobs are doing", "all of them"),
        ("logs", "print a submitted job's output", "the latest"),
        ("stop", "stop a submitted job, keeping its work so far", "the only one running"),
    ):
        made = command(name, "cluster", "[ID]", what, json=name == "status")
        made.add_argument("id", metavar="ID", nargs="?", help=f"as submit printed it (default: {default})")
        made.add_argument("--address", help=dashboard)
        if name == "logs":
            made.add_argument("--follow", action="store_true", help="go on until the job ends")
    return parser


def parse(argv: list[str]) -> argparse.Namespace:
    # In `run --resume job.toml`, the job is not a run's id.
    argv = [
        f"--resume={LATEST}" if word == "--resume" and re.search(r"\.toml$|:", following) else word
        for word, following in zip(argv, [*argv[1:], ""], strict=False)
    ]
    parser = _parser()
    args, extra = parser.parse_known_args(argv)
    if args.command is None and not extra:
        parser.print_help()
        parser.exit()
    if extra:
        from distsim.inputs import checks

        parser = getattr(args, "parser", parser)
        guess = checks.guess(extra[0].partition("=")[0], parser._option_string_actions)
        cure = (
            "Set a model's parameter by --set NAME=VALUE."
            if extra[0].startswith("-")
            else "Join names with commas."
        )
        parser.error(f"{extra[0]!r} is not understood. {guess or cure}".strip())
    args.argv = argv
    return args


def without(argv: list[str], *flags: str) -> list[str]:
    """The same words, less these flags and their values."""
    return [
        word
        for before, word in zip(["", *argv], argv, strict=False)
        if word.partition("=")[0] not in flags and (before not in flags or word.startswith("--"))
    ]


def command_line(words: list[str]) -> str:
    """As the user's shell would read them back."""
    import subprocess

    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
