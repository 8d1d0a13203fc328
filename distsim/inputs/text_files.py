"""Find and read a user's text file, in whatever encoding and with whatever line endings it was saved."""

import codecs
from pathlib import Path

from distsim.errors import InputError
from distsim.inputs import checks

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_BYTES_TO_GUESS_FROM = 400  # a few lines, which are enough to show the zero bytes of UTF-16
# Python's "surrogateescape" turns each byte that is not UTF-8 into the character 0xDC00 + byte. This table
# then reads those bytes alone as Windows-1252, so that one stray byte spoils nothing else.
_ESCAPED_TO_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def require_file(path: Path) -> Path:
    """Return the path, which must be a file's. If it is missing, the error suggests similar files."""
    similar = []
    try:
        if path.is_file():
            return path
        is_folder = path.is_dir()
        if path.parent.is_dir():
            similar = sorted(other.name for other in path.parent.iterdir() if other.suffix == path.suffix)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    if is_folder:
        raise InputError(f"{path} is a folder. Name a file in it.")
    advice = checks.choices_hint(path.name, similar) if similar else "Check the path."
    raise InputError(f"There is no file {path}. {advice}")


def read_bytes(path: Path, max_bytes: int, advice_if_too_large: str) -> bytes:
    """Return the contents of a file, which must have at most ``max_bytes``."""
    size = require_file(path).stat().st_size
    if size > max_bytes:
        raise InputError(f"{path} has {size:,} bytes, and the limit is {max_bytes:,}. {advice_if_too_large}")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(data: bytes, path: Path, notes: list[str]) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or else Windows-1252, and turn every line ending into a line feed.

    Windows-1252 is only a guess, so it adds a note for the user to ``notes``.
    """
    encoding = _guess_encoding(data)
    text = None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8":
            text = data.decode(errors="surrogateescape").translate(_ESCAPED_TO_WINDOWS)
            notes.append(f"{path.name} is not UTF-8, so it was read as Windows-1252. Check its accents.")
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as UTF-8 text.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and the end-of-file mark of DOS


def _guess_encoding(data: bytes) -> str:
    """Return the encoding that a byte order mark gives, or UTF-16 if many bytes are 0, or else UTF-8."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    head = data[:_BYTES_TO_GUESS_FROM]
    if head.count(0) <= len(head) // 4:  # in UTF-16, every other byte of Latin text is 0
        return "utf-8"
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
