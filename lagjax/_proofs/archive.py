"""Read and write the certificate file, and the container that checkpoints share with it."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from lagjax._problems import Problem
from lagjax._proofs.proof_log import ProofLog, ProofStep, read_steps
from lagjax._util.display import Record, watched
from lagjax._util.errors import InputError
from lagjax._util.versions import unknown_version, versions
from lagjax._util.writing import FilePath

# The container is a NumPy `.npz` archive with a JSON header, a checksum and no pickle. One array,
# `search`, may be too large to hold, so it is written and read as a stream.

Arrays = dict[str, np.ndarray]

_STREAM = "search.npy"
_LARGEST_BYTES = 2**31  # All the other arrays together may take this many bytes.
_CHUNK = 2**22
_DAMAGE = (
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
)


class Format(NamedTuple):
    name: str
    version: int  # This is the latest version.
    types: Mapping[str, str]  # Each array has this type.


class Stream(NamedTuple):
    size: int
    chunks: Iterable[bytes]


def write_archive(
    file: IO[bytes],
    form: Format,
    header: Record,
    arrays: Mapping[str, np.ndarray | None],
    stream: Stream | None = None,
) -> None:
    """Write an archive, and add the format, the versions and the checksum to its header."""
    typed = {
        key: np.asarray(array, form.types[key])
        for key, array in arrays.items()
        if array is not None
    }
    identity = {"format": f"lagjax-{form.name}", "format_version": form.version}
    header = {**identity, **header, "versions": versions()}
    with zipfile.ZipFile(file, "w") as archive:
        if stream:
            header["search"] = {"bytes": stream.size, "sha256": _write_stream(archive, stream)}
        text = json.dumps(header | {"checksum": checksum(header, typed)})
        for key, array in {"header": np.array(text), **typed}.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def load_archive(path: FilePath, form: Format, problem: Problem) -> tuple[Record, Arrays]:
    """Return an archive's header and arrays, if the file is whole and belongs to `problem`."""
    with reading(path, form):
        header, arrays = read_archive(Path(path), form)
        if header["format"] != f"lagjax-{form.name}":
            raise ValueError("it is another kind of file")
        if cause := unknown_version(header["format_version"], form.version):
            raise InputError(f"{path}: {cause}")
        is_whole = header.pop("checksum") == checksum(header, arrays)
        if not is_whole or ("search" in header and header["search"] != _summary(path)):
            raise InputError(f"{path}: the {form.name} was changed after it was written")
    if header.get("instance_hash") != problem._digest:
        owner = f"another instance ({header.get('instance')!r})"
        raise InputError(f"{path}: the {form.name} is for {owner}, or {problem.name!r} has changed")
    return header, arrays


def split_header(problem: Problem) -> Record:
    """Return what a file must say of the rows that a model's blocks do not keep."""
    return {} if problem._split is None else {"dualised_rows": problem._split}


def split_as_stored(problem: Problem, path: FilePath, form: Format) -> Problem:
    """Return the problem with the blocks that it had when the file was written."""
    if problem._split is None:
        return problem
    header, _ = load_archive(path, form, problem)
    try:
        return problem._split_as(header.get("dualised_rows"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def reading(path: FilePath, form: Format) -> Iterator[None]:
    """Turn any failure to read the file inside the block into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from None
    except _DAMAGE:
        raise InputError(f"{path}: not a lagjax {form.name}, or a damaged one") from None


def read_archive(path: Path, form: Format) -> tuple[Record, Arrays]:
    """Read an archive's header and arrays, with no pickles and within a limit on size."""
    with zipfile.ZipFile(path) as archive:
        sizes = (entry.file_size for entry in archive.infolist() if entry.filename != _STREAM)
        if sum(sizes) > _LARGEST_BYTES:
            raise ValueError("too large")
    with np.load(path, allow_pickle=False) as file:
        arrays = {
            key: file[key].astype(kind, casting="safe")
            for key, kind in form.types.items()
            if key in file
        }
        return json.loads(str(file["header"])), arrays


@contextmanager
def open_stream(path: FilePath) -> Iterator[IO[bytes]]:
    """Open the archive's stream of bytes, just past its NumPy header."""
    with zipfile.ZipFile(path) as archive, archive.open(_STREAM) as member:
        npy.read_magic(member)
        npy.read_array_header_1_0(member)
        yield member


def stream_chunks(path: FilePath) -> Iterator[bytes]:
    """Yield the archive's stream a chunk at a time."""
    with open_stream(path) as stream:
        while chunk := stream.read(_CHUNK):
            yield chunk


def checksum(header: Record, arrays: Arrays) -> str:
    """Return a digest that shows edits and damage. The proof itself does not rest on it."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for key in sorted(arrays):
        digest.update(f"{key} {arrays[key].shape}".encode() + arrays[key].tobytes())
    return digest.hexdigest()


def _write_stream(archive: zipfile.ZipFile, stream: Stream) -> str:
    """Write a stream into the archive as an array of bytes, and return its SHA-256."""
    digest = hashlib.sha256()
    with archive.open(_STREAM, "w", force_zip64=True) as member:
        layout = {"descr": "|u1", "fortran_order": False, "shape": (stream.size,)}
        npy.write_array_header_1_0(member, layout)
        for chunk in stream.chunks:
            digest.update(chunk)
            member.write(chunk)
    return digest.hexdigest()


def _summary(path: FilePath) -> Record:
    """Return the length and the SHA-256 of the archive's stream."""
    digest = hashlib.sha256()
    size = 0
    for chunk in stream_chunks(path):
        digest.update(chunk)
        size += len(chunk)
    return {"bytes": size, "sha256": digest.hexdigest()}


# Version 2 added the kind `tree`, three arrays, and cliques for `sdp`. Version 3 added a search.
# Version 4 added `exponents`, and rounding to the grain of the costs and of each budget.
# Version 5 added the kind `model`, with its rows and oracles.
# Version 6 added the steps of the compiled search, blocks with their `dualised_rows`, products,
# and a constant.
CERTIFICATE = Format(
    "certificate",
    6,
    {
        "multipliers": "<f8",
        "steps": "<i8",
        "solution": "<i8",
        "fixed": "<i8",
        "screen": "<f8",
        "screened": "<i8",
    },
)


@dataclass(frozen=True)
class Certificate:
    """A certificate holds the claims of a result, and the arrays that prove them."""

    header: Record  # It holds the claims.
    multipliers: np.ndarray | None = None
    steps: np.ndarray | None = None  # These are the steps of any probing.
    solution: np.ndarray | None = None
    # Each line is a variable that propagation fixed, and its value.
    fixed: np.ndarray | None = None
    screen: np.ndarray | None = None  # This is a table of rows that rules out the `screened` edges.
    screened: np.ndarray | None = None  # No tree through these edges is below the bound.


def write_certificate(file: IO[bytes], certificate: Certificate, search: ProofLog | None) -> None:
    """Write a certificate's archive, with the search's steps if there are any."""
    arrays = {key: getattr(certificate, key) for key in CERTIFICATE.types}
    stream = Stream(search.size, search.chunks()) if search else None
    write_archive(file, CERTIFICATE, certificate.header, arrays, stream)


def load_certificate(path: FilePath, problem: Problem) -> Certificate:
    header, arrays = load_archive(path, CERTIFICATE, problem)
    return Certificate(header, **arrays)


def search_steps(
    path: FilePath, header: Record, *, progress: bool = False
) -> Generator[ProofStep, None, None]:
    """Yield the steps of the search in the certificate with this header, if it has one."""
    if "search" not in header:
        return
    with reading(path, CERTIFICATE), ExitStack() as stack:
        stream = stack.enter_context(open_stream(path))
        if progress:
            stream = stack.enter_context(watched(stream, header["search"]["bytes"], "verifying"))
        yield from read_steps(stream)
