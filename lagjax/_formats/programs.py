"""Read integer programs: MPS and LP files, which SCIP parses, its models, and `.dec` files."""

import gc
import os
import re
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats.reading import Reading, read_as, remark
from lagjax._formats.source import read_text
from lagjax._problems import Model
from lagjax._problems.given_rows import checked_rows
from lagjax._problems.programs import IntegerProgram
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support import sparse
from subproblems.support.shapes import Mask

_HEAD = 200_000  # A file shows its format within this many characters.
_MPS = re.compile(r"(?:(?:[*$].*|[ \t]*)\n)*+(?:NAME\b|OBJSENSE\b|ROWS[ \t]*\n)")
_MPS_SECTIONS = re.compile(r"^ROWS[ \t]*\n(?:[*$].*\n|\s*\n)*+[ \t]+[NELG][ \t]", re.M)
_LP_START = re.compile(r"(?:\s|\\.*)*+(?:max|min)(?:imi[sz]e|imum)?(?=[\s\\])", re.I)
# A table's title may begin with "Minimum" too, so a section and a comparison must follow.
_LP_SECTION = re.compile(r"(?<!\S)(?:subject\s+to|such\s+that|s\.?t\.?|bounds?)(?=\s)", re.I)
_LP_COMPARISON = re.compile(r"[<>=]\s*[-+]?\s*(?:\.?\d|inf)", re.I)
_ENDINGS = {
    "mps": re.compile(r"^ENDATA\b", re.M),
    "lp": re.compile(r"(?<!\S)end(?:\s|\\.*)*+\Z", re.I),
}
# PuLP states a maximisation in a comment, or else before NAME. SCIP takes neither.
_SENSE_COMMENT = re.compile(r"\*SENSE:\s*Max", re.I)
_EARLY_SENSE = re.compile(r"^(OBJSENSE\s+(?:MAX|MIN)\w*[ \t]*\n)(NAME\b.*\n)", re.M)
_LINEAR = "linear", "setppc", "logicor", "knapsack", "varbound"
_REDIRECTING = threading.Lock()  # A process has only one standard error.
# A `.dec` file has these sections. The value tells whether a number follows the word.
_DEC_SECTIONS = {
    **dict.fromkeys(["PRESOLVED", "NBLOCKS", "CONSDEFAULTMASTER", "INCOMPLETE"], True),
    **dict.fromkeys(["BLOCK", "BLOCKCONS", "BLOCKCONSS", "BLOCKVAR", "BLOCKVARS"], True),
    **dict.fromkeys(["MASTERCONS", "MASTERCONSS", "MASTERVAR", "MASTERVARS"], False),
    **dict.fromkeys(["LINKINGVAR", "LINKINGVARS", "STATICVAR", "STATICVARS"], False),
}


def format_of(text: str) -> str | None:
    """Return "mps" or "lp" if the text begins as such a file does."""
    if _MPS.match(text, 0, _HEAD) and _MPS_SECTIONS.search(text, 0, _HEAD):
        return "mps"
    if not _LP_START.match(text, 0, _HEAD):
        return None
    section = _LP_SECTION.search(text)
    has_rows = section and _LP_COMPARISON.search(text, section.end())
    return "lp" if has_rows or _has_ending(text, "lp") else None


def _has_ending(text: str, kind: str) -> bool:
    """Tell whether the text's last part has the line that ends a file of this kind."""
    return _ENDINGS[kind].search(text, max(len(text) - _HEAD, 0)) is not None


def is_scip_model(source: object) -> bool:
    """Tell whether an object is a PySCIPOpt model, without importing that library."""
    return any(
        each.__module__.startswith("pyscipopt") and each.__name__ == "Model"
        for each in type(source).__mro__
    )


def read_program(path: Path, text: str, name: str, reading: Reading) -> Model:
    """Have SCIP parse a file whose `format_of` is known."""
    import pyscipopt

    kind = format_of(text)
    assert kind
    read_as(f"an integer program in the {kind.upper()} format")
    if not _has_ending(text, kind):  # SCIP would take what there is.
        last = "ENDATA" if kind == "mps" else "End"
        raise InputError(
            f"{path}:{text.count(chr(10)) + 1}: it is cut short: it lacks the word {last}"
        )
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setParam("numerics/epsilon", 1e-20)  # Or else it drops small entries.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"program.{kind}")
        copy.write_text(_EARLY_SENSE.sub(r"\2\1", text[:_HEAD], 1) + text[_HEAD:] + "\n", "utf-8")
        try:
            with _errors_to(Path(folder, "errors")):
                scip.readProblem(str(copy))
        except Exception:  # PySCIPOpt raises no narrower class.
            raise InputError(
                _syntax_error(path, Path(folder, "errors").read_text("utf-8", "replace"))
            ) from None
    program = _program(scip)
    if kind == "mps" and "OBJSENSE" not in text[:_HEAD]:
        is_stated = _SENSE_COMMENT.match(text) is not None
        program = program._replace(maximise=is_stated or reading.maximise)
    return _model(program, name, reading)


def from_scip(scip: Any, reading: Reading) -> Model:
    """Take the original problem of a `pyscipopt.Model`, which stays as it is."""
    read_as("a model of SCIP")
    return _model(_program(scip), scip.getProbName(), reading)


@contextmanager
def _errors_to(path: Path) -> Iterator[None]:
    """Send to a file what SCIP's C code writes to standard error, which no option silences."""
    with _REDIRECTING, path.open("wb") as file:
        usual = os.dup(2)
        try:
            os.dup2(file.fileno(), 2)
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)


def _syntax_error(path: Path, errors: str) -> str:
    """Turn what SCIP printed into one message, with the line's number if SCIP gave it."""
    if match := re.search(r"Syntax error in line (\d+)(.*)", errors):
        return f"{path}:{match[1]}: SCIP finds a syntax error{match[2].rstrip()}"
    first = re.search(r"ERROR: (.*)", errors)
    return f"{path}: SCIP cannot read it" + (f": {first[1]}" if first else "")


@contextmanager
def _without_collections() -> Iterator[None]:
    """Pause Python's collector, which would walk PySCIPOpt's many objects in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collections()
def _program(scip: Any) -> IntegerProgram:
    """Copy a SCIP model into arrays, and refuse any constraint that is not linear."""
    variables = sorted(scip.getVars(transformed=False), key=lambda each: each.getIndex())
    constraints = scip.getConss(transformed=False)
    for each in constraints:
        if (kind := each.getConshdlrName()) not in _LINEAR:
            is_objective = each.name in ("quadobj", "qmatrix")
            what = "the objective" if is_objective else f"constraint {each.name!r}"
            remedy = "for quadratic costs, build a Model with pair_costs; or else use SCIP"
            raise InputError(f"{what} is {kind}, and lagjax reads only linear rows; {remedy}")
    places = {each.ptr(): place for place, each in enumerate(variables)}
    columns: list[int] = []
    values: list[float] = []
    starts = [0]
    for each in constraints:
        if scip.getConsNVars(each):
            columns += [places.get(variable.ptr(), -1) for variable in scip.getConsVars(each)]
            values += scip.getConsVals(each)
        starts.append(len(columns))
    row_names = [each.name for each in constraints]
    if -1 in columns:
        name = row_names[np.searchsorted(starts, columns.index(-1), "right") - 1]
        raise InputError(f"constraint {name!r} has a negated variable; write it as a linear row")

    def limits(listed: Sequence[float]) -> np.ndarray:
        array = np.array(listed, float)
        return np.where(np.abs(array) < scip.infinity(), array, np.copysign(np.inf, array))

    matrix = sparse.csr_array(
        (np.array(values), columns, starts), (len(constraints), len(variables))
    )
    lower, upper = (limits(list(map(side, constraints))) for side in (scip.getLhs, scip.getRhs))
    try:
        rows = checked_rows(matrix, lower, upper, len(variables))
    except RowError as error:
        raise InputError(f"constraint {row_names[error.row]!r}: {error.cause}") from None
    return IntegerProgram(
        costs=numbers("costs", [each.getObj() for each in variables], (None,)),
        rows=rows,
        lowest=limits([each.getLbOriginal() for each in variables]),
        highest=limits([each.getUbOriginal() for each in variables]),
        is_integer=np.array([each.vtype() != "CONTINUOUS" for each in variables], bool),
        constant=scip.getObjoffset(),
        maximise=scip.getObjectiveSense() == "maximize",
        names=_distinct([each.name for each in variables]),
        row_names=row_names,
    )


def _distinct(names: list[str]) -> list[str]:
    """Make the names distinct, as a model built in Python may give several variables one name."""
    counts = Counter(names)
    if len(counts) < len(names):
        remark("the model", "several variables have one name, so each got # and its index added")
    return [f"{name}#{at}" if counts[name] > 1 else name for at, name in enumerate(names)]


def _model(program: IntegerProgram, name: str, reading: Reading) -> Model:
    """Build a `Model` from an integer program, with the blocks that the options ask for."""
    if (kind := replace(reading, maximise=False).kind) not in (None, "model"):
        raise InputError(f"this is an integer program, and the options ask for {kind}")
    if reading.maximise and not program.maximise:
        raise InputError("the program states a minimisation; to maximise it, change it there")
    kept = None
    if reading.blocks == "none":
        kept = np.zeros(len(program.rows.lower), bool)
    elif reading.blocks not in (None, "auto"):
        kept = _rows_in_blocks(Path(reading.blocks or ""), program.row_names or ())
    return Model._of_program(program, name, kept)


def _rows_in_blocks(path: Path, row_names: Sequence[str]) -> Mask:
    """Return the rows that a `.dec` file puts into any block. PySCIPOpt cannot read one."""
    known = set(row_names)
    in_blocks: set[str] = set()
    section = None
    awaits_number = False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for word in line.partition("\\")[0].split():
            if awaits_number:
                if not word.isdecimal():
                    raise InputError(
                        f"{path}:{number}: a number must follow {section}, not {word!r}"
                    )
                if section == "PRESOLVED" and int(word):
                    cause = "it is for a presolved program, whose rows may be others"
                    raise InputError(f"{path}:{number}: {cause}; write it for the original")
                awaits_number = False
            elif word.upper() in _DEC_SECTIONS and word not in known:
                section = word.upper()
                awaits_number = _DEC_SECTIONS[section]
            elif section is None:
                raise InputError(f"{path}:{number}: not a .dec file: {word!r} begins no section")
            elif "VAR" not in section and word not in known:
                raise InputError(f"{path}:{number}: the program has no constraint {word!r}")
            elif section.startswith("BLOCK") and "VAR" not in section:
                in_blocks.add(word)
    if section is None or awaits_number:
        raise InputError(f"{path}: it is cut short, or holds only comments")
    return np.array([name in in_blocks for name in row_names], bool)
