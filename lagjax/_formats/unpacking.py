"""From a path to its bytes, within a limit on how far they expand."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

from lagjax._util.errors import InputError

# Instances compress about fivefold, and sparse matrices a few hundredfold.
_LARGEST_EXPANSION = 100
_ALWAYS_EXPAND_BYTES = 32 * 2**20
_PACKINGS = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def read_bytes(path: Path) -> tuple[bytes, int]:
    """The content, and how large it or its parts may be once unpacked."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from None
    except ValueError:
        raise InputError(f"{path}: not a valid name for a file") from None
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
