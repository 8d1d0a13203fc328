"""Build the ``Command`` that an ``[experiment]`` table describes with the key ``command``."""

from contextlib import chdir
from pathlib import Path

from distsim.errors import InputError
from distsim.inputs import function_references
from distsim.inputs.jobs import COMMAND_OPTION_KEYS, TomlTable
from distsim.models.programs.command import Command

KEY = "command"
KEYS = (KEY, *COMMAND_OPTION_KEYS)


def gather(table: TomlTable, function_key: str) -> TomlTable:
    """Return the table with the command's keys gathered under the key of the model's function."""
    if KEY not in table:
        if key := next((key for key in COMMAND_OPTION_KEYS if key in table), None):
            hint = " To choose among a model's outputs, write outputs." if key == "output" else ""
            raise InputError(f'{key!r} belongs to a program, which is named as in command = "...".{hint}')
        return table
    if key := next((key for key in ("model", function_key) if key in table), None):
        raise InputError(f"The experiment has both {key} and command. Keep only one of them.")
    others = {key: value for key, value in table.items() if key not in KEYS}
    return others | {function_key: _CommandTable((key, table[key]) for key in KEYS if key in table)}


class _CommandTable(TomlTable):
    """The keys that describe a command. Its class tells it from a table that a user wrote for ``model``."""


def build(table: object, folder: Path, loads_code: bool = True) -> Command | None:
    """Return the command of a table from ``gather``, or None if the job names a function in its place."""
    if not isinstance(table, _CommandTable):
        return None
    keywords = dict(table)
    if (reference := keywords.pop("parse", None)) is not None and loads_code:
        keywords["parse"] = function_references.load_function(reference, folder, "parse")
    with chdir(folder):  # its paths start from the job's folder
        return Command(keywords.pop(KEY), **keywords)
