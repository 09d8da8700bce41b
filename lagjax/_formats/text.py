"""From a path to its text, however it was compressed and encoded."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from pathlib import Path

from lagjax._util.errors import InputError

# Instances compress about fivefold, and sparse matrices a few hundredfold.
_LARGEST_EXPANSION = 100
_ALWAYS_EXPAND_BYTES = 32 * 2**20
_WINDOWS = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0xA0)}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Guessed(str):
    """A text whose code page was assumed."""


def read_text(path: Path, encoding: str | None = None, *, named: bool = False) -> str:
    """With every line end as a line feed. `named` says that it holds names that users will see."""
    decoded = _decode(path, _expand(path), encoding)
    text = decoded.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if not (text := text.lstrip("\ufeff")).strip():
        raise InputError(f"{path}: the file is empty")
    text = type(decoded)(text)
    if named:
        warn_of_guess(path, text)
    return text


def warn_of_guess(path: Path, text: str) -> None:
    """A wrong code page changes no number, but it garbles names."""
    if isinstance(text, _Guessed) and (found := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        place = f"{path}:{text.count(chr(10), 0, found.start()) + 1}"
        remedy = "if that is wrong, give --encoding, such as cp1250"
        warnings.warn(
            f"{place}: not Unicode; read {found[0][:30]!r} as cp1252; {remedy}", stacklevel=2
        )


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


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a workbook or an archive; save the sheet as CSV")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if not (marked or encoding) and b"\0" in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError as error:
        # UTF-8 with a stray byte is damaged, not a code page: its other letters would be garbled.
        patched = re.findall(r"[^\x00-\x7f]", data.decode("utf-8", "replace"))
        if not (marked or encoding) and 2 * patched.count("\ufffd") >= len(patched):
            return _Guessed(data.decode("latin-1").translate(_WINDOWS))
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}:{line}: not valid {marked or encoding or 'utf-8'}; check --encoding"
        ) from None
