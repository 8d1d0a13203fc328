"""All that a worker gets before its first task: the snapshot, the user's files and the ambient settings."""

from pathlib import Path
from typing import NamedTuple

from distsim.engine.executors import ambient, folders
from distsim.engine.tasks import AnyKernel, AnyTask
from distsim.errors import InputError
from distsim.snapshot import jit, packing
from distsim.snapshot.digest import Describer
from distsim.snapshot.graph import Snapshot
from distsim.snapshot.unpacking import Parcel

STATE_CURE = "Keep plain data in it: numbers, arrays, lists, dicts or simple objects."


class Cargo(NamedTuple):
    """The distinct kernels of a run, and the snapshot that was taken of them."""

    kernels: list[AnyKernel]
    snapshot: Snapshot
    timed: bool = False  # whether its calls have a timeout


class Load(NamedTuple):
    parcel: Parcel
    ambient: ambient.Ambient
    timed: bool


class Shipment:
    """Packed before the model has run, so that workers get it as it stood when the call was made."""

    def __init__(self, cargo: Cargo, remote: bool = False, folder: Path | None = None) -> None:
        """``remote`` if the workers may be on other machines."""
        snapshot, root = cargo.snapshot, cargo.snapshot.root(cargo.kernels)
        reach = snapshot.reach([root], whole_modules=True)
        self.notes: list[str] = []
        if remote:
            (describer := Describer(snapshot, reach)).describe(cargo.kernels)
            self.folders = folders.archived(reach, describer.strings, folder, self.notes)
        else:
            self.folders = folders.on_this_machine(reach)
        packed = packing.pack(snapshot, root, self.folders.holds if remote else None)
        self.load = Load(packed.parcel, ambient.capture(), cargo.timed)
        self.left_behind = packed.left_behind
        self.notes += [
            f"{what} So each worker uses the one that importing its file makes, as it then is."
            for what in packed.left_behind
        ]
        self.needs_compiling = bool(jit.dispatchers(reach))
        self.messages = packing.Messages(packed.definitions)
        self._numbers = {kernel: k for k, kernel in enumerate(cargo.kernels)}

    def order(self, kernel: AnyKernel, task: AnyTask) -> bytes:
        try:
            return self.messages.dumps((self._numbers[kernel], task))
        except Exception as error:
            raise InputError(
                f"The model's state cannot be sent to a worker: {error}. {STATE_CURE}"
            ) from error
