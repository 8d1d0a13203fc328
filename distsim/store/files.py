"""A results folder on any file system that PyArrow knows. Each file appears whole or not at all."""

import errno
import os
import posixpath
import uuid
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from distsim.errors import InputError, StoreError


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
        self.root = root.rstrip("/")
        self.local = self.system.type_name == "local"
        self._atomic_put = self.system.type_name in ("s3", "gcs", "abfs")

    @property
    def address(self) -> str:
        """Opens it again from any working folder."""
        return self.label if "://" in self.label else self.root or "/"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def names(self, folder: str) -> list[str]:
        listing = self.system.get_file_info(fs.FileSelector(self.path(folder), allow_not_found=True))
        return sorted(info.base_name for info in listing)

    def read(self, name: str) -> bytes | None:
        try:
            with self.system.open_input_stream(self.path(name), compression=None) as file:
                return bytes(file.read())
        except FileNotFoundError:
            return None

    def read_table(self, name: str, columns: list[str] | None = None) -> Any:
        try:
            with self.system.open_input_file(self.path(name)) as file:
                return pq.ParquetFile(file).read(columns, use_threads=False)
        except FileNotFoundError:
            return None
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"{self.label}/{name} cannot be read: {error}. Restore it, or move it away."
            ) from None

    def write_table(self, name: str, table: Any, staging: str) -> None:
        sink = pa.BufferOutputStream()
        text = [field.name for field in table.schema if pa.types.is_string(field.type)]
        counting = {"index": "DELTA_BINARY_PACKED"} if "index" in table.column_names else None
        pq.write_table(table, sink, use_dictionary=text, column_encoding=counting)
        self.write(name, sink.getvalue(), staging)

    def write(self, name: str, data: Any, staging: str) -> None:
        """``staging`` is a folder under state/, where no reader looks."""
        target = self.path(name)
        try:
            if self._atomic_put:
                with self.system.open_output_stream(target, compression=None) as stream:
                    stream.write(data)
            else:
                self._publish(target, data, self.path(f"{staging}/{uuid.uuid4().hex}.tmp"))
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cause = "the disk is full. Free some space" if full else f"{error}. Mend that"
            raise StoreError(
                f"Results cannot be written to {self.label}: {cause}, and run again with resume."
            ) from None

    def _publish(self, target: str, data: Any, staged: str) -> None:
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
