"""Read many costs for one problem: an array, `.npy` file or table with a line a scenario."""

from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats.decimals import is_number
from lagjax._formats.reading import Reading, remark
from lagjax._formats.source import with_part
from lagjax._formats.tables.second_tables import load_table
from lagjax._problems import Problem
from lagjax._util.errors import InputError
from lagjax._util.writing import is_path
from subproblems.support import sparse

_NUMPY_MARK = b"\x93NUMPY"


def read_costs(source: Any, problem: Problem, reading: Reading) -> np.ndarray:
    """Return the scenarios as an array with a line for each. Its entries are not checked yet.

    A `.npy` file is mapped and not loaded, so it may be larger than the memory.
    """
    size = len(problem.weights)
    name = str(source) if is_path(source) else "costs"
    costs = _from_file(Path(source), size, reading) if is_path(source) else _as_array(source)
    if costs.dtype.kind not in "biufO":
        raise InputError(f"{name} must hold real numbers, not {costs.dtype}")
    if costs.ndim == 3 and costs.shape[1:] == problem._cost_table:
        costs = costs.reshape(len(costs), size)
    if costs.ndim == 2 and costs.shape[1] == size:
        return costs
    expected = f"a line for each scenario, and a column for each of the {size} {problem._items}"
    remedy = ""
    if costs.shape == (size,):
        remedy = "; for one scenario, give a single line, as in costs[None]"
    elif costs.ndim == 2 and len(costs) == size:
        remedy = "; transpose it"
    raise InputError(f"{name} must have {expected}, not the shape {costs.shape}{remedy}")


def _as_array(source: Any) -> np.ndarray:
    """Convert costs, dense or sparse, to an array."""
    try:
        return np.asanyarray(source.toarray() if sparse.issparse(source) else source)
    except (TypeError, ValueError) as error:
        raise InputError(f"costs must be an array of real numbers: {error}") from None


def _from_file(path: Path, size: int, reading: Reading) -> np.ndarray:
    """Read scenarios' costs from a table, or map them into memory from a NumPy file."""
    if not _is_numpy_file(with_part(path)[0]):
        return _from_table(path, size, reading)
    try:
        return np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path}: not a NumPy file of numbers that can be read: {error}") from None


def _is_numpy_file(path: Path) -> bool:
    """Tell whether a file begins with the mark of NumPy's format."""
    if not path.is_file():  # A pipe can be read only once.
        return False
    try:
        with path.open("rb") as file:
            return file.read(len(_NUMPY_MARK)) == _NUMPY_MARK
    except OSError:
        return False  # The reader of tables will say why.


def _from_table(path: Path, size: int, reading: Reading) -> np.ndarray:
    """Read a table, which may have a header, and a first column that names the scenarios."""
    table = load_table(path, reading)
    has_names = not table.first[0] or not table.is_numeric(0, start=len(table) > 1)
    if table.width == size + 1 and has_names:
        table = table.taking(range(1, table.width))
    if not any(map(is_number, table.first)):
        table = table.body()
    elif size > 1 and len(table) > 1 and table.first == list(map(str, range(size))):
        remark(table.place(0), "took this row for a header, since it counts the columns from 0")
        table = table.body()
    if not len(table):
        raise InputError(f"{path}: there is no scenario below the header")
    return table.numbers(list(range(table.width)), "cost", reading.decimal)
