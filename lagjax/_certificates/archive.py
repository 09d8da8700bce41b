"""The certificate file: a NumPy `.npz` archive of plain arrays, with no pickle."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._errors import InputError
from lagjax._files import write_atomically
from lagjax._referee.claims import METHODS
from lagjax._result import Result
from lagjax._versions import versions

FORMAT, FORMAT_VERSION = "lagjax-certificate", 1

_ARRAYS = {"multipliers": "<f8", "steps": "<i8", "solution": "<i8"}
_LARGEST_BYTES = 2**31


@dataclass(frozen=True)
class Certificate:
    header: dict[str, Any]
    multipliers: np.ndarray | None = None
    steps: np.ndarray | None = None  # of the preprocessing, if there was any
    solution: np.ndarray | None = None


def save_certificate(result: Result, path: str | os.PathLike[str]) -> None:
    write_atomically(path, certificate_bytes(result), compress=False)


def certificate_bytes(result: Result) -> bytes:
    problem, reduction, method = result._source, result._reduction, result._basis
    if result.lower_bound is None and result.status != "infeasible":
        raise InputError(f"{result.instance} has no bound to certify (status {result.status})")
    lacking = result.multipliers is None and method not in (None, "kstab") and result.iterations
    if (
        problem is None
        or problem.kind not in METHODS
        or lacking
        or method not in (None, *METHODS.get(problem.kind, ()))
    ):
        raise InputError(f"{result.instance}: this result of {result.method} has no certificate")
    arrays = {
        "multipliers": result.multipliers,
        "steps": reduction._steps if reduction and not reduction._identity else None,
        "solution": result._chosen,
    }
    held = {key: np.asarray(v, _ARRAYS[key]) for key, v in arrays.items() if v is not None}
    header = {
        **{"format": FORMAT, "format_version": FORMAT_VERSION, "instance": result.instance},
        **{"instance_hash": problem._digest, "problem": problem.kind, "method": method},
        **{"lower_bound": result.lower_bound, "upper_bound": result.upper_bound},
        **{"infeasible": result.status == "infeasible", "versions": versions()},
    }
    text, data = json.dumps({**header, "checksum": _checksum(header, held)}), io.BytesIO()
    np.savez(data, header=np.array(text), **held)  # type: ignore[arg-type]
    return data.getvalue()


def load_certificate(path: str | os.PathLike[str], problem: Any) -> Certificate:
    """The certificate, if it is whole and belongs to `problem`."""
    try:
        header, arrays = _read(Path(path))
        if header["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        version, checksum = header["format_version"], header.pop("checksum")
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
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: format_version {version!r} is not known; upgrade lagjax")
    if checksum != _checksum(header, arrays):
        raise InputError(f"{path}: the certificate was changed after it was written")
    if header.get("instance_hash") != problem._digest:
        owner = f"another instance ({header.get('instance')!r})"
        raise InputError(f"{path}: the certificate is for {owner}, or {problem.name!r} has changed")
    return Certificate(header, **arrays)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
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


def _checksum(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    """It shows edits and damage. The proof is the recomputation, which needs no trust in it."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for key in sorted(arrays):
        digest.update(f"{key} {arrays[key].shape}".encode() + arrays[key].tobytes())
    return digest.hexdigest()
