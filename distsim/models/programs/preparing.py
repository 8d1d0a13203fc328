"""Turn a command into a program when a run starts: find its executable and its files, and read them.

A file that is given by a relative path has that same path in a call's folder. One that is given by an
absolute path goes by its last name, unless it lies under the folder of the first file that the command line
names, in which case it keeps its place beside that file.
"""

import codecs
import glob
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks, text_files
from distsim.models.programs import input_files, installed_files, outside_files, placeholders
from distsim.models.programs.installed_files import InstalledFile
from distsim.models.programs.placeholders import Pattern
from distsim.models.programs.program import Program, Template
from distsim.snapshot import data_files

_INTERPRETER = re.compile(r"Rscript|python[\d.]*|(ba|da|z)?sh|julia|node|perl|ruby|octave|java")
_SCRIPT_NAME = re.compile(r"[^\s{}]+\.(r|py|sh|jl|js|pl|rb|m|jar|java)", re.IGNORECASE)
_MAX_TEMPLATE_BYTES = 64 * 2**20  # each call writes it anew, so a larger one is surely a mistake


class CommandDescription(NamedTuple):
    """The checked arguments of a ``Command``."""

    words: tuple[str, ...]
    files: tuple[str, ...]
    templates: tuple[str, ...]
    output: str | None
    parse: Callable[[Path, str], object] | None
    is_persistent: bool
    variables: Mapping[str, str]
    base: Path  # the folder from which relative paths start


class FileFinder:
    """The search for one command's files, which also decides where each lies in a call's folder."""

    def __init__(self, command: CommandDescription) -> None:
        self.base = command.base
        self._home: Path | None = None  # the folder of the first file that the command line names
        self.sources: dict[str, Path] = {}  # each file and folder, by its name in a call's folder
        self.words = [self._find_in_word(word) for word in command.words]  # with the files' new names
        for entry in command.files:
            for name, path in self._expand(entry, "files"):
                self._add(name, path)
        self.templates: dict[str, Path] = {}
        for entry in command.templates:
            for name, path in self._expand(entry, "templates"):
                if path.is_dir():
                    raise InputError(f"In templates: {path} is a folder. Name the files in it.")
                self._add(name, path)
                self.templates[name] = path

    def _find_in_word(self, word: str) -> str:
        """Add the files that one word of the command line names, and return the word for a call to use."""
        option, equals, value = word.partition("=")
        for prefix, text in (("", word), (option + equals, value)):  # as in --input=beds.csv
            if os.path.isfile(self.base / text) and not text.startswith(data_files.NO_FILES):
                return prefix + self._place_file(text)
            self._add_folder(text)
        for part in data_files.words_in(word):
            self._find_in_part(part, may_be_folder=" " not in word)
        return word

    def _place_file(self, text: str) -> str:
        """Add a file unless it stays in place, and return the path by which a call finds it."""
        path = Path(os.path.normpath(self.base / text))
        if not os.path.isabs(text):
            if installed_files.needs_its_surroundings(self.base / text):
                return str(path)
            self._home = self._home or self.base
            self._add(input_files.normalized(text), self.base / text)
            return text
        if not installed_files.is_installed(path, self.base):
            self._home = self._home or path.parent
        if installed_files.stays_in_place(path, self.base):
            return text
        name = self._name_of_absolute(path, path.parent)
        self._add(name, path)
        return name.replace("{", "{{").replace("}", "}}")

    def _add_folder(self, text: str) -> None:
        """Add the folder that a relative path names, unless it is "." or ".."."""
        path, name = self.base / text, input_files.normalized(text)
        is_folder = not os.path.isabs(text) and os.path.isdir(path)
        if is_folder and name.strip("./") and not input_files.holds_no_input(path):
            self._add(name, path)

    def _find_in_part(self, part: str, may_be_folder: bool) -> None:
        """Add what one part of a longer word names, as in Java's class path or in a line for ``sh -c``.

        In a whole line, any word might be the name of some folder, so only files count there.
        """
        if may_be_folder:
            self._add_folder(part)
        is_wildcard = part.endswith("/*") and part.strip("./*")  # as Java's "lib/*"
        for name in glob.glob(part, root_dir=self.base) if is_wildcard else [part]:
            if not os.path.isabs(name) and os.path.isfile(self.base / name):
                self._add(input_files.normalized(name), self.base / name)

    def _expand(self, entry: str, option: str) -> Iterator[tuple[str, Path]]:
        """Yield the name and the path of each file or folder that an entry of an option means."""
        base = self.base
        for path, fixed_part in input_files.expand(entry, base, option):
            if os.path.isabs(os.path.expanduser(entry)):
                yield self._name_of_absolute(path, fixed_part), path
            else:
                yield input_files.normalized(os.path.relpath(path, base)), path

    def _name_of_absolute(self, path: Path, parent: Path) -> str:
        """Return the name in a call's folder of something that was given by an absolute path."""
        is_at_home = self._home is not None and path.is_relative_to(self._home)
        return path.relative_to(self._home if self._home and is_at_home else parent).as_posix()

    def _add(self, name: str, path: Path) -> None:
        """Add a file, or a folder with all that is in it."""
        for inner_name, inner_path in input_files.walk(name, path):
            earlier = self.sources.setdefault(inner_name, inner_path)
            if not (earlier.samefile(inner_path) or (earlier.is_dir() and inner_path.is_dir())):
                raise InputError(
                    f"{earlier} and {inner_path} would both be {inner_name} in a call's folder. Rename one, "
                    "or give them by relative paths."
                )
            if len(self.sources) > input_files.MAX_FILES:
                raise InputError(
                    f"With {path}, each call would need more than {input_files.MAX_FILES:,} files. List only "
                    "those that it reads, or pass the folder by its absolute path, which is not copied."
                )


def prepare(command: CommandDescription) -> Program:
    """Return the program that a command describes. Raise InputError if something that it needs is missing."""
    executable = _find_executable(command)
    finder = FileFinder(command)
    _check_script_exists(finder)
    words: list[Pattern | InstalledFile] = [executable or placeholders.in_argument(finder.words[0])]
    for word in finder.words[1:]:
        is_file = os.path.isabs(word) and os.path.isfile(word) and not word.startswith(data_files.NO_FILES)
        words.append(
            InstalledFile.at(Path(word), command.base) if is_file else placeholders.in_argument(word)
        )
    templates = tuple(_read_template(name, path) for name, path in finder.templates.items())
    output = _checked_output(command, finder)
    # An output that is left from a run by hand is no input. It would be read if the program wrote none.
    written_names = (*finder.templates, *([output] if output and "{" not in output else []))
    sources = {name: path for name, path in finder.sources.items() if name not in written_names}
    originals = {os.fsencode(path): input_files.stamp_of(path) for path in sources.values() if path.is_file()}
    files = input_files.read(sources, command.base, written_names)
    program = Program(
        _name_of(finder),
        tuple(words),
        files,
        templates,
        placeholders.in_argument(output) if output else None,
        command.parse,
        command.is_persistent,
        tuple((name, placeholders.in_argument(value)) for name, value in command.variables.items()),
        _identity(command, finder.words, words, [*files.files, *templates]),
        str(command.base),
        originals,
        tuple(map(os.fsencode, outside_files.find(finder.words, finder.sources.values(), command.base))),
    )
    if command.is_persistent and program.placeholders:
        raise InputError(
            f"A persistent program starts only once, so its command cannot have a placeholder such as "
            f"{{{program.placeholders[0].name}}}. It gets the seed and the parameters on standard input."
        )
    return program


def _find_executable(command: CommandDescription) -> InstalledFile | None:
    """Check that the program exists. Return it, or None if each call's folder will hold it."""
    word = command.words[0]
    if re.match(r"\w+=", word):
        raise InputError(f"The command begins with {word}, but no shell runs it. Set variables with env.")
    if placeholders.in_argument(word).placeholders:
        raise InputError(
            f"The command begins with {word}, but the program must be the same in every call. Let a script "
            "choose among several."
        )
    if not os.path.dirname(word):
        installed = shutil.which(word, path=command.variables.get("PATH"))
        if installed:
            return InstalledFile.at(Path(installed).absolute(), command.base, is_on_path=True)
        advice = "Install it, or give its path."
        if os.path.isfile(command.base / word):
            advice = f"For the file in {command.base}, write ./{word}, or put its interpreter before it."
        elif " " in word:
            advice = "In a list, give each word of the command as an item of its own."
        error = InputError(f"The program {word!r} was not found on the PATH. {advice}")
        error._may_depend_on_machine = True
        raise error
    path = Path(os.path.normpath(command.base / word))
    if not os.path.isfile(path):
        similar = (
            checks.did_you_mean(path.name, os.listdir(path.parent)) if os.path.isdir(path.parent) else ""
        )
        raise InputError(f"The program {path} was not found. {similar}Build it first, or check its path.")
    if not os.access(path, os.X_OK):
        raise InputError(
            f"The program {path} is not executable. Run chmod +x on it, or put its interpreter before it, as "
            f'in "sh {word}".'
        )
    is_in_place = os.path.isabs(word) or installed_files.needs_its_surroundings(path)
    return InstalledFile.at(path, command.base) if is_in_place else None


def _check_script_exists(finder: FileFinder) -> None:
    """Raise InputError if the command gives an interpreter a script that is not there."""
    interpreter, *arguments = finder.words
    script = next((word for word in arguments if not word.startswith("--") and word != "-jar"), "")
    if not (_INTERPRETER.fullmatch(Path(interpreter).name) and _SCRIPT_NAME.fullmatch(script)):
        return
    if input_files.normalized(script) not in finder.sources and not shutil.which(script):
        text_files.require_file(finder.base / script)


def _read_template(name: str, path: Path) -> Template:
    """Read a template. All but its placeholders stays as it is, including the encoding and line endings."""
    content = text_files.read_bytes(path, _MAX_TEMPLATE_BYTES, "Put the fixed data in a file of its own.")
    encodings = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    encoding = encodings.get(content[:2], "utf-8")
    try:
        text = content.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"The template {path} is damaged. Save it again as UTF-8 text.") from None
    mode = path.stat().st_mode & 0o777
    return Template(name, placeholders.in_template(text, name), encoding, mode, input_files.hash_of(path))


def _checked_output(command: CommandDescription, finder: FileFinder) -> str | None:
    """Return the name of the output file, which must lie in the call's own folder."""
    if command.output is None:
        return None
    name = input_files.normalized(command.output)
    if os.path.isabs(name) or name.split("/")[0] in (".", ".."):
        raise InputError(
            f"output must name a file in the call's own folder, such as result.csv, not {command.output!r}. "
            "Calls that wrote to one place would overwrite each other's results."
        )
    if name in finder.templates or name in map(input_files.normalized, command.files):
        raise InputError(
            f"{name} is both an input and the output, so a call that wrote nothing would return old results. "
            "Let the program write to another file, or leave this one out of files and templates."
        )
    return name


def _name_of(finder: FileFinder) -> str:
    """Return the name for messages and stored runs: the script if there is one, and otherwise the program."""
    files = (
        word for word in finder.words if finder.sources.get(input_files.normalized(word), Path()).is_file()
    )
    return Path(next(files, finder.words[0])).name


def _identity(
    command: CommandDescription,
    texts: list[str],
    words: list[Pattern | InstalledFile],
    files: list[input_files.InputFile | Template],
) -> dict[str, object]:
    """Return what a resume compares. It stays the same if the project or the executable is moved."""
    portable = [
        word.name if isinstance(word, InstalledFile) else text
        for text, word in zip(texts, words, strict=True)
    ]
    identity: dict[str, object] = {"the command": shlex.join(portable)}
    options = {
        "output": command.output and f"output={command.output}",  # so that it is not taken for a data file
        "templates": sorted(file.name for file in files if isinstance(file, Template)),
        "persistent": command.is_persistent,
        "env": dict(sorted(command.variables.items())),
    }
    identity |= {f"the command's {name}": value for name, value in options.items() if value}
    installed = [word for word in words if isinstance(word, InstalledFile)]
    identity |= {f"the program {file.name}": f"#{file.content_hash}" for file in installed}
    identity |= {
        f"the file {file.name}": f"#{file.content_hash}" for file in sorted(files, key=lambda f: f.name)
    }
    return identity
