"""Hold sets of small integers as Python integers, whose operations run a word at a time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from subproblems.support.shapes import Matrix, Pairs


def adjacency_matrix(size: int, pairs: Pairs) -> np.ndarray:
    """Return a symmetric boolean matrix that marks these pairs."""
    matrix = np.zeros((size, size), bool)
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = True
    return matrix


def from_lines(matrix: Matrix) -> list[int]:
    """Return a set for each line of a boolean matrix."""
    packed = np.packbits(matrix, axis=1, bitorder="little")
    return [int.from_bytes(line.tobytes(), "little") for line in packed]


def to_lines(sets: Sequence[int], size: int) -> np.ndarray:
    """Unpack sets that are held as the bits of integers into lines of booleans."""
    width = -(-size // 8)
    data = np.frombuffer(b"".join(each.to_bytes(width, "little") for each in sets), np.uint8)
    lines = np.unpackbits(data.reshape(len(sets), width), axis=1, count=size, bitorder="little")
    return lines.view(bool)


def members(bits: int) -> Iterator[int]:
    """Yield the positions of an integer's set bits, from the lowest up."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def union(sets: Sequence[int], indices: Iterable[int]) -> int:
    """Return the union of the bit sets at these indices."""
    result = 0
    for index in indices:
        result |= sets[index]
    return result


def components(neighbours: Sequence[int], inside: int) -> Iterator[int]:
    """Yield the connected components of the subgraph on `inside`."""
    while inside:
        component = frontier = inside & -inside
        while frontier and component != inside:
            frontier = union(neighbours, members(frontier)) & inside & ~component
            component |= frontier
        yield component
        inside ^= component


def neighbour_lists(size: int, pairs: Pairs) -> list[np.ndarray]:
    """Return an array of each vertex's neighbours."""
    arcs = np.vstack([pairs, pairs[:, ::-1]])
    heads = arcs[np.argsort(arcs[:, 0].astype(np.min_scalar_type(size)), kind="stable"), 1]
    ends = np.cumsum(np.bincount(arcs[:, 0], minlength=size)).tolist()
    return [heads[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def pair_keys(pairs: Pairs, size: int) -> np.ndarray:
    """Return one integer for each unordered pair of integers below `size`."""
    return np.minimum(pairs[:, 0], pairs[:, 1]) * size + np.maximum(pairs[:, 0], pairs[:, 1])
