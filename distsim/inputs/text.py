"""Text files, in whatever encoding they were saved."""

import codecs
from pathlib import Path

from distsim.errors import InputError
from distsim.inputs import checks

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For the bytes that are not UTF-8, so that one stray byte spoils nothing else.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def existing(path: Path) -> Path:
    try:
        if path.is_file():
            return path
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        others = (
            sorted(p.name for p in path.parent.iterdir() if p.suffix == path.suffix)
            if path.parent.is_dir()
            else []
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    raise InputError(
        f"There is no file {path}. {checks.hint(path.name, others) if others else 'Check the path.'}"
    )


def read_bytes(path: Path, most_bytes: int, cure: str) -> bytes:
    if (size := existing(path).stat().st_size) > most_bytes:
        raise InputError(f"{path} has {size:,} bytes, and the limit is {most_bytes:,}. {cure}")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(data: bytes, path: Path, notes: list[str] | None = None) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252, with every line ending made a line feed."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
        if encoding == "utf-8":
            text = data.decode(errors="surrogateescape").translate(_WINDOWS)
            if notes is not None:
                notes.append(f"{path.name} is not UTF-8, so it was read as Windows-1252. Check its accents.")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")
