"""A results folder on any file system that PyArrow knows. Each file appears whole or not at all."""

import copy
import errno
import os
import posixpath
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from distsim.errors import InputError, StoreError

_OBJECT_STORES = ("s3", "gcs", "abfs")
_HASTY_ATTEMPTS = 2  # at each request; left to itself, S3's client goes on for half a minute
# By its folder. To move away any other file would leave a result that only looks whole.
_CURES = dict.fromkeys(("runs", "state", "trace", "failures", "parameters"), "move it away") | {
    "observations": "make a new run with the same seed"
}
_REWRITE = "resume the run, which writes it again"


class Unreadable(StoreError, InputError):
    """The store gave no answer, or refused. It may be down, or be the wrong place."""


class Damaged(InputError):
    """One file is not what distsim wrote."""


def cause_of(error: BaseException) -> str:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full"
    return str(error.__cause__ if isinstance(error, Unreadable) else error).rstrip(". ")


def parquet(table: Any) -> Any:
    """A file's bytes. Its pages have checksums, so that a changed bit is not read as a figure."""
    sink = pa.BufferOutputStream()
    text = [field.name for field in table.schema if pa.types.is_string(field.type)]
    counting = {"index": "DELTA_BINARY_PACKED"} if "index" in table.column_names else None
    pq.write_table(table, sink, use_dictionary=text, column_encoding=counting, write_page_checksum=True)
    return sink.getvalue()


class Folder:
    def __init__(self, out: Any) -> None:
        if not isinstance(out, str | os.PathLike) or not os.fspath(out):
            raise InputError(f"out must be a folder or a URI, not {out!r}.")
        self.label = os.fspath(out)
        try:
            if "://" in self.label:
                self.system, root = fs.FileSystem.from_uri(_with_environment(self.label))
            else:
                self.system, root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(self.label))
        except (OSError, ValueError, pa.ArrowException) as error:
            raise InputError(f"out={self.label!r} cannot be opened: {error}") from None
        self.root = root.replace(os.sep, "/").rstrip("/")
        self.local = self.system.type_name == "local"

    def hasty(self) -> "Folder":
        """The same folder, for a caller that does its own waiting and trying again."""
        if self.system.type_name != "s3":
            return self
        settings = self.system.__reduce__()[1][0] | {
            "retry_strategy": fs.AwsDefaultS3RetryStrategy(max_attempts=_HASTY_ATTEMPTS),
            "allow_delayed_open": True,  # a small file takes one request, not three
        }
        other = copy.copy(self)
        other.system = fs.S3FileSystem(**settings)
        return other

    @property
    def address(self) -> str:
        """Opens it again from any working folder."""
        return self.label if "://" in self.label else self.root or "/"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unreadable(f"{self.label} cannot be read: {error}") from error

    def listing(self, folder: str) -> list[Any]:
        """Arrow's FileInfo of each entry."""
        with self._reading():
            return list(self.system.get_file_info(fs.FileSelector(self.path(folder), allow_not_found=True)))

    def names(self, folder: str) -> list[str]:
        return sorted(info.base_name for info in self.listing(folder))

    def read(self, name: str) -> bytes | None:
        with (
            self._reading(),
            suppress(FileNotFoundError),
            self.system.open_input_stream(self.path(name), compression=None) as file,
        ):
            return bytes(file.read())
        return None

    def read_table(self, name: str, needed: Sequence[str] = (), only: bool = False) -> Any:
        """None if there is no such file. It must have the columns ``needed``; ``only`` reads no others."""
        try:
            data = self.read(name)
        except Unreadable as error:
            if not self.local:  # an outage says nothing about the file
                raise
            raise self._damaged(name, cause_of(error)) from None
        if data is None:
            return None
        try:
            file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
            table = file.read(list(needed) if only else None, use_threads=False)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged(name, cause_of(error)) from None
        if missing := set(needed) - set(table.column_names):
            raise self._damaged(name, f"it has no column {min(missing)!r}")
        return table

    def _damaged(self, name: str, why: str) -> Damaged:
        place, why = self.label.partition("?")[0].rstrip("/"), " ".join(why.split())
        return Damaged(
            f"{place}/{name} is damaged ({why}). Restore it, or "
            f"{_CURES.get(name.partition('/')[0], _REWRITE)}."
        )

    def write(self, name: str, data: Any, staging: str) -> None:
        """It is made in ``staging``, a folder under state/ where no reader looks, and then put in place."""
        staged = self.path(f"{staging}/{uuid.uuid4().hex}.tmp")
        put = self._put_object if self.system.type_name in _OBJECT_STORES else self._put_file
        put(self.path(name), data, staged)

    def _put_object(self, target: str, data: Any, staged: str) -> None:
        """Arrow publishes whatever a stream has when an exception closes it. A copy is all or nothing."""
        with self.system.open_output_stream(staged, compression=None) as stream:
            stream.write(data)
        self.system.copy_file(staged, target)
        with suppress(OSError):
            self.system.delete_file(staged)

    def _put_file(self, target: str, data: Any, staged: str) -> None:
        parent, name = posixpath.split(target)
        try:
            self.system.create_dir(staged)
            with (
                open(f"{staged}/{name}", "wb")
                if self.local
                else self.system.open_output_stream(f"{staged}/{name}") as file
            ):
                file.write(data)
                if self.local:
                    file.flush()
                    os.fsync(file.fileno())
            if self.system.get_file_info(parent).type == fs.FileType.NotFound:
                # Readers fail on an empty folder, so a new one arrives with its first file.
                self.system.create_dir(posixpath.dirname(parent))
                with suppress(OSError):  # another run made it just now
                    return self.system.move(staged, parent)  # type: ignore[no-any-return]
            self.system.move(f"{staged}/{name}", target)
        finally:
            with suppress(OSError):
                self.system.delete_dir(staged)

    def clear_staging(self, staging: str) -> None:
        """Delete what writes that were cut short have left."""
        for info in self.listing(staging):
            if info.base_name.endswith(".tmp"):
                (self.delete if info.is_file else self.delete_folder)(f"{staging}/{info.base_name}")

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.system.delete_file(self.path(name))

    def delete_folder(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.system.delete_dir(self.path(name))


def _with_environment(uri: str) -> str:
    """Given no region, PyArrow would ask Amazon for it, even when the endpoint is elsewhere."""
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if uri.startswith("s3://") and region and "region=" not in uri:
        return f"{uri}{'&' if '?' in uri else '?'}region={region}"
    return uri
