"""A program is a command together with its files, as they were when the run began. This module calls it."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs.program_output import reading
from distsim.inputs.program_output.numbers import UnreadableOutput
from distsim.models import guard, values
from distsim.models.outputs import Names, UnusableOutput
from distsim.models.programs import input_files, placeholders, running_program, watchdog, workspace
from distsim.models.programs.failure_report import CallTranscript
from distsim.models.programs.input_files import FileSet
from distsim.models.programs.installed_files import InstalledFile, LocalInstallation
from distsim.models.programs.persistent import EndedBetweenCalls, PersistentProgram
from distsim.models.programs.placeholders import SEED, Pattern
from distsim.models.programs.running_program import MAX_OUTPUT_BYTES, Deadline, RunningProgram
from distsim.models.programs.workspace import CallFolder, Workspace, WorkspaceSettings

_TABLE_SUFFIXES = (".csv", ".tsv")
_Values = Mapping[str, object]  # the seed and the parameters of one call


class Template(NamedTuple):
    """A file that is filled in for each call."""

    name: str
    pattern: Pattern
    encoding: str
    mode: int
    content_hash: str


@dataclass
class CallResult:
    """The outputs of one call, with any warnings for the run's result."""

    value: object = None
    notes: set[str] = field(default_factory=set)
    seconds: float = 0.0  # by the clock
    unread: Mapping[str, str] = field(default_factory=dict)  # see ProgramOutput


@dataclass(frozen=True, eq=False)
class Program:
    """A command that is ready to be called on any machine. It stands for the model's function."""

    name: str  # for messages and stored runs
    words: tuple[Pattern | InstalledFile, ...]
    files: FileSet
    templates: tuple[Template, ...]
    output: Pattern | None
    parse: Callable[[Path, str], object] | None
    is_persistent: bool
    variables: tuple[tuple[str, Pattern], ...]  # for its environment
    identity: Mapping[str, object]  # what a resume compares besides `parse`, by the phrase that names it
    base: str  # the folder from which the user's paths start
    # The next two matter only to the driver. Their paths are in bytes, so that the files are not sent.
    originals: Mapping[bytes, input_files.FileStamp | None]  # of the files that were read
    outside_files: tuple[bytes, ...]  # those that it seems to read by absolute paths, which a resume compares

    @property
    def __name__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # without what is cached

    @cached_property
    def placeholders(self) -> list[placeholders.Placeholder]:
        patterns = [word for word in self.words if isinstance(word, Pattern)]
        patterns += [template.pattern for template in self.templates]
        patterns += [pattern for _, pattern in self.variables] + [self.output or Pattern(())]
        return [placeholder for pattern in patterns for placeholder in pattern.placeholders]

    def files_to_send(self) -> list[str]:
        """Return the paths that a worker on another machine needs copies of."""
        own_executables = [word.path for word in self.words if isinstance(word, InstalledFile)]
        return [path for path in own_executables if isinstance(path, str)] + self.files.sources

    def edit_warnings(self) -> list[str]:
        """Return a warning if one of the user's files has been edited since it was read."""
        edited = [path for path, stamp in self.originals.items() if input_files.stamp_of(path) != stamp]
        if not edited:
            return []
        return [
            f"{os.fsdecode(edited[0])} was changed during the run. The calls had a copy from before that. "
            "But if the program reads the original, as by an absolute path, this result mixes two models."
        ]

    def __call__(self, seed: int, /, **params: object) -> object:
        """Make one call, and return its outputs."""
        with self.call({SEED: seed, **params}, None, ()) as result:
            return result.value

    @contextmanager
    def call(self, call_values: _Values, timeout: float | None, wanted: Names) -> Iterator[CallResult]:
        """Make one call, and yield its result. An error in the block fails the call too.

        The error of a failed call gains a note, with the command line, what was printed and the kept folder.
        """
        with ExitStack() as stack:
            space = workspace.current.get()
            if space is None:  # the call is no part of a run of this program
                space = stack.enter_context(workspace.for_whole_run(WorkspaceSettings.for_new_run()))
                assert space is not None
            make_call = self._call_persistent if self.is_persistent else self._call_afresh
            yield stack.enter_context(make_call(space, call_values, timeout, wanted))

    @contextmanager
    def _call_afresh(
        self, space: Workspace, call_values: _Values, timeout: float | None, wanted: Names
    ) -> Iterator[CallResult]:
        """Start the program in a new folder, wait for its end, and read its outputs."""
        words = self._filled_words(call_values)
        folder = space.new_folder(self.files)
        transcript = CallTranscript(self._as_typed(words), self.base)
        result = CallResult(notes=set(self._installation.notes))
        with _ending_call(space, folder, transcript):
            output_file = self._prepare_folder(space, folder, call_values)
            deadline, began = Deadline(timeout), time.perf_counter()
            is_stdout_a_log = output_file is not None and self.parse is None
            running = transcript.running = self._start(space, folder, words, call_values, is_stdout_a_log)
            try:
                _wait_for_exit(running, deadline, output_file)
                result.seconds = time.perf_counter() - began
                if not running.wait_for_leftovers():
                    result.notes.add(running_program.LEFTOVER_NOTE)
            finally:
                running.close()
                space.check_wanted()
                self._check_files(folder)
            if running.process.returncode:
                raise UnusableOutput(f"{running.describe_exit()}{transcript.last_complaint()}")
            self._read_outputs(result, transcript, folder, output_file, wanted, timeout)
            space.note_rewritten_files(folder)
            result.notes |= space.notes
            yield result
            space.release(folder, transcript.logs() if space.settings.is_replay else {})

    @contextmanager
    def _call_persistent(
        self, space: Workspace, call_values: _Values, timeout: float | None, wanted: Names
    ) -> Iterator[CallResult]:
        """Send a request to this thread's instance of the program, which is started if there is none."""
        request = encode_request(call_values)
        words = self._filled_words({})
        transcript = CallTranscript(self._as_typed(words), self.base, request=request)
        key = self, threading.get_ident()
        while True:
            instance = space.persistent_programs.pop(key, None)  # it is put back only if this call succeeds
            assert instance is None or isinstance(instance, PersistentProgram)
            folder = instance.folder if instance else space.new_folder(self.files)
            with _ending_call(space, folder, transcript), ExitStack() as unless_successful:
                if not instance:
                    instance = PersistentProgram(self._start(space, folder, words, {}), folder, space)
                unless_successful.callback(instance.running.close)
                transcript.running, began = instance.running, time.perf_counter()
                try:
                    answer = instance.exchange(request, call_values[SEED], timeout)
                except EndedBetweenCalls:  # this call is not at fault, so a new instance gets it
                    watchdog.remove_folder(folder.root)
                    continue
                finally:
                    self._check_files(folder)
                yield CallResult(answer, set(self._installation.notes), time.perf_counter() - began)
                unless_successful.pop_all()
                space.persistent_programs[key] = instance
                return

    def _filled_words(self, call_values: _Values) -> list[str]:
        """Return the command line of one call."""
        paths = self._installation.paths
        return [word.fill(call_values) if isinstance(word, Pattern) else paths[word] for word in self.words]

    def _as_typed(self, words: list[str]) -> list[str]:
        """Return the command line to show, in which a program from the PATH goes by its name."""
        first = self.words[0]
        return [first.name, *words[1:]] if isinstance(first, InstalledFile) and first.is_on_path else words

    def _prepare_folder(self, space: Workspace, folder: CallFolder, call_values: _Values) -> Path | None:
        """Write the templates, and return the path of the output file, if there is one."""
        with space.explaining_disk_errors():
            for template in self.templates:
                content = template.pattern.fill(call_values).encode(template.encoding, "surrogateescape")
                input_files.write_file(folder.working / template.name, content, template.mode)
            if self.output is None:
                return None
            output_file = folder.working / self.output.fill(call_values)
            if self.output.placeholders:
                if not Path(os.path.normpath(output_file)).is_relative_to(folder.root):
                    raise InputError(
                        f"output is {output_file}, outside the call's folder. Name a file in it."
                    )
                output_file.parent.mkdir(parents=True, exist_ok=True)
                output_file.unlink(missing_ok=True)  # an input of that name must not pass for the output
            return output_file

    def _start(
        self,
        space: Workspace,
        folder: CallFolder,
        words: list[str],
        call_values: _Values,
        is_stdout_a_log: bool = False,
    ) -> RunningProgram:
        """Start the program's first process."""
        variables = {name: pattern.fill(call_values) for name, pattern in self.variables}
        executable = os.path.join(folder.working, words[0])  # an absolute path stays as it is
        return RunningProgram(
            words, executable, variables, folder, space, self.is_persistent, is_stdout_a_log
        )

    def _read_outputs(
        self,
        result: CallResult,
        transcript: CallTranscript,
        folder: CallFolder,
        output_file: Path | None,
        wanted: Names,
        timeout: float | None,
    ) -> None:
        """Put into the result what the user's ``parse`` returns, or what the output holds."""
        assert transcript.running is not None
        data, source = bytes(transcript.running.stdout.data), "the program's output"
        if self.parse:
            text = data.decode("utf-8-sig", "replace").replace("\r\n", "\n")
            result.value = guard.with_timeout(self.parse, timeout)(folder.working, text)
            return
        if output_file:
            name = output_file.relative_to(folder.working).as_posix()
            data = _read_output_file(output_file, name)
            transcript.output_file, source = (name, data), f"the program's output {name}"
        try:
            is_table = output_file is not None and output_file.suffix.lower() in _TABLE_SUFFIXES
            output = reading.read(reading.decode(data), wanted, is_table)
        except UnreadableOutput as error:
            raise UnusableOutput(f"{source} {error}") from None
        result.value = _with_labelled_rows(output)
        result.unread = output.unread

    @cached_property
    def _installation(self) -> LocalInstallation:
        search_path = dict(self.variables).get("PATH")
        files = [word for word in self.words if isinstance(word, InstalledFile)]
        return LocalInstallation(files, search_path.fill({}) if search_path else None)

    def _check_files(self, folder: CallFolder) -> None:
        """Raise InputError if a file that calls share has changed."""
        if folder.copies:
            folder.copies.check()
        self._installation.check()


def encode_request(call_values: _Values) -> bytes:
    """Return the line of JSON that asks a persistent program for one call."""
    request = {}
    for name, value in call_values.items():
        try:
            request[name] = placeholders.to_plain(value)
        except TypeError as error:
            raise InputError(
                f"The parameter {name!r} cannot be sent to the program as JSON: {error}. Give a number, a "
                "bool, text, or a list or a dict of those."
            ) from None
    return json.dumps(request).encode()


@contextmanager
def _ending_call(space: Workspace, folder: CallFolder, transcript: CallTranscript) -> Iterator[None]:
    """Keep the folder and add the report to the error if the call fails. If it is cancelled, remove it."""
    try:
        try:
            yield
        except (Exception, SystemExit, guard.TimedOut) as error:
            report = transcript.report(folder)
            error.add_note(f"{report}\n{space.keep(folder, transcript.logs())}")
            raise
    except BaseException:
        watchdog.remove_folder(folder.root)
        raise


def _wait_for_exit(running: RunningProgram, deadline: Deadline, output_file: Path | None) -> None:
    """Read what the program prints until its first process exits, and watch the size of its output file."""
    while not running.has_exited():
        running.read(deadline.next_wait())
        if output_file and (stamp := input_files.stamp_of(output_file)) and stamp.size > MAX_OUTPUT_BYTES:
            running.close()
            os.truncate(output_file, running_program.TAIL_BYTES)  # its folder is kept
            raise running_program.too_much_output(output_file.name, MAX_OUTPUT_BYTES)


def _read_output_file(path: Path, name: str) -> bytes:
    """Return the contents of the file that the program should have written."""
    if not path.is_file():
        raise UnusableOutput(f"the program ended with exit code 0, but did not write its output {name}")
    if path.stat().st_size > MAX_OUTPUT_BYTES:
        raise running_program.too_much_output(name, MAX_OUTPUT_BYTES)
    return path.read_bytes()


def _with_labelled_rows(output: reading.ProgramOutput) -> object:
    """Return the outputs, with a table's rows labelled by its leading text columns as a data frame's are."""
    if not (output.column_names and isinstance(output.value, dict)):
        return output.value
    others = {name: value for name, value in output.value.items() if name not in output.column_names}
    columns = {name: output.value[name] for name in output.column_names}
    is_one_table = len(set(map(len, columns.values()))) == 1
    return others | (values.label_by_leading_text(columns) if is_one_table else columns)
