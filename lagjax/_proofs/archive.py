"""The certificate file."""

from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.container import (
    Format,
    Stream,
    load_archive,
    open_stream,
    reading,
    write_archive,
)
from lagjax._proofs.steps import Step, read_steps
from lagjax._proofs.transcript import Transcript
from lagjax._util.display import Record, watched
from lagjax._util.writing import FilePath

# Version 2 added the kind `tree`, three arrays, and cliques for `sdp`. Version 3 added a search.
# Version 4 added `exponents`, and rounding to the grain of the costs and of each budget.
CERTIFICATE = Format(
    "certificate",
    4,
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
    header: Record  # with the claims
    multipliers: np.ndarray | None = None
    steps: np.ndarray | None = None  # of the preprocessing, if there was any
    solution: np.ndarray | None = None
    fixed: np.ndarray | None = None  # rows of an edge and 0 or 1, from propagation
    screen: np.ndarray | None = None  # a table of rows, under which…
    screened: np.ndarray | None = None  # …no tree through these edges is below the bound


def write_certificate(file: IO[bytes], certificate: Certificate, search: Transcript | None) -> None:
    arrays = {key: getattr(certificate, key) for key in CERTIFICATE.types}
    stream = Stream(search.size, search.chunks()) if search else None
    write_archive(file, CERTIFICATE, certificate.header, arrays, stream)


def load_certificate(path: FilePath, problem: Problem) -> Certificate:
    header, arrays = load_archive(path, CERTIFICATE, problem)
    return Certificate(header, **arrays)


def search_steps(
    path: FilePath, header: Record, *, progress: bool = False
) -> Generator[Step, None, None]:
    """Those of the certificate with this header, if it has a search."""
    if "search" not in header:
        return
    with reading(path, CERTIFICATE), ExitStack() as stack:
        stream = stack.enter_context(open_stream(path))
        if progress:
            stream = stack.enter_context(watched(stream, header["search"]["bytes"], "verifying"))
        yield from read_steps(stream)
