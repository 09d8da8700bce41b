"""The certificate file: a NumPy `.npz` archive of plain arrays, with no pickle."""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lagjax._problems import Problem
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.versions import versions
from lagjax._util.writing import FilePath

FORMAT = "lagjax-certificate"
FORMAT_VERSION = 2  # it added the kind `tree`, three arrays, and cliques for `sdp`

_ARRAYS = {
    "multipliers": "<f8",
    "steps": "<i8",
    "solution": "<i8",
    "fixed": "<i8",
    "screen": "<f8",
    "screened": "<i8",
}
_LARGEST_BYTES = 2**31


@dataclass(frozen=True)
class Certificate:
    header: Record
    multipliers: np.ndarray | None = None
    steps: np.ndarray | None = None  # of the preprocessing, if there was any
    solution: np.ndarray | None = None
    fixed: np.ndarray | None = None  # rows of an edge and 0 or 1, from propagation
    screen: np.ndarray | None = None  # a table of rows, under which…
    screened: np.ndarray | None = None  # …no tree through these edges is below the bound


def certificate_bytes(certificate: Certificate) -> bytes:
    """Its header holds the claims. This adds the format, the versions and a checksum."""
    arrays = {
        key: np.asarray(array, kind)
        for key, kind in _ARRAYS.items()
        if (array := getattr(certificate, key)) is not None
    }
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        **certificate.header,
        "versions": versions(),
    }
    text = json.dumps(header | {"checksum": _checksum(header, arrays)})
    data = io.BytesIO()
    np.savez(data, header=np.array(text), **arrays)  # type: ignore[arg-type]
    return data.getvalue()


def load_certificate(path: FilePath, problem: Problem) -> Certificate:
    """The certificate, if it is whole and belongs to `problem`."""
    try:
        header, arrays = _read(Path(path))
        if header["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        version = header["format_version"]
        checksum = header.pop("checksum")
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
        SyntaxError,
    ):
        raise InputError(f"{path}: not a lagjax certificate, or a damaged one") from None
    if version not in (1, FORMAT_VERSION):
        raise InputError(f"{path}: format_version {version!r} is not known; upgrade lagjax")
    if checksum != _checksum(header, arrays):
        raise InputError(f"{path}: the certificate was changed after it was written")
    if header.get("instance_hash") != problem._digest:
        owner = f"another instance ({header.get('instance')!r})"
        raise InputError(f"{path}: the certificate is for {owner}, or {problem.name!r} has changed")
    return Certificate(header, **arrays)


def _read(path: Path) -> tuple[Record, dict[str, np.ndarray]]:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
            raise ValueError("too large")
    with np.load(path, allow_pickle=False) as file:
        arrays = {
            key: file[key].astype(kind, casting="safe")
            for key, kind in _ARRAYS.items()
            if key in file
        }
        return json.loads(str(file["header"])), arrays


def _checksum(header: Record, arrays: dict[str, np.ndarray]) -> str:
    """It shows edits and damage. The proof is the recomputation, which needs no trust in it."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for key in sorted(arrays):
        digest.update(f"{key} {arrays[key].shape}".encode() + arrays[key].tobytes())
    return digest.hexdigest()
