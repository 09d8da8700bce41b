"""From a path to its text, however it was compressed and encoded."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from lagjax._formats import foreign
from lagjax._formats.account import remark
from lagjax._formats.unpacking import read_bytes
from lagjax._util.errors import InputError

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


def read_text(path: Path, encoding: str | None = None) -> str:
    return as_text(path, read_bytes(path)[0], encoding)


def as_text(path: Path, data: bytes, encoding: str | None) -> str:
    """With every line end as a line feed."""
    decoded = _decode(path, data, encoding or _declared(data))
    text = decoded.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if not (text := text.lstrip("\ufeff")).strip():
        raise InputError(f"{path}: the file is empty")
    return type(decoded)(text)


def warn_of_guess(path: Path, text: str) -> None:
    """A wrong code page changes no number, but it garbles names."""
    if isinstance(text, _Guessed) and (found := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        place = f"{path}:{text.count(chr(10), 0, found.start()) + 1}"
        remedy = "if that is wrong, give --encoding, such as cp1250"
        remark(place, f"not Unicode; read {found[0][:30]!r} as cp1252; {remedy}")


def _declared(data: bytes) -> str | None:
    """The code page that an XML file names."""
    if not (
        found := re.match(rb"""<\?xml[^>]*encoding=["']((?i:iso-8859|windows)-\d+)""", data[:200])
    ):
        return None
    with suppress(LookupError):
        return codecs.lookup(found[1].decode()).name
    return None


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    foreign.refuse_binary(path, data)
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
