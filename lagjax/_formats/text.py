"""From a path to its text, however it was compressed and encoded."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from lagjax._errors import InputError

# Instances compress about fivefold, and sparse matrices a few hundredfold.
_LARGEST_EXPANSION = 100
_ALWAYS_EXPAND_BYTES = 64 * 2**20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """With every line end as a line feed."""
    text = _decode(_expand(path)).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text


def _expand(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    limit = max(_ALWAYS_EXPAND_BYTES, _LARGEST_EXPANSION * len(data))
    try:
        expanded = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short") from None
    if len(expanded) > limit:
        raise InputError(f"{path}: expands past {limit >> 20} MB; if that is right, gunzip it")
    return expanded


def _decode(data: bytes) -> str:
    """These formats are ASCII outside comments and titles, so the code page does not matter."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
