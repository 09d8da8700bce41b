"""Define `lagjax.Results`: many scenarios' outcomes as arrays, with each `Result` on demand."""

import pickle
import tempfile
import threading
from collections.abc import Iterator, Sequence
from typing import IO, Any, Protocol, overload

import numpy as np

from lagjax._api.reporting import unstarted
from lagjax._api.result import Result
from lagjax._bounds.stack_bounds import STATUS
from lagjax._problems import Problem
from subproblems.support.shapes import Indices, Vector


class Piece(Protocol):
    """A piece holds all that is needed to build some scenarios' results. It can be pickled."""

    @property
    def size(self) -> int:
        """Estimate the bytes that the piece holds."""

    def result(self, problem: Problem, place: int) -> Result:
        """Build the result of one of its scenarios, which are other costs on this problem."""


class _Shelf:
    """A shelf holds pieces in memory as far as the room goes, and the rest in a temporary file."""

    def __init__(self, room: float) -> None:
        self._room = room
        # A piece in the file is listed as its offset and its length.
        self._pieces: list[Piece | tuple[int, int]] = []
        self._file: IO[bytes] | None = None
        self._loaded: dict[int, Piece] = {}  # These are the latest few pieces from the file.
        self._lock = threading.Lock()

    def add(self, piece: Piece) -> int:
        """Keep a piece, and return its number."""
        with self._lock:
            self._room -= piece.size
            self._pieces.append(piece if self._room >= 0 else self._stored(piece))
            return len(self._pieces) - 1

    def __getitem__(self, number: int) -> Piece:
        with self._lock:
            piece = self._pieces[number]
            if not isinstance(piece, tuple):
                return piece
            if number not in self._loaded:
                assert self._file
                self._file.seek(piece[0])
                self._loaded = dict(list(self._loaded.items())[-_MOST_LOADED:])
                self._loaded[number] = pickle.loads(self._file.read(piece[1]))
            return self._loaded[number]

    def _stored(self, piece: Piece) -> Piece | tuple[int, int]:
        """Write a piece to the file. If the disk is full, it stays in memory and is not lost."""
        data = pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            start = self._file.seek(0, 2)
            return (start, len(data)) if self._file.write(data) == len(data) else piece
        except OSError:
            return piece

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def __reduce__(self) -> tuple[object, ...]:
        return _shelf_of, ([self[number] for number in range(len(self._pieces))],)


# This many pieces stay loaded, since neighbouring scenarios may be in different ones.
_MOST_LOADED = 8


def _shelf_of(pieces: list[Piece]) -> _Shelf:
    """Put the pieces on a new shelf that has no limit on its size."""
    shelf = _Shelf(np.inf)
    for piece in pieces:
        shelf.add(piece)
    return shelf


class Results(Sequence[Result]):
    """Results are a sequence of `Result`, one for each scenario of a call with `costs=`.

    The attributes are arrays with an entry for each scenario. They have NaN where a `Result` has
    None. `results[3]` builds that scenario's `Result`, and `pandas.DataFrame(results)` all of them.

    Attributes:
        lower_bound, upper_bound, gap, status, iterations, seconds: as in `Result`.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> results = lagjax.solve(star, costs=[[1, 2, 1, 5], [3, 2, 1, 9]])
    >>> results.upper_bound.tolist(), results.status.tolist()
    ([7.0, 12.0], ['optimal', 'optimal'])
    >>> results[1].solution
    [[0, 2], [0, 3], [1, 2]]
    """

    lower_bound: Vector
    upper_bound: Vector
    status: np.ndarray
    iterations: Indices
    seconds: Vector

    def __init__(self, _problem: Problem, _count: int, _room: float) -> None:
        self.lower_bound = np.full(_count, np.nan)
        self.upper_bound = np.full(_count, np.nan)
        self.status = np.full(_count, "interrupted", STATUS)
        self.iterations = np.zeros(_count, np.int64)
        self.seconds = np.zeros(_count)
        self._problem = _problem
        self._shelf = _Shelf(_room)
        self._pieces = np.full(_count, -1, np.int32)  # A scenario that never started has −1.
        self._places = np.zeros(_count, np.int32)

    @property
    def gap(self) -> Vector:
        """Return the distance between the bounds, relative to the larger; it is 0 once optimal."""
        sizes = np.maximum(np.abs(self.lower_bound), np.abs(self.upper_bound))
        gaps = (self.upper_bound - self.lower_bound) / np.where(sizes == 0, 1, sizes)
        return np.where(self.status == "optimal", 0 * gaps, gaps)

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        try:
            number = range(len(self))[index]
        except IndexError:
            raise IndexError(f"there is no scenario {index} among {len(self)}") from None
        if self._pieces[number] < 0:
            return unstarted(self._problem._scenario_name(number))
        return self._shelf[self._pieces[number]].result(self._problem, int(self._places[number]))

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        statuses, counts = np.unique(self.status, return_counts=True)
        tally = ", ".join(f"{count:,} {name}" for name, count in zip(statuses, counts, strict=True))
        return f"<Results of {self._problem.name!r}: {tally or 'no scenarios'}>"

    @property
    def _started(self) -> Indices:
        """List the scenarios that were begun."""
        return np.flatnonzero(self._pieces >= 0)

    def _keep(
        self, numbers: Indices, piece: Piece, places: Indices | None = None, **columns: Any
    ) -> None:
        """Take in the piece that holds these scenarios, and their entries of the arrays.

        They have these `places` in the piece, or else they are all of it.
        """
        for name, values in columns.items():
            getattr(self, name)[numbers] = values
        self._places[numbers] = np.arange(len(numbers)) if places is None else places
        self._pieces[numbers] = self._shelf.add(piece)
