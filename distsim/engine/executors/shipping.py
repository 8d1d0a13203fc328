"""Pack what a worker needs before its first task: the model, the user's files and Python's settings."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from distsim.engine.executors import ambient, folders
from distsim.engine.tasks import AnySampler, AnyTask
from distsim.errors import InputError
from distsim.models.programs.workspace import WorkspaceSettings
from distsim.snapshot import jit, packing
from distsim.snapshot.digest import ValueDescriber
from distsim.snapshot.graph import Snapshot
from distsim.snapshot.unpacking import SerializedSnapshot

STATE_ADVICE = "Keep plain data in it: numbers, arrays, lists, dicts or simple objects."


class Workload(NamedTuple):
    """A run's samplers (the objects that do its tasks), and a snapshot of the code and values they use."""

    samplers: list[AnySampler]
    snapshot: Snapshot
    timed: bool = False  # whether its calls have a timeout
    models_with_settings: Sequence[object] = ()  # the user's models, if they assign settings such as g.nurses
    workspace: WorkspaceSettings | None = None  # if its calls have private folders
    program_files: Sequence[str] = ()  # the paths of the files that its outside programs need
    may_use_files: bool = False  # whether the workers should note the files that its calls open


class PackedModel(NamedTuple):
    """The pickled samplers, with the settings to run them under and whether calls have a timeout."""

    serialized: SerializedSnapshot
    settings: ambient.InterpreterSettings
    timed: bool
    may_use_files: bool = False


class Shipment:
    """Everything that is sent to a run's workers.

    It is packed before the model has run, so that workers get the model as it stood when the user started the
    run. ``left_behind`` describes the values that could not be sent.
    """

    def __init__(self, workload: Workload, remote: bool = False, folder: Path | None = None) -> None:
        """Pack the workload. ``remote`` says that the workers may be on other machines."""
        snapshot = workload.snapshot
        root = snapshot.root([*workload.samplers, workload.models_with_settings, workload.workspace])
        reach = snapshot.reachable_from([root], whole_modules=True)
        self.notes: list[str] = []
        self._workload, self._reach, self._folder = workload, reach, folder
        if remote:
            self.folders = folders.archived(reach, self._strings(), folder, self.notes, self._private_files())
        else:
            self.folders = folders.on_this_machine(reach)
        packed = packing.pack(snapshot, root, self.folders.holds if remote else None)
        self.model = PackedModel(packed.serialized, ambient.capture(), workload.timed, workload.may_use_files)
        self.left_behind = packed.unsent_variables
        consequence = "So each worker uses the one that importing its file makes, as it then is."
        self.notes += [f"{description} {consequence}" for description in self.left_behind]
        self.needs_compiling = bool(jit.dispatchers(reach))
        self.messages = packing.TaskSerializer(packed.definitions)
        self._sampler_numbers = {sampler: k for k, sampler in enumerate(workload.samplers)}

    def _strings(self) -> Iterable[str]:
        """Return the strings among the model's values, some of which name data files."""
        describer = ValueDescriber(self._workload.snapshot, self._reach)
        describer.describe(self._workload.samplers)
        return describer.strings

    def _private_files(self) -> list[str]:
        """Return the paths of the files that the private folders of calls are filled from."""
        workspace = self._workload.workspace
        python_files = workspace and workspace.python_files
        return [*self._workload.program_files, *(python_files.sources if python_files else ())]

    def paths_in_use(self) -> list[str]:
        """Return the folders and files that a worker must see for itself, if it is sent no archive."""
        return [*folders.in_use(self._reach, self._strings(), self._folder), *self._private_files()]

    def pack_task(self, sampler: AnySampler, task: AnyTask) -> bytes:
        """Pickle a task, with the number by which a worker finds its sampler."""
        try:
            return self.messages.dumps((self._sampler_numbers[sampler], task))
        except Exception as error:
            message = f"The model's state cannot be sent to a worker: {error}. {STATE_ADVICE}"
            raise InputError(message) from error
