"""Read a job file, and check its layout. None of the user's code is loaded here.

A job file is TOML. Its ``[experiment]`` table says what to estimate, and ``[run]`` has the options of the
run. It may also have one of ``[sweep]``, ``[select]`` and ``[study]``. docs/reference.md describes them.
"""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks, function_references, text_files

TomlTable = dict[str, Any]

# These are far beyond any job that a person writes, and keep a bad file from exhausting time or the stack.
_MAX_BYTES = 2**20
_MAX_DEPTH = 32
_MAX_PATH_LENGTH = 200  # longer text is not tried as a file's name, since the system may reject it

_TOP_LEVEL_KEYS = ("name", "experiment", "run", "sweep", "select", "study", "experiments")
_SWEEP_KEYS = ("grid", "scenarios", "baseline", "of_differences", "tolerance_on")
_SELECT_KEYS = ("grid", "scenarios", "maximize", "minimize", "within")
_STUDY_KEYS = ("budgets", "atols", "rtols", "repeats", "truth", "loss", "cost")
COMMAND_OPTION_KEYS = ("files", "templates", "output", "parse", "persistent", "env")  # beside `command`
_DATA_FILE_KEYS = ("outer", "inputs", "scenarios")  # text here names a file of data, unless it is a function
# A command finds its own files, so the text under these keys is not tried as the name of one.
_PROGRAM_FILE_KEYS = ("command", "files", "templates", "output", "env")
_STRINGS_AND_COMMENTS = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#.*')


@dataclass
class Job:
    """The tables of a job file, as plain data."""

    folder: Path  # from which its relative paths start
    experiments: dict[str, TomlTable]  # by name; outside a study there is only one, named ""
    run: TomlTable = field(default_factory=dict)
    sweep: TomlTable | None = None
    select: TomlTable | None = None
    study: TomlTable | None = None
    notes: list[str] = field(default_factory=list)  # warnings about how the file was read
    parameter_notes: list[str] = field(default_factory=list)  # about its parameters, once the code is loaded

    @property
    def comparison(self) -> TomlTable:
        """Return the ``[sweep]`` or ``[select]`` table, or an empty one if the job has neither."""
        return self.sweep or self.select or {}

    def named_files(self) -> Iterator[str]:
        """Yield the files of code and of data that the job names, as it writes them."""
        for table in (*self.experiments.values(), self.study or {}, self.comparison):
            for key, text in _strings({key: table[key] for key in table if key not in _PROGRAM_FILE_KEYS}):
                is_reference = function_references.is_reference(text)
                if is_reference and (code_file := function_references.file_of(text)):
                    yield code_file
                elif (key in _DATA_FILE_KEYS and not is_reference) or self._has_file(text):
                    yield text

    def _has_file(self, text: str) -> bool:
        """Return whether the text is the path of an existing file, from the job's folder."""
        return len(text) < _MAX_PATH_LENGTH and "\0" not in text and (self.folder / text).is_file()

    def always_swept(self) -> set[str]:
        """Return the parameters that every scenario sets, as far as the job file itself shows."""
        table = self.comparison
        scenarios = table.get("grid", table.get("scenarios"))
        if isinstance(scenarios, dict):
            scenarios = [scenarios] if "grid" in table else list(scenarios.values())
        if not isinstance(scenarios, list):
            return set()
        parameters = [set(scenario) for scenario in scenarios if isinstance(scenario, dict)]
        return set.intersection(*parameters) if parameters else set()


def _strings(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield (key, string) for each string in a TOML value, at any depth. An item of a list has the key ""."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _strings(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item)


def read(target: str) -> Job:
    """Read a job file. ``FILE.py:FUNCTION`` is accepted too, as a job that only names its model."""
    if function_references.is_reference(target) and not Path(target).is_file():
        return Job(Path.cwd(), {"": {"model": target}})
    path = Path(target)
    if path.suffix == ".py":
        raise InputError(f"Name the function too, as in {target}:FUNCTION.")
    notes: list[str] = []
    data = text_files.read_bytes(path, _MAX_BYTES, "Keep large data in a file of its own.")
    document = _parse_toml(text_files.decode(data, path, notes), str(path))
    try:
        return _job_from(document, path, notes)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _parse_toml(source: str, label: str) -> TomlTable:
    """Parse TOML. An error quotes the line at fault, and calls the text ``label``."""
    _check_depth(source, label)
    try:
        return tomllib.loads(source)
    except (ValueError, RecursionError) as error:
        line_number = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(line_number[1]) - 1].strip()[:100] if line_number else ""
        quotation = f": {line}" if line else ""
        raise InputError(
            f"{label} is not valid TOML: {error}{quotation}\nText needs straight quotes, numbers a decimal "
            "point, and paths forward slashes. Use plain spaces."
        ) from None


def _check_depth(source: str, label: str) -> None:
    """Reject deep nesting before parsing, since the parser is slow on deep keys and recurses on values."""
    structure = _STRINGS_AND_COMMENTS.sub("s", source)
    key_depths = [key.count(".") + 1 for key in re.split(r"[\n,=\[\]{}]", structure)]
    bracket_depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[\[\]{}]", structure))
    if max([*key_depths, *bracket_depths]) > _MAX_DEPTH:
        raise InputError(
            f"{label} nests more than {_MAX_DEPTH} levels deep. Build such data in the model's file."
        )


def _job_from(document: TomlTable, path: Path, notes: list[str]) -> Job:
    """Check the tables of a parsed job file, and return them as a job."""
    for key, value in document.items():
        if key not in _TOP_LEVEL_KEYS and not isinstance(value, dict):
            raise InputError(f"{key!r} stands above every table. Move it under [experiment] or [run].")
        checks.require_known([key], _TOP_LEVEL_KEYS, "table")
        if key != "name" and not isinstance(value, dict):
            raise InputError(
                f"{key!r} must be a table. Write it as [{key}], with its keys on the lines below."
            )
    kinds = [kind for kind in ("sweep", "select", "study") if kind in document]
    if len(kinds) > 1:
        raise InputError(f"A job is a [{kinds[0]}] or a [{kinds[1]}], not both. Make two job files.")

    run = {"name": document.get("name", path.stem)} | document.get("run", {})
    experiment = document.get("experiment", {})
    job = Job(path.resolve().parent, {"": experiment}, run, notes=notes)
    if "study" in document:
        job.study = document["study"]
        checks.require_known(job.study, _STUDY_KEYS, "key in [study]:")
        if "repeats" not in job.study:
            raise InputError("[study] needs repeats: how many times to run each experiment.")
        tables = document.get("experiments") or {str(run["name"]): {}}
        job.experiments = {name: _study_experiment(name, table, experiment) for name, table in tables.items()}
    elif "experiments" in document:
        raise InputError(
            "[experiments.NAME] tables belong to a [study]. For one experiment, write [experiment]."
        )
    if "sweep" in document:
        job.sweep = _sweep_table(document["sweep"])
    if "select" in document:
        job.select = _select_table(document["select"])
    if not all(job.experiments.values()):
        raise InputError(
            'There is no experiment. Add an [experiment] table with model = "FILE.py:FUNCTION", or with '
            'command = "PROGRAM {seed}".'
        )
    return job


def _study_experiment(name: str, table: object, shared: TomlTable) -> TomlTable:
    """Lay one ``[experiments.NAME]`` table over the shared ``[experiment]``, and merge their ``params``."""
    specific = checks.mapping(f"[experiments.{name}]", table, "[experiments.NAME]")
    if "model" in specific or "command" in specific:  # either replaces the other
        replaced = ("model",) if "command" in specific else ("command", *COMMAND_OPTION_KEYS)
        shared = {key: value for key, value in shared.items() if key not in replaced}
    merged = shared | specific
    if isinstance(shared.get("params"), dict) and isinstance(specific.get("params"), dict):
        merged["params"] = shared["params"] | specific["params"]
    return merged


def _sweep_table(table: TomlTable) -> TomlTable:
    """Return the checked ``[sweep]`` table. With no grid or scenarios, its other keys are the grid."""
    if _has_grid_or_scenarios(table):
        checks.require_known(table, _SWEEP_KEYS, "key in [sweep]:")
        return table
    option_keys = ["baseline", "tolerance_on"]
    if isinstance(table.get("of_differences"), dict):  # otherwise it is a parameter with that name
        option_keys.append("of_differences")
    options = {key: value for key, value in table.items() if key in option_keys}
    grid = {key: value for key, value in table.items() if key not in options}
    return options | {"grid": grid}


def _select_table(table: TomlTable) -> TomlTable:
    """Return the checked ``[select]`` table. With no grid or scenarios, its lists are the grid."""
    if _has_grid_or_scenarios(table):
        checks.require_known(table, _SELECT_KEYS, "key in [select]:")
        return table
    options = {key: value for key, value in table.items() if not isinstance(value, list)}
    checks.require_known(options, _SELECT_KEYS, "key in [select]:")
    grid = {key: value for key, value in table.items() if key not in options}
    return options | {"grid": grid or None}


def _has_grid_or_scenarios(table: TomlTable) -> bool:
    """Return whether the table gives its scenarios under the key ``grid`` or ``scenarios``.

    A list under ``scenarios`` counts only if one of its items has a name, under the key "scenario". Otherwise
    it holds the values of a parameter that is itself called "scenarios".
    """
    scenarios = table.get("scenarios", [])
    if "grid" in table or not isinstance(scenarios, list):
        return True
    return any(isinstance(scenario, dict) and "scenario" in scenario for scenario in scenarios)


def parse_assignment(assignment: str) -> tuple[str, object]:
    """Split a flag's value such as ``servers=5``. The value is read as TOML if it can be, and else as text.

    Python's spellings ``True``, ``False``, ``5.`` and ``.5`` are accepted too.
    """
    name, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not name:
        raise InputError(f"--set takes NAME=VALUE, such as servers=5, not {assignment!r}.")
    if text in ("True", "False"):
        text = text.lower()
    try:
        return name, _parse_toml(f"value = {text}", name)["value"]
    except InputError:
        if text.startswith(("[", "{")):  # it was meant as a list or a table
            raise
    return name, float(text) if re.fullmatch(r"[+-]?(\d+\.|\.\d+)([eE][+-]?\d+)?", text) else text
