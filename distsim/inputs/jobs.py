"""Job files, read and checked as data. None of the user's code is loaded here."""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks, code, text

MOST_BYTES = 2**20
MOST_DEPTH = 32
_TABLES = ("experiment", "run", "sweep", "select", "study", "experiments")
_SWEEP_KEYS = ("grid", "scenarios", "baseline", "of_differences", "tolerance_on")
_SELECT_KEYS = ("grid", "scenarios", "maximize", "minimize", "within")
_STUDY_KEYS = ("budgets", "atols", "rtols", "repeats", "truth", "loss", "cost")
_STRINGS_AND_COMMENTS = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#.*')


@dataclass
class Job:
    """``experiments`` has one entry, except in a study."""

    folder: Path
    experiments: dict[str, dict[str, Any]]
    run: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, Any] | None = None
    select: dict[str, Any] | None = None
    study: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def comparison(self) -> dict[str, Any]:
        """The table that has its scenarios, if it has any."""
        return self.sweep or self.select or {}

    def files(self) -> Iterator[str]:
        """The code and the data that it names, as they are written."""
        for table in (*self.experiments.values(), self.study or {}, self.comparison):
            for key, value in _strings(table):
                if code.is_reference(value) and (file := code.file_of(value)):
                    yield file
                elif (key in ("outer", "inputs", "scenarios") and not code.is_reference(value)) or (
                    len(value) < 200 and "\0" not in value and (self.folder / value).is_file()
                ):
                    yield value

    def always_swept(self) -> set[str]:
        """The parameters that every scenario of the file itself sets."""
        sweep = self.comparison
        given = sweep.get("grid", sweep.get("scenarios"))
        if isinstance(given, dict):
            given = [given] if "grid" in sweep else list(given.values())
        tables = [set(one) for one in given if isinstance(one, dict)] if isinstance(given, list) else []
        return set.intersection(*tables) if tables else set()


def _strings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else (("", item) for item in value):
            yield from _strings(item, name)


def read(target: str) -> Job:
    """A job file, or ``FILE.py:FUNCTION`` as the simplest job."""
    if code.is_reference(target) and not Path(target).is_file():
        return Job(Path.cwd(), {"": {"model": target}})
    path = Path(target)
    if path.suffix == ".py":
        raise InputError(f"Name the function too, as in {target}:FUNCTION.")
    notes: list[str] = []
    data = text.read_bytes(path, MOST_BYTES, "Keep large data in a file of its own.")
    document = parse(text.decode(data, path, notes), str(path))
    try:
        return replace(_job(document, path), notes=notes)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def parse(source: str, label: str) -> dict[str, Any]:
    _check_depth(source, label)
    try:
        return tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(found[1]) - 1].strip()[:100] if found else ""
        cure = (
            "Text needs straight quotes, numbers a decimal point, and paths forward slashes. Use plain "
            "spaces."
        )
        raise InputError(f"{label} is not valid TOML: {error}{f': {line}' if line else ''}\n{cure}") from None


def _check_depth(source: str, label: str) -> None:
    """Before parsing, since the parser is slow on deep keys and recursive on deep values."""
    bare, depth = _STRINGS_AND_COMMENTS.sub("s", source), 0
    deep = any(key.count(".") >= MOST_DEPTH for key in re.split(r"[\n,=\[\]{}]", bare))
    for bracket in re.findall(r"[\[\]{}]", bare):
        depth += 1 if bracket in "[{" else -1
        deep |= depth > MOST_DEPTH
    if deep:
        raise InputError(
            f"{label} nests more than {MOST_DEPTH} levels deep. Build such data in the model's file."
        )


def _job(document: dict[str, Any], path: Path) -> Job:
    for key, value in document.items():
        if key not in ("name", *_TABLES) and not isinstance(value, dict):
            raise InputError(f"{key!r} stands above every table. Move it under [experiment] or [run].")
        checks.known([key], ("name", *_TABLES), "table")
        if key != "name" and not isinstance(value, dict):
            raise InputError(
                f"{key!r} must be a table. Write it as [{key}], with its keys on the lines below."
            )
    run = {"name": document.get("name", path.stem)} | document.get("run", {})
    job = Job(path.resolve().parent, {"": document.get("experiment", {})}, run)
    if len(kinds := [kind for kind in ("sweep", "select", "study") if kind in document]) > 1:
        raise InputError(f"A job is a [{kinds[0]}] or a [{kinds[1]}], not both. Make two job files.")
    if "study" in document:
        job.study = document["study"]
        checks.known(job.study, _STUDY_KEYS, "key in [study]:")
        if "repeats" not in job.study:
            raise InputError("[study] needs repeats: how many times to run each experiment.")
        named = document.get("experiments") or {str(run["name"]): {}}
        # [experiment] holds what they share.
        job.experiments = {
            name: _merged(
                job.experiments[""], checks.mapping(f"[experiments.{name}]", table, "[experiments.NAME]")
            )
            for name, table in named.items()
        }
    elif "experiments" in document:
        raise InputError(
            "[experiments.NAME] tables belong to a [study]. For one experiment, write [experiment]."
        )
    if "sweep" in document:
        job.sweep = _sweep(document["sweep"])
    if "select" in document:
        job.select = _select(document["select"])
    if not all(job.experiments.values()):
        raise InputError('There is no experiment. Add an [experiment] table with model = "FILE.py:FUNCTION".')
    return job


def _merged(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    both = shared | own
    if isinstance(shared.get("params"), dict) and isinstance(own.get("params"), dict):
        both["params"] = shared["params"] | own["params"]
    return both


def _sweep(table: dict[str, Any]) -> dict[str, Any]:
    """With neither a grid nor scenarios, the table is itself the grid."""
    if "grid" in table or _has_scenarios(table):
        checks.known(table, _SWEEP_KEYS, "key in [sweep]:")
        return table
    own = {
        "baseline",
        "tolerance_on",
        *(["of_differences"] if isinstance(table.get("of_differences"), dict) else []),
    }
    grid = {key: value for key, value in table.items() if key not in own}
    return {key: value for key, value in table.items() if key in own} | {"grid": grid}


def _select(table: dict[str, Any]) -> dict[str, Any]:
    """As in a sweep, the grid may stand in the table itself."""
    if "grid" in table or _has_scenarios(table):
        checks.known(table, _SELECT_KEYS, "key in [select]:")
        return table
    own = {key: value for key, value in table.items() if not isinstance(value, list)}
    checks.known(own, _SELECT_KEYS, "key in [select]:")
    return own | {"grid": {key: value for key, value in table.items() if key not in own} or None}


def _has_scenarios(table: dict[str, Any]) -> bool:
    """A list with no names holds the values of a parameter that is called `scenarios`."""
    given = table.get("scenarios", [])
    return not isinstance(given, list) or any(isinstance(one, dict) and "scenario" in one for one in given)


def setting(assignment: str) -> tuple[str, Any]:
    """``servers=5``. The value is read as TOML if it can be, and otherwise is text."""
    name, equals, value = (part.strip() for part in assignment.partition("="))
    if not equals or not name:
        raise InputError(f"--set takes NAME=VALUE, such as servers=5, not {assignment!r}.")
    try:
        return name, parse(f"value = {value.lower() if value in ('True', 'False') else value}", name)["value"]
    except InputError:
        if value.startswith(("[", "{")):
            raise
    return name, float(value) if re.fullmatch(r"[+-]?(\d+\.|\.\d+)([eE][+-]?\d+)?", value) else value
