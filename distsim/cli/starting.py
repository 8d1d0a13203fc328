"""Carry out the subcommand ``init``, which gives a new user a model and a job file that run as they are."""

from argparse import Namespace
from pathlib import Path

from distsim.cli.arguments import command_line
from distsim.errors import InputError

_STARTER_FOLDER = Path(__file__).parent / "starter"
# These map each file that is written to its source, for a Python model and for an outside program.
_STARTER_FILES = {"model.py": "model.py", "job.toml": "job.toml"}
_COMMAND_STARTER_FILES = {"model.sh": "model.sh", "job.toml": "command.toml"}


def init(args: Namespace) -> int:
    """Copy the starter files into a folder, unless that would overwrite one, and say how to run them."""
    folder = Path(args.folder)
    sources = _COMMAND_STARTER_FILES if args.for_command else _STARTER_FILES
    files = [folder / name for name in sources]
    for file in files:
        if file.exists():
            raise InputError(
                f"{file} exists already, and was left alone. Name a new folder: distsim init FOLDER"
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.write_bytes((_STARTER_FOLDER / sources[file.name]).read_bytes())
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Name another folder.") from None
    print(f"Wrote {' and '.join(map(str, files))}.")
    print(f"Run it with: {command_line(['distsim', 'run', str(folder / 'job.toml')])}")
    return 0
