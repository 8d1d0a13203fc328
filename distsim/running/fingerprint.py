"""What a resumed run must have in common with the stored one: the snapshot's code, values and data files.

Each part has two digests, and is unchanged if either is. The portable one holds on another version of
Python and in another folder. The exact one holds where there is no source to read.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import file_digest
from pathlib import Path
from typing import Any

from distsim.running.about import MODEL
from distsim.snapshot import data_files, writes
from distsim.snapshot.digest import Describer
from distsim.snapshot.graph import ABSENT, Snapshot
from distsim.snapshot.source import digest

_HELD = " (or a helper, a setting or a table that it uses)"
_MOST_ENTRIES = 1000  # of a dict that the model writes to, which are compared one by one

Digests = list[str]  # portable, and exact


class _Reading:
    """The digests of some values, at one moment."""

    def __init__(self, identity: Mapping[str, Any], snapshot: Snapshot, portable: bool = True) -> None:
        self._snapshot = snapshot
        self.reach = snapshot.reach([snapshot.root(value, part) for part, value in identity.items()])
        self._home, written = data_files.home_of(self.reach) if portable else None, writes.written(self.reach)
        self.strings: set[str] = set()
        self.parts: dict[str, Digests] = {}
        # What the model writes to, or might reach by a computed name.
        working = {v.label: v.value for v in self.reach.perhaps() if v.value is not ABSENT}
        for part, value in identity.items():
            self.parts[part], found = self._digests(value, written, is_copied=not part.startswith(MODEL))
            working |= found
        self.working = {label: self._digests(value, set())[0] for label, value in _entries(working)}

    def _digests(
        self, value: Any, written: set[writes.Place], is_copied: bool = False
    ) -> tuple[Digests, dict[str, Any]]:
        portable = Describer(self._snapshot, self.reach, self._home, written, is_copied)
        text = portable.describe(value)
        self.strings |= portable.strings
        if portable.is_plain or self._home is None:
            return [text, text], portable.working_state
        exact = Describer(self._snapshot, self.reach, None, written, is_copied)
        return [text, exact.describe(value)], portable.working_state


def _entries(working: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """One dict may hold both settings and counts."""
    for label, value in working.items():
        if isinstance(value, dict) and len(value) <= _MOST_ENTRIES:
            yield from ((f"{key!r:.40} of {label}", item) for key, item in list(value.items()))
        else:
            yield label, value


def _agree(before: Digests, now: Digests) -> bool:
    return any(a == b for a, b in zip(before, now, strict=True))


class Fingerprint:
    def __init__(self, identity: Mapping[str, Any], snapshot: Snapshot) -> None:
        """``identity`` has the model, its parameters and its options, by what a message calls them."""
        self._identity, start = identity, _Reading(identity, snapshot)
        self._parts, self._working = start.parts, start.working
        self._as_left: dict[str, Digests] = {}  # by the model's own work
        self._files = _DataFiles(data_files.named(start.strings, start.reach))
        self.digest = digest(json.dumps({part: both[0] for part, both in self._parts.items()}))

    def after_work(self, final: bool) -> None:
        """Read the model again. What it has changed itself is no reason to refuse a resume."""
        if not final and (self._as_left or not self._working):
            return
        with suppress(RuntimeError):  # the model is still running, and has resized a dict
            now = _Reading(
                {k: v for k, v in self._identity.items() if k.startswith(MODEL)}, Snapshot(), portable=False
            )
            self._working = {k: v for k, v in self._working.items() if _agree(now.working.get(k, v), v)}
            self._as_left = now.parts

    def header(self) -> dict[str, Any]:
        return {
            "identity": self._parts,
            "identity_as_left": self._as_left,
            "working_state": self._working,
            "files": self._files.hashes(),
        }

    def changes(self, header: Mapping[str, Any]) -> list[str]:
        """Since the run that this header is of. Each forbids a resume."""
        stored, missing, found = header["identity"], ["not given"] * 2, []
        for part in dict.fromkeys([*stored, *self._parts]):
            before, now = stored.get(part, missing), self._parts.get(part, missing)
            if _agree(before, now) or _agree(header["identity_as_left"].get(part, before), now):
                continue
            if "#" in before[0] + now[0]:
                found.append(f"{part} changed{_HELD * part.startswith(MODEL)}")
            else:
                found.append(f"{part} was {before[0]}, and is now {now[0]}")
        files = self._files.hashes().items()
        return found + [
            f"the file {name} changed" for name, now in files if header["files"].get(name, now) != now
        ]

    def go_on_from(self, header: Mapping[str, Any]) -> None:
        """The model as it first was stays the standard, though this process may have used it since."""
        self._parts, self._working = header["identity"], header["working_state"]

    def doubts(self, header: Mapping[str, Any]) -> list[str]:
        """Warnings of changes that may be the user's or the model's own."""
        stored = header["working_state"]
        return [
            f"Since the run began, {label} has changed. The model may have done that itself, or may not use "
            "it. If you changed it and it matters, this result mixes two models: start a new run."
            for label, now in self._working.items()
            if not _agree(stored.get(label, now), now)
        ]


class _DataFiles:
    """Hashes of the files that the model names. One that changes during the run is output, not data."""

    def __init__(self, files: list[tuple[str, Path]]) -> None:
        self._watched: list[tuple[str, Path, Any, str]] = []
        for name, path in files:
            with suppress(OSError), path.open("rb") as file:
                self._watched.append((name, path, _stamp(path), file_digest(file, "sha256").hexdigest()[:24]))

    def hashes(self) -> dict[str, str]:
        """A name may lead to one file from the working folder, and to another from the model's."""
        self._watched = [entry for entry in self._watched if _stamp(entry[1]) == entry[2]]
        by_name: dict[str, set[str]] = {}
        for name, _, _, content in self._watched:
            by_name.setdefault(name, set()).add(content)
        return {name: " ".join(sorted(contents)) for name, contents in by_name.items()}


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return path.stat().st_size, path.stat().st_mtime_ns
    return None
