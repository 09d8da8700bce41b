"""A search's proof is a run of steps. Each is a line of JSON, and then the bytes of its arrays."""

import json
import math
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import IO, NamedTuple

import numpy as np

from lagjax._util.display import Record

Address = tuple[int, ...]  # of a node: which child it is, at each level below the root

_TYPES = "<f4", "<f8", "<i4", "<i8", "|u1"
_LONGEST_LINE = 2**24
_LARGEST_BYTES = 2**31  # of one step


class Step(NamedTuple):
    """docs/certificates.md lists the kinds."""

    kind: str
    node: Address = ()
    arrays: Mapping[str, np.ndarray] = MappingProxyType({})
    method: str | None = None

    def to_bytes(self) -> bytes:
        arrays = {name: _little_endian(array) for name, array in self.arrays.items()}
        table = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
        head = {"kind": self.kind, "node": self.node, "method": self.method, "arrays": table}
        line = json.dumps(head, separators=(",", ":")).encode()
        return b"".join([line, b"\n", *(array.tobytes() for array in arrays.values())])


def read_steps(stream: IO[bytes]) -> Iterator[Step]:
    """One at a time. A damaged one is a `ValueError`."""
    while line := stream.readline(_LONGEST_LINE):
        try:
            step = _step(json.loads(line), stream)
        except (TypeError, KeyError, OverflowError, RecursionError) as error:
            raise ValueError("a step is malformed") from error
        yield step


def _step(head: Record, stream: IO[bytes]) -> Step:
    arrays = {}
    room = _LARGEST_BYTES
    for name, kind, shape in head["arrays"]:
        if kind not in _TYPES or not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError("an array has no known type or shape")
        length = math.prod(shape) * np.dtype(kind).itemsize
        if (room := room - length) < 0:
            raise ValueError("a step is too large")
        arrays[str(name)] = np.frombuffer(stream.read(length), kind).reshape(shape)
    method = head["method"] and str(head["method"])
    return Step(str(head["kind"]), tuple(map(int, head["node"])), arrays, method or None)


def _little_endian(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, array.dtype.newbyteorder("<"))
