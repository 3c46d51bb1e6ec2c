"""Reading users' files with a size limit, and writing files so that a failure loses nothing."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from ._errors import JaxepiError

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike, limit: int, error: type[JaxepiError]) -> bytes:
    """The file's content, or `error` if it cannot be read or holds more than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except OSError as cause:
        raise error(f"Cannot read {path}: {cause.strerror}. Check the path.") from None
    if len(content) > limit:
        raise error(f"{path} is larger than the limit of {limit // 2**20} MB. Check that it is the right file.")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The Unicode encoding shown by a byte-order mark, or by the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `path` only once the block has finished without error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise JaxepiError(f"Cannot write {path}: it is not a regular file. Give a file's name.")
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{target.suffix}")
    try:
        yield scratch
        os.replace(scratch, target)
    except OSError as cause:
        raise JaxepiError(f"Cannot write {path}: {cause.strerror or cause}. Check the folder.") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def spreadsheet_safe(cell: object) -> object:
    """A CSV cell that a spreadsheet shows as text instead of running it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
