"""Read a text file as words, and keep the line of each word for error messages."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np

from lagjax._formats.decimals import ambiguity, decimal_mark, with_point
from lagjax._formats.reading import note_input, remark
from lagjax._problems import Problem
from lagjax._problems.validation import EXACT_INTEGERS, changes_whole_number, too_large
from lagjax._util.errors import InputError, RowError
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges

# Instances compress about fivefold, and sparse matrices a few hundredfold.
_LARGEST_EXPANSION = 100
_ALWAYS_EXPAND_BYTES = 32 * 2**20
_PACKINGS = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def with_part(path: Path) -> tuple[Path, str | None]:
    """Split a name such as `site.gpkg#wrecks` into a file and a part of it, such as a layer.

    A file that has the whole name comes first.
    """
    name, _, part = path.name.partition("#")
    if name and part and not os.path.exists(path) and os.path.isfile(path.with_name(name)):
        return path.with_name(name), part
    return path, None


def refuse_part(path: Path, part: str | None) -> None:
    """Refuse the name of a part, for a file whose format has none."""
    if part:
        raise InputError(f"{path}: it has no sheets or layers; leave out #{part}")


def read_bytes(path: Path) -> tuple[bytes, int]:
    """Return a file's content, unpacked, and how large it or its parts may be once unpacked."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from None
    except ValueError:
        raise InputError(f"{path}: not a valid name for a file") from None
    note_input(path)
    limit = max(_ALWAYS_EXPAND_BYTES, _LARGEST_EXPANSION * len(data))
    for name, (mark, unpacked) in _PACKINGS.items():
        if not re.match(mark, data):
            continue
        try:
            expanded = unpacked(io.BytesIO(data)).read(limit + 1)  # type: ignore[operator]
        except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError):
            raise InputError(f"{path}: the {name} data is damaged or cut short") from None
        if len(expanded) > limit:
            raise InputError(f"{path}: expands past {limit >> 20} MB; if that is right, unpack it")
        return expanded, limit
    return data, limit


# These functions turn a path into its text, however it was compressed and encoded.

_WINDOWS = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0xA0)}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Guessed(str):
    """A text of this class was decoded with a code page that was only assumed."""


def read_text(path: Path, encoding: str | None = None) -> str:
    return as_text(path, read_bytes(path)[0], encoding)


def as_text(path: Path, data: bytes, encoding: str | None) -> str:
    """Decode a file's bytes, with every line end as a line feed. Refuse what is no text."""
    decoded = _decode(path, data, encoding or _declared(data))
    text = decoded.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if not (text := text.lstrip("\ufeff")).strip():
        raise InputError(f"{path}: the file is empty")
    return type(decoded)(text)


def warn_of_guess(path: Path, text: str) -> None:
    """Warn if a guessed code page may have garbled names. It cannot change a number."""
    if isinstance(text, _Guessed) and (match := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        place = f"{path}:{text.count(chr(10), 0, match.start()) + 1}"
        remedy = "if that is wrong, give --encoding, such as cp1250"
        remark(place, f"not Unicode; read {match[0][:30]!r} as cp1252; {remedy}")


def _declared(data: bytes) -> str | None:
    """Return the code page that an XML file names."""
    if not (
        match := re.match(rb"""<\?xml[^>]*encoding=["']((?i:iso-8859|windows)-\d+)""", data[:200])
    ):
        return None
    with suppress(LookupError):
        return codecs.lookup(match[1].decode()).name
    return None


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Decode a file by its byte order mark, the given encoding, UTF-8 or else Windows-1252."""
    refuse_binary(path, data)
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


MARKS = {"point": ".", "comma": ","}


# The rest turns the text into words.

_SEMICOLONS = re.compile(r"\d\"?[ \t]*;[ \t]*\"?[-\d;]")
_SPACED = re.compile(r"\d[ \t]+[-\d]")
_COMMA = re.compile(r"\d,\d")
_NUMERIC = re.compile(r"[-+.,\d\seE]*", re.A)
_HEAD = 3  # This many lines show whether a file is numeric.
_COMMENT = re.compile(r"#[^\n]*")


def instance_name(path: Path) -> str:
    """Return the file's name without its extensions. A decimal point in the name is not one."""
    return re.sub(r"(?<=.)(\.[A-Za-z][A-Za-z0-9]*)+$", "", path.name)


@dataclass(frozen=True)
class Source:
    """A source is a file's text with comments and titles blanked, so lines keep their numbers."""

    path: Path
    text: str
    titled: bool = False
    semicolons: bool = False
    has_cells: bool = False  # This tells whether it had delimiters other than spaces.

    @classmethod
    def of(cls, path: Path, text: str) -> Self:
        """Wrap a file's text, without its comments."""
        return cls(path, _COMMENT.sub("", text))

    def spaced(self) -> Self:
        """Return the source with spaces for the semicolons, commas and quotes of a spreadsheet."""
        text = self.text
        semicolons = _SEMICOLONS.search(self.text[:100_000]) is not None
        if (
            "," in text
            and not semicolons
            and not _SPACED.search(self.without_title().text[:100_000].replace(", ", ","))
        ):
            text = _without_commas(text)
        has_cells = semicolons or text is not self.text or "\t" in text[:100_000]
        text = text.replace(";", " ").replace('"', " ").replace("−", "-")
        return replace(self, text=text, semicolons=semicolons, has_cells=has_cells)

    def without_title(self) -> Self:
        """Blank out up to five lines of text above the numbers, and keep the line numbers."""
        title = re.match(r"(\s*(?![-+.\d\s,;\"]+(\n|$))\S[^\n]*\n){0,5}", self.text[:5000])
        end = title.end() if title else 0
        text = "\n" * self.text.count("\n", 0, end) + self.text[end:]
        return replace(self, text=text, titled=end > 0)

    def with_points(self, decimal: str | None) -> Self:
        """Return the source with its numbers written with a decimal point, and no groups."""
        if not (_COMMA.search(self.text) or self.semicolons or decimal == "comma"):
            return self
        mark, doubtful = decimal_mark(self.words, self.semicolons)
        if doubtful and not decimal:
            raise self.error(self.words.index(doubtful), ambiguity(doubtful))
        mark = MARKS[decimal] if decimal else mark

        def plain(word: re.Match[str]) -> str:
            return with_point(word[0], mark) or word[0].replace(".", ",")

        return replace(self, text=re.sub(r"(?<!\S)[-+\d]*[.,]\S*", plain, self.text))

    def first(self, count: int) -> Self:
        """Return the lines that begin within the first `count` words."""
        ends = np.cumsum([len(line.split()) for line in self.text.split("\n")])
        kept = self.text.split("\n")[: np.searchsorted(ends, count) + 1]
        return replace(self, text="\n".join(kept))

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, with the index of its first word."""
        start = 0
        for line in filter(None, map(str.strip, self.text.split("\n"))):
            yield start, line
            start += len(line.split())

    @property
    def name(self) -> str:
        return instance_name(self.path)

    @cached_property
    def words(self) -> list[str]:
        return self.text.split()

    @cached_property
    def widths(self) -> list[int]:
        """Count the words on each line that has any."""
        return list(filter(None, map(len, map(str.split, self.text.split("\n")))))

    def is_numeric_at_first(self) -> bool:
        """Tell whether the first lines hold only numbers."""
        lines = list(islice(re.finditer(r"\S[^\n]*", self.text), _HEAD))
        return bool(lines) and all(_NUMERIC.fullmatch(line[0]) for line in lines)

    def looks_like_edge(self, word: int, size: int) -> bool:
        """Tell whether the two words from there could be vertices of a graph of this size."""
        ends = self.words[word : word + 2]
        return len(ends) == 2 and all(0 <= _number_or_nan(end) <= size for end in ends)

    def ends_within(self, width: int, size: int) -> bool:
        """Tell whether all rows of this `width`, after a header of two words, could be edges."""
        ends = {*self.words[2::width], *self.words[3::width]}
        return len(ends) <= size and all(0 <= _number_or_nan(end) <= size for end in ends)

    def count(self, word: int, what: str) -> int:
        """Read the whole number at index `word`."""
        if word >= len(self.words):
            raise self.error(word, f"the file ends before {what}")
        if not re.fullmatch(r"[0-9]{1,15}", self.words[word]):
            raise self.error(word, f"expected {what}, a whole number, not {self._quote(word)}")
        return int(self.words[word])

    def table(self, start: int, rows: int, columns: int, what: str) -> np.ndarray:
        """Read `rows` × `columns` finite numbers from word `start` on."""
        words = self.words[start : start + rows * columns]
        if len(words) < rows * columns:
            ending = f"the file ends after {len(words) // columns:,} of {rows:,} {what}"
            raise self.error(len(self.words), f"{ending}: it is cut short, or a count is wrong")
        try:
            values = np.array(words, np.float64)
            if "_" in self.text and "_" in "".join(words):  # Python reads 1_0 as 10.
                raise ValueError
        except ValueError:
            values = np.array([_number_or_nan(word) for word in words])
        if not np.isfinite(values).all():
            word = start + int(np.isfinite(values).argmin())
            remedy = "; use one decimal mark throughout" if "," in self.words[word] else ""
            cause = f"expected a finite number among the {what}, not {self._quote(word)}{remedy}"
            raise self.error(word, cause)
        for at in np.flatnonzero(np.abs(values) >= EXACT_INTEGERS).tolist():
            if changes_whole_number(words[at], float(values[at])):
                raise self.error(start + at, too_large(words[at][:30]))
        return values.reshape(rows, columns)

    def require_rows(self, start: int, *sections: tuple[int, int, str]) -> None:
        """Check that the lines from word `start` on are sections of (rows, columns, layout).

        A wrong count would otherwise shift every later number into another column.
        """
        widths = np.array([len(line.split()) for line in self.text.split("\n")])
        firsts = np.cumsum(widths) - widths
        kept = (widths > 0) & (firsts >= start)
        widths = widths[kept]
        firsts = firsts[kept]
        for rows, columns, layout in sections:
            if (wrong := widths[:rows] != columns).any():
                row = int(wrong.argmax())
                cause = f"expected `{layout}`, found {widths[row]} values"
                raise self.error(firsts[row], f"{cause}; check this line and the header's counts")
            widths = widths[rows:]
            firsts = firsts[rows:]

    def require_end(self, word: int) -> None:
        """Raise if the text has more words than this."""
        if word < len(self.words):
            raise self.error(word, "more data than the header announces; correct its counts")

    def vertices(self, start: int, stride: int, ends: np.ndarray, labels: range) -> np.ndarray:
        """Turn vertex numbers, in rows `stride` words apart from `start`, into indices from 0."""
        wrong = (ends != np.floor(ends)) | (ends < labels.start) | (ends >= labels.stop)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            cause = f"vertex {ends[row, column]:g} is not one of {labels.start}…{labels.stop - 1}"
            raise self.error(start + stride * row + column, cause)
        return ends.astype(np.int64) - labels.start

    @contextmanager
    def locating(self, **tables: tuple[int, int]) -> Iterator[None]:
        """Give a constructor's errors their line, from each table's (first word, stride)."""
        try:
            yield
        except RowError as error:
            start, stride = tables.get(error.table, (0, 0))
            raise self.error(start + stride * error.row, error.cause) from None
        except InputError as error:
            raise self.error(0, str(error)) from None

    def place(self, word: int) -> str:
        """Name the file and the line of this word, or else the last line with any."""
        counts = np.cumsum([len(line.split()) for line in self.text.split("\n")])
        return f"{self.path}:{np.searchsorted(counts, min(word + 1, counts[-1])) + 1}"

    def error(self, word: int, cause: str) -> InputError:
        """Return an error that names the file and the line of this word."""
        return InputError(f"{self.place(word)}: {cause}")

    def _quote(self, word: int) -> str:
        return repr(self.words[word][:30])


def _without_commas(text: str) -> str:
    """Replace commas by spaces, except within quotes."""
    if '"' not in text:
        return text.replace(",", " ")
    return re.sub(r'"[^"\n]*"|,', lambda match: match[0].strip(",") or " ", text)


def number_text(value: float) -> str:
    """Return the shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


def _number_or_nan(word: str) -> float:
    """Read a word as a number, or return NaN. Python's `1_000` does not count."""
    try:
        return np.nan if "_" in word else float(word)
    except ValueError:
        return np.nan


def read_weighted(
    source: Source, start: int, count: int, labels: range
) -> tuple[np.ndarray, np.ndarray]:
    """Read the ends and the weights of `count` triples `u v weight`."""
    rows = source.table(start, count, 3, "edges")
    return source.vertices(start, 3, rows[:, :2], labels), rows[:, 2]


def write_weighted(problem: Problem, first_vertex: int) -> list[str]:
    """Return a row `u v weight` for each edge."""
    rows = zip((problem.edges + first_vertex).tolist(), problem.weights.tolist(), strict=True)
    return [f"{tail} {head} {number_text(weight)}" for (tail, head), weight in rows]


def look_up(
    source: Source, start: int, stride: int, rows: np.ndarray, edges: Edges, labels: range
) -> np.ndarray:
    """Return the index in `edges` of each two columns of `rows`, which lie `stride` words apart."""
    ends = source.vertices(start, stride, rows, labels).reshape(-1, 2)
    known = pair_keys(edges, len(labels))
    keys = pair_keys(ends, len(labels))
    order = np.append(np.argsort(known), len(known))
    indices = order[np.searchsorted(known, keys, sorter=order[:-1])]
    per_row = rows.shape[1] // 2
    if (unknown := np.append(known, -1)[indices] != keys).any():
        at = int(unknown.argmax())
        tail, head = ends[at] + labels.start
        cause = f"edge ({tail}, {head}) is not in the list of edges"
        raise source.error(start + stride * (at // per_row), cause)
    return indices.reshape(-1, per_row)


_BINARY = {
    b"PK\x03\x04": "a zip archive; unpack it",
    b"\xd0\xcf\x11\xe0": "an old or a protected workbook; save it as a plain .xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas, and pass the DataFrame to lagjax.read",
    b"\x93NUMPY": "a NumPy file; load it, and pass the array to lagjax.read",
}


def refuse_binary(path: Path, data: bytes) -> None:
    """Raise if the bytes begin like a known binary format, and say which."""
    for mark, what in _BINARY.items():
        if data.startswith(mark) and (mark != b"PAR1" or data.endswith(mark)):
            raise InputError(f"{path}: this is {what}")
