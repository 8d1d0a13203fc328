"""This module reads and writes a store's files, on any file system that PyArrow knows.

Every write is atomic: a file appears whole or not at all. Names are relative to the store's root, with "/" as
the separator.
"""

import copy
import errno
import os
import posixpath
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Self, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from distsim.errors import InputError, StoreError
from distsim.store import deadlines

T = TypeVar("T")

_OBJECT_STORES = ("s3", "gcs", "abfs")  # these have no atomic rename
_FAIL_FAST_ATTEMPTS = 2  # at each request; by default, S3's client retries for half a minute
# Google Cloud's client retries a request for 15 minutes by default. These limits are within those of S3's: in
# general, and for a caller that does its own retrying.
_GCS_RETRY_SECONDS, _GCS_FAIL_FAST_SECONDS = 2, 1
# This is the advice about a damaged file, by its top folder. A file of any other folder must be written
# again, since a result that lacked it would load with no sign of the loss.
_DAMAGE_ADVICE = dict.fromkeys(("runs", "state", "trace", "failures", "parameters"), "move it away") | {
    "observations": "make a new run with the same seed"
}
_DEFAULT_DAMAGE_ADVICE = "resume the run, which writes it again"


class UnreadableStoreError(StoreError, InputError):
    """The store gave no answer, or denied access. It may be down, or be the wrong place."""


class DamagedFileError(InputError):
    """One file is not what distsim wrote."""


def describe_cause(error: BaseException) -> str:
    """Return the cause of a file system's error, as a clause for a message."""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full"
    cause = error.__cause__ if isinstance(error, UnreadableStoreError) else error
    return str(cause).rstrip(". ")


def to_parquet(table: pa.Table) -> pa.Buffer:
    """Return a table as the bytes of a Parquet file, with page checksums to detect a changed bit."""
    sink = pa.BufferOutputStream()
    texts = [field.name for field in table.schema if pa.types.is_string(field.type)]
    # Consecutive indices take almost no space as differences.
    encodings = {"index": "DELTA_BINARY_PACKED"} if "index" in table.column_names else None
    pq.write_table(table, sink, use_dictionary=texts, column_encoding=encodings, write_page_checksum=True)
    return sink.getvalue()


class StoreFolder:
    """The root folder of a store, opened from the user's ``out``, which is a path or a URI."""

    def __init__(self, out: object) -> None:
        if not isinstance(out, str | os.PathLike) or not os.fspath(out):
            raise InputError(f"out must be a folder or a URI, not {out!r}.")
        self.label: str = os.fspath(out)  # as the user wrote it, for messages
        try:
            if "://" in self.label:
                self.file_system, root = fs.FileSystem.from_uri(_with_defaults(self.label))
            else:
                self.file_system = fs.LocalFileSystem()
                root = os.path.abspath(os.path.expanduser(self.label))
        except (OSError, ValueError, pa.ArrowException) as error:
            raise InputError(f"out={self.label!r} cannot be opened: {error}") from None
        self._root: str = root.replace(os.sep, "/").rstrip("/")
        self.is_local = self.file_system.type_name == "local"

    def failing_fast(self) -> Self:
        """Return the same folder with few automatic retries, for a caller that does its own retrying."""
        if self.file_system.type_name == "s3":
            changes = {
                "retry_strategy": fs.AwsDefaultS3RetryStrategy(max_attempts=_FAIL_FAST_ATTEMPTS),
                "allow_delayed_open": True,  # a small file takes one request, not three
            }
        elif self.file_system.type_name == "gcs":
            changes = {"retry_time_limit": timedelta(seconds=_GCS_FAIL_FAST_SECONDS)}
        else:
            return self
        rebuild, (options, *_) = self.file_system.__reduce__()  # as pickling would make it again
        folder = copy.copy(self)
        folder.file_system = rebuild(options | changes)
        return folder

    @property
    def address(self) -> str:
        """Return a URI or an absolute path, which opens this store from any working folder."""
        return self.label if "://" in self.label else (self._root or "/")

    def path(self, name: str) -> str:
        """Return a file's full path on its file system."""
        return f"{self._root}/{name}"

    def _request(self, request: Callable[[], T], size: int = 0) -> T:
        """Make a request that sends ``size`` bytes, with a deadline if the file system has none."""
        return deadlines.answered(request, size) if self.file_system.type_name == "gcs" else request()

    @contextmanager
    def _translating_read_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UnreadableStoreError(f"{self.label} cannot be read: {error}") from error

    def entries(self, subfolder: str) -> list[fs.FileInfo]:
        """Return the entries of a subfolder, of which there are none if it does not exist."""
        with self._translating_read_errors():
            selector = fs.FileSelector(self.path(subfolder), allow_not_found=True)
            return list(self.file_system.get_file_info(selector))

    def names(self, subfolder: str) -> list[str]:
        """Return the sorted base names of a subfolder's entries."""
        return sorted(info.base_name for info in self.entries(subfolder))

    def read(self, name: str) -> bytes | None:
        """Return a file's bytes, or None if there is no such file."""
        with (
            self._translating_read_errors(),
            suppress(FileNotFoundError),
            self._request(
                lambda: self.file_system.open_input_stream(self.path(name), compression=None)
            ) as file,
        ):
            return bytes(file.read())
        return None

    def read_table(self, name: str, required: Sequence[str] = (), read_all: bool = True) -> pa.Table | None:
        """Return the table in a Parquet file, or None if there is no such file.

        Raise DamagedFileError if it cannot be parsed, fails a checksum, or lacks a ``required`` column. The
        other columns are read only with ``read_all``.
        """
        try:
            data = self.read(name)
        except UnreadableStoreError as error:
            if not self.is_local:  # an outage says nothing about the file
                raise
            raise self._damage_error(name, describe_cause(error)) from None
        if data is None:
            return None
        columns = None if read_all else list(required)
        try:
            file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
            table = file.read(columns, use_threads=False)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damage_error(name, describe_cause(error)) from None
        if missing := set(required) - set(table.column_names):
            raise self._damage_error(name, f"it has no column {min(missing)!r}")
        return table

    def _damage_error(self, name: str, cause: str) -> DamagedFileError:
        """Return an error that names the file, says on one line what is wrong, and advises what to do."""
        store = self.label.partition("?")[0].rstrip("/")
        cause = " ".join(cause.split())
        advice = _DAMAGE_ADVICE.get(name.partition("/")[0], _DEFAULT_DAMAGE_ADVICE)
        return DamagedFileError(f"{store}/{name} is damaged ({cause}). Restore it, or {advice}.")

    def write(self, name: str, data: bytes | pa.Buffer, staging: str) -> None:
        """Write a file atomically. It is first written in ``staging``, a subfolder that readers ignore."""
        staged = self.path(f"{staging}/{uuid.uuid4().hex}.tmp")
        if self.file_system.type_name in _OBJECT_STORES:
            self._write_by_copying(self.path(name), data, staged)
        else:
            self._write_by_renaming(self.path(name), data, staged)

    def _write_by_copying(self, target: str, data: bytes | pa.Buffer, staged: str) -> None:
        """Upload to the object ``staged``, and copy that to the target.

        Arrow publishes whatever a stream holds when an exception closes it, but a copy is all or nothing.
        """

        def upload() -> None:
            with self.file_system.open_output_stream(staged, compression=None) as stream:
                stream.write(data)

        self._request(upload, len(data))
        self._request(lambda: self.file_system.copy_file(staged, target), len(data))
        with suppress(OSError):
            self._request(lambda: self.file_system.delete_file(staged))

    def _write_by_renaming(self, target: str, data: bytes | pa.Buffer, staged: str) -> None:
        """Write the file inside a new folder ``staged``, and move it to the target."""
        parent, name = posixpath.split(target)
        staged_file = f"{staged}/{name}"
        try:
            self.file_system.create_dir(staged)
            if self.is_local:
                with open(staged_file, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            else:
                with self.file_system.open_output_stream(staged_file) as stream:
                    stream.write(data)
            if self.file_system.get_file_info(parent).type == fs.FileType.NotFound:
                # Readers fail on an empty folder, so a new one arrives together with its first file.
                self.file_system.create_dir(posixpath.dirname(parent))
                with suppress(OSError):  # another run may have created it just now
                    self.file_system.move(staged, parent)
                    return
            self.file_system.move(staged_file, target)
        finally:
            with suppress(OSError):
                self.file_system.delete_dir(staged)

    def clear_staging(self, staging: str) -> None:
        """Delete what interrupted writes have left in a staging folder."""
        for info in self.entries(staging):
            if info.base_name.endswith(".tmp"):
                delete = self.delete if info.is_file else self.delete_folder
                delete(f"{staging}/{info.base_name}")

    def delete(self, name: str) -> None:
        """Delete a file, if it exists."""
        with suppress(FileNotFoundError):
            self._request(lambda: self.file_system.delete_file(self.path(name)))

    def delete_folder(self, name: str) -> None:
        """Delete a subfolder and its contents, if it exists."""
        with suppress(FileNotFoundError):
            self.file_system.delete_dir(self.path(name))


def _with_defaults(uri: str) -> str:
    """Add to a URI the settings for which PyArrow's own defaults will not do.

    Without the environment's AWS region, PyArrow would ask Amazon for it, even if the endpoint is elsewhere.
    """
    separator = "&" if "?" in uri else "?"
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if uri.startswith("s3://") and region and "region=" not in uri:
        return f"{uri}{separator}region={region}"
    if uri.startswith(("gs://", "gcs://")) and "retry_limit_seconds=" not in uri:
        return f"{uri}{separator}retry_limit_seconds={_GCS_RETRY_SECONDS}"
    return uri
