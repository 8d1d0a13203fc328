"""The command init."""

from argparse import Namespace
from pathlib import Path

from distsim.cli.arguments import command_line
from distsim.errors import InputError

_FILES = ("model.py", "job.toml")


def init(args: Namespace) -> int:
    folder = Path(args.folder)
    if taken := [str(folder / name) for name in _FILES if (folder / name).exists()]:
        raise InputError(
            f"{taken[0]} exists already, and was left alone. Name a new folder: distsim init FOLDER"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            (folder / name).write_bytes((Path(__file__).parent / "starter" / name).read_bytes())
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Name another folder.") from None
    print(f"Wrote {' and '.join(str(folder / name) for name in _FILES)}.")
    print(f"Run it with: {command_line(['distsim', 'run', str(folder / 'job.toml')])}")
    return 0
