"""This module checks that a resumed run has the same code, values and data files as the stored one.

A run's identity has several parts: the model, each parameter and each option. Each part has two digests, and
is unchanged if either is. The portable digest holds on another version of Python and in another folder. The
exact digest holds where there is no source to read.

Variables that the model writes to, or might reach by a computed name, are its working state. A change there
may be the model's own doing, so it gives a warning. Any other change forbids the resume.
"""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.models.programs import input_files
from distsim.running.describing import describe_values
from distsim.running.metadata import GRID_PHRASE, MODEL_PHRASE, PARAMETER_PHRASE, ScenarioList
from distsim.snapshot import data_files, modules, writes
from distsim.snapshot.digest import ValueDescriber
from distsim.snapshot.graph import ABSENT, Snapshot
from distsim.snapshot.source import digest
from distsim.stats import Array

# A dict in the working state is compared entry by entry up to this size, and otherwise as a whole. It is a
# judgement, which trades a precise warning against the size of each checkpoint.
_MAX_DICT_ENTRIES = 1000

# The portable digest, and the exact one. A short value is its own digest; a hashed one holds a "#".
Digests = list[str]


class _IdentityDigests:
    """The digests of a run's identity, and of its model's working state, at one moment.

    Unless ``portable`` is true, the exact digest stands for both, which is quicker.
    """

    def __init__(self, identity: Mapping[str, object], snapshot: Snapshot, portable: bool = True) -> None:
        self._snapshot = snapshot
        self.reach = snapshot.reachable_from([snapshot.root(value, part) for part, value in identity.items()])
        self._model_folder = data_files.model_folder(self.reach) if portable else None
        self._written = written = writes.written_places(self.reach)
        self.strings: set[str] = set()  # all that were met, since any may name a data file
        self.parts: dict[str, Digests] = {}
        working_state = {
            variable.label: variable.value
            for variable in self.reach.possibly_reached()
            if variable.value is not ABSENT and variable.value is not sys.modules["distsim"]
        }
        for part, value in identity.items():
            is_copied = not part.startswith(MODEL_PHRASE)
            self.parts[part], left_out = self._digests(value, written, is_copied)
            working_state |= left_out
        self.working_state = {
            label: self._digests(value, set())[0] for label, value in _split_dicts(working_state)
        }

    def of_scenarios(self, scenarios: ScenarioList) -> Array:
        """Return the digests by which a roster recognizes each scenario, with shape (scenarios, 3).

        Each value is described by itself, so that its text does not depend on the other scenarios.
        """
        by_id: dict[int, Digests] = {}  # a grid shares each value among many scenarios
        rows = []
        for overrides, label in zip(scenarios.overrides, scenarios.labels, strict=True):
            params = scenarios.effective_params(overrides)
            for value in params.values():
                if id(value) not in by_id:
                    by_id[id(value)] = self._digests(value, self._written, is_copied=True)[0]
            texts = [[(name, by_id[id(value)][k]) for name, value in params.items()] for k in (0, 1)]
            rows.append([_short_hash(part) for part in (*texts, (label, describe_values(overrides)))])
        return np.array(rows, dtype=np.uint64)

    def _digests(
        self, value: object, written: set[writes.Place], is_copied: bool = False
    ) -> tuple[Digests, Mapping[str, object]]:
        """Return a value's two digests, and the working state that was left out of them, by label."""
        portable = ValueDescriber(self._snapshot, self.reach, self._model_folder, written, is_copied)
        text = portable.describe(value)
        self.strings |= portable.strings
        if portable.is_independent_of_home or self._model_folder is None:
            return [text, text], portable.working_state
        exact = ValueDescriber(self._snapshot, self.reach, None, written, is_copied)
        return [text, exact.describe(value)], portable.working_state


def _short_hash(data: object) -> int:
    """Return a hash of JSON data in 64 bits. Two of 100,000 scenarios collide less than once in 10**9."""
    return int(digest(repr(data))[:16], 16)


def _split_dicts(working_state: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Yield each label and value, but a dict entry by entry, since it may mix settings and counts."""
    for label, value in working_state.items():
        if isinstance(value, dict) and len(value) <= _MAX_DICT_ENTRIES:
            yield from ((f"{key!r:.40} of {label}", item) for key, item in list(value.items()))
        else:
            yield label, value


def _agree(before: Digests, now: Digests) -> bool:
    """Return whether either of the two digests is unchanged."""
    return any(a == b for a, b in zip(before, now, strict=True))


class Fingerprint:
    """The digests of a run's identity and data files, which a checkpoint stores and a resume compares.

    ``identity`` is that of ``RunMetadata``. The attribute ``digest`` sums up all its portable digests.
    ``more_files`` are the paths of data files that the identity does not name.
    """

    def __init__(
        self, identity: Mapping[str, object], snapshot: Snapshot, more_files: Iterable[str] = ()
    ) -> None:
        self._at_start = at_start = _IdentityDigests(identity, snapshot)
        self._identity = identity
        self._parts = at_start.parts
        self._working_state = at_start.working_state
        self._parts_after_work: dict[str, Digests] = {}  # the model as its own calls have left it
        strings = at_start.strings.union(more_files)
        self._files = _DataFileHashes(data_files.find_named_files(strings, at_start.reach))
        self._absent_files: dict[str, str] = {}  # the stored hashes of files that only dropped scenarios name
        self.digest = digest(json.dumps({part: portable for part, (portable, _) in self._parts.items()}))

    def scenario_digests(self, scenarios: ScenarioList) -> Array:
        """Return the digests of a sweep's or a selection's scenarios. Call this before the model runs."""
        return self._at_start.of_scenarios(scenarios)

    def note_changes_by_model(self, final: bool) -> None:
        """Digest the model again after it has run. What it has changed itself must not forbid a resume.

        Before the ``final`` call this is done only once, and only if the model has working state.
        """
        if not final and (self._parts_after_work or not self._working_state):
            return
        models = {part: value for part, value in self._identity.items() if part.startswith(MODEL_PHRASE)}
        with suppress(RuntimeError):  # the model is still running, and has resized a dict
            now = _IdentityDigests(models, Snapshot(), portable=False)
            self._working_state = {
                label: digests
                for label, digests in self._working_state.items()
                if _agree(now.working_state.get(label, digests), digests)
            }
            self._parts_after_work = now.parts

    def header(self) -> JsonObject:
        """Return the fingerprint's entries in a checkpoint's header."""
        return {
            "identity": self._parts,
            "identity_as_left": self._parts_after_work,
            "working_state": self._working_state,
            "files": self._absent_files | self._files.hashes(),
        }

    def changes(self, header: JsonObject, apart_from_scenarios: bool = False) -> list[str]:
        """Describe each change since the run with this checkpoint header. Any one forbids a resume.

        With ``apart_from_scenarios``, leave out what the scenarios' own digests cover: the grid, and any
        parameter that is fixed in only one of the two calls, since all the other's scenarios may set it.
        """
        stored = header["identity"]
        absent = ["not given"] * 2
        changes = []
        for part in dict.fromkeys([*stored, *self._parts]):
            before, now = stored.get(part, absent), self._parts.get(part, absent)
            is_swept = part.startswith(PARAMETER_PHRASE) and absent in (before, now)
            if apart_from_scenarios and (part == GRID_PHRASE or is_swept):
                continue
            if _agree(before, now) or _agree(header["identity_as_left"].get(part, before), now):
                continue
            if _agree(before, self._parts_with_distsim.get(part, absent)):
                continue
            if "#" not in before[0] + now[0]:
                changes.append(f"{part} was {before[0]}, and is now {now[0]}")
            elif part.startswith(MODEL_PHRASE):
                changes.append(f"{part} changed (or a helper, a setting or a table that it uses)")
            else:
                changes.append(f"{part} changed")
        for name, file_hash in self._files.hashes().items():
            if header["files"].get(name, file_hash) != file_hash:
                changes.append(f"the file {name} changed")
        return list(dict.fromkeys(changes))

    @cached_property
    def _parts_with_distsim(self) -> dict[str, Digests]:
        """Return the digests that count distsim as the user's, as those of an editable install may."""
        token = modules.distsim_is_user_module.set(True)
        try:
            return _IdentityDigests(self._identity, Snapshot()).parts
        finally:
            modules.distsim_is_user_module.reset(token)

    def adopt(self, header: JsonObject, has_grown: bool) -> None:
        """Keep the stored run's digests as the standard, since this process may have used the model since.

        If the run ``has_grown``, only those of the model are kept.
        """
        stored = header["identity"]
        if has_grown:
            stored = self._parts | {part: stored[part] for part in stored if part.startswith(MODEL_PHRASE)}
        self._parts = stored
        if GRID_PHRASE in stored:
            present = self._files.hashes()
            self._absent_files = {name: text for name, text in header["files"].items() if name not in present}
        self._working_state = header["working_state"]

    def working_state_warnings(self, header: JsonObject) -> list[str]:
        """Return a warning for each change in the working state, which may be the user's or the model's."""
        stored = header["working_state"]
        return [
            f"Since the run began, {label} has changed. The model may have done that itself, or may not use "
            "it. If you changed it and it matters, this result mixes two models: start a new run."
            for label, now in self._working_state.items()
            if not _agree(stored.get(label, now), now)
        ]


class _HashedFile(NamedTuple):
    """A data file as it was when the run began."""

    name: str  # as the model spells it
    path: Path
    stamp: tuple[int, int] | None
    content_hash: str


class _DataFileHashes:
    """The hashes of the files that the model names. One that changes during the run is output, not data."""

    def __init__(self, files: list[tuple[str, Path]]) -> None:
        self._files: list[_HashedFile] = []
        for name, path in files:
            with suppress(OSError):
                self._files.append(_HashedFile(name, path, _file_stamp(path), input_files.hash_of(path)))

    def hashes(self) -> dict[str, str]:
        """Return the hashes of the files that are still unchanged, by name.

        A name has two hashes if it leads to one file from the working folder and another from the model's.
        """
        self._files = [file for file in self._files if _file_stamp(file.path) == file.stamp]
        by_name: dict[str, set[str]] = {}
        for file in self._files:
            by_name.setdefault(file.name, set()).add(file.content_hash)
        return {name: " ".join(sorted(hashes)) for name, hashes in by_name.items()}


def _file_stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of last change, or None if it cannot be read."""
    with suppress(OSError):
        return path.stat().st_size, path.stat().st_mtime_ns
    return None
