"""A user's text file, in whatever encoding it was saved."""

import codecs
import os
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file's contents, if they are at most `limit` bytes."""
    try:
        with Path(path).expanduser().open("rb") as file:
            is_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_large else file.read(limit + 1)  # A pipe has no size.
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if is_large or len(data) > limit:
        raise InputError(
            f"{path} is larger than {limit // 2**20} MB, the limit for such a file. Check that it "
            "is the right one. A larger model or table can be made in Python."
        )
    return data


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    return decoded(read_bytes(path, limit), path)


def decoded(data: bytes, path: str | os.PathLike[str]) -> str:
    """The text in UTF-8, UTF-16 or UTF-32, or failing those in Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and (data[:2].count(0), data[2:4].count(0)) == (1, 1):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not text. Save it as plain text or CSV, in UTF-8.")
    return text.replace("\ufeff", "")
