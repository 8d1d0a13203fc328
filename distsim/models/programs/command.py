"""This module defines the public class ``Command``, which describes how to call an outside program."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from distsim.errors import InputError, ModelError
from distsim.inputs import checks
from distsim.models.outputs import UnusableOutput
from distsim.models.programs import preparing
from distsim.models.programs.program import Program
from distsim.models.programs.signature import ProgramSignature

_PathName = str | os.PathLike[str]
_SHELL_OPERATORS = ("|", "||", "&&", "&", ";", "<", ">", ">>", "2>", "2>&1", "&>")


@dataclass(frozen=True)
class Command:
    """An outside program, which can stand wherever a model that takes a seed can.

    Each call runs in a private folder. That is removed if the call succeeds, and kept if it fails.

    Parameters
    ----------
    args : str or list of str
        The command line. A string is split once, as a shell would split it, but no shell runs it. Then
        ``{seed}`` and ``{name}`` are replaced by the call's seed, and by parameters or inputs. The seed is
        from 1 to 2**31 - 1, and differs between the replications of a run.
    files : list of str or path, optional
        The files, folders or globs that the program needs, besides those that ``args`` names. Each call's
        folder holds them. They travel to workers, and a resume compares them and the executable.
    templates : list of str or path, optional
        Files in which ``{{ seed }}`` and ``{{ name }}`` are filled in for each call.
    output : str, optional
        The file to read the outputs from; by default, standard output. It may hold a number, a JSON object,
        lines such as ``wait = 3.2`` or ``wait: 3.2`` among other text, or a table, whose columns are curves.
    parse : callable, optional
        ``parse(folder, stdout)`` reads any other format. It returns outputs as a Python model would.
    persistent : bool, default False
        Whether the program starts only once on each worker. It then reads one JSON object on each line, with
        ``seed`` and the parameters, and answers each with one line of JSON.
    env : dict, optional
        Variables to add to the program's environment. Their values may have placeholders too.

    Notes
    -----
    Relative paths start from the folder that is current when the command is made. The files are read when a
    run starts. To try a command, call it as ``command(seed, **params)``.

    Examples
    --------
    >>> import distsim
    >>> command = distsim.Command("expr {seed} % {sides} + 1")
    >>> command(14, sides=6)
    3.0
    >>> result = distsim.run(distsim.Replications(command, params={"sides": 6}), n=200, seed=1)
    >>> 3 < result.estimate.value < 4
    True
    """

    args: str | Sequence[_PathName | float]
    _: KW_ONLY
    files: _PathName | Iterable[_PathName] = ()
    templates: _PathName | Iterable[_PathName] = ()
    output: _PathName | None = None
    parse: Callable[[Path, str], object] | None = None
    persistent: bool = False
    env: Mapping[str, _PathName | float] | None = None
    _base: str = field(default_factory=os.getcwd, init=False, repr=False)

    def __post_init__(self) -> None:
        self._description()  # it checks all that can be checked without reading a file

    def __call__(self, seed: int, /, **params: object) -> Any:
        """Make one call with this seed, and return its outputs."""
        program = self._prepare()
        ProgramSignature(program, ("rng",)).check(params)
        try:
            return program(checks.count("seed", seed, minimum=0), **params)
        except UnusableOutput as error:
            report = "\n".join(getattr(error, "__notes__", ()))
            raise ModelError(f"The call failed: {error}\n\n{report}", traceback=report) from None

    def _prepare(self) -> Program:
        """Find and read the files, and return the program as it now is."""
        return preparing.prepare(self._description())

    def _description(self) -> preparing.CommandDescription:
        """Return the arguments in a standard form, or raise InputError."""
        checks.flag("persistent", self.persistent)
        if self.parse is not None:
            checks.function("parse", self.parse)
        variables = checks.mapping("env", self.env, '{"R_LIBS": "/opt/R/library"}')
        if invalid := [name for name in variables if not name or "=" in name or "\0" in name]:
            raise InputError(f"{invalid[0]!r} in env cannot be the name of a variable.")
        description = preparing.CommandDescription(
            words=_words(self.args),
            files=self._paths("files"),
            templates=self._paths("templates"),
            output=None if self.output is None else _text("output", self.output),
            parse=self.parse,
            is_persistent=bool(self.persistent),
            variables={name: _text(f"env[{name!r}]", value) for name, value in variables.items()},
            base=Path(self._base),
        )
        per_call = [name for name in ("templates", "output", "parse") if getattr(description, name)]
        if self.persistent and per_call:
            raise InputError(
                "A persistent program gets its parameters on standard input, and answers with JSON on "
                f"standard output, so {per_call[0]} does not apply. Leave that out, or persistent."
            )
        return description

    def _paths(self, option: str) -> tuple[str, ...]:
        """Return the entries of ``files`` or ``templates``. One path needs no list."""
        value = getattr(self, option)
        if isinstance(value, str | os.PathLike):
            return (_text(option, value),)
        if isinstance(value, Mapping) or not isinstance(value, Iterable | None):
            raise InputError(f'{option} must be a list of paths, such as ["data.csv"], not {value!r:.80}.')
        paths = tuple(_text(f"Each of {option}", item) for item in value or ())
        object.__setattr__(self, option, paths)  # a generator, as from Path.glob, can be read only once
        return paths


def _text(label: str, value: object) -> str:
    """Return text, a path or a number as text."""
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | int | float):
        raise InputError(f"{label} must be text or a path, not {value!r:.80}.")
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if "\0" in text:
        raise InputError(f"{label} has a null character, which no program can be given. Remove it.")
    return text


def _words(args: object) -> tuple[str, ...]:
    """Return the words of the command line."""
    if isinstance(args, str):
        words = _split(_text("The command", args))
    elif isinstance(args, os.PathLike):
        words = [_text("The command", args)]
    elif isinstance(args, list | tuple):
        words = [_text("Each word of the command", word) for word in args]
    else:
        raise InputError(
            f'The command must be text or a list, as "Rscript model.R {{seed}}", not {args!r:.80}.'
        )
    if not (words and words[0]):
        raise InputError('The command is empty. Write it as in "Rscript model.R {seed}".')
    return tuple(words)


def _split(line: str) -> list[str]:
    """Split a command line at its spaces, except within quotes. On Windows, a backslash is part of a path."""
    lexer = shlex.shlex(line.replace("\\\n", " "), posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32":
        lexer.escape = ""
    try:
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"The command {line!r:.200} cannot be split: {error}. Check its quotes.") from None
    unquoted = set(line.split())
    if operator := next((word for word in words if word in _SHELL_OPERATORS and word in unquoted), None):
        raise InputError(
            f"The command has {operator!r}, but no shell runs it. Put the line in a script, and call that, "
            'as in "sh run.sh {seed}". If the program itself should get that word, put it in quotes.'
        )
    return words
