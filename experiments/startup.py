"""Seconds for whole commands, with an empty compilation cache and with a warm one.

With PYTHON, that installation takes turns with this one. Install both with `pip install`, which
compiles their source. The warm figure is the median of `--runs`.
"""

import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from experiments import timing
from experiments.timing import Row

EXAMPLES = Path(__file__).parent.parent / "examples"


def turn(command: Callable[..., float], pythons: list[str], number: int) -> list[float]:
    """Each goes first every other time."""
    step = -1 if number % 2 else 1
    return [command(python=each) for each in pythons[::step]][::step]


def row(arguments: list[str], pythons: list[str], runs: int) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        command = partial(timing.command, cache, *arguments, folder=EXAMPLES)
        turns = [turn(command, pythons, number) for number in range(1 + runs)]
    warm = [statistics.median(own) for own in zip(*turns[1:], strict=True)]
    ratios = [statistics.median(ours / theirs for ours, theirs in turns[1:])] if pythons[1:] else []
    return f"`lagjax {' '.join(arguments)}`", *turns[0], *warm, *ratios


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("python", nargs="?", help="the interpreter of another installation")
    parser.add_argument("--runs", type=int, default=16)
    given = parser.parse_args()
    pythons = [sys.executable, *filter(None, [given.python])]
    commands = [["--help"], *(["bound", path.name] for path in sorted(EXAMPLES.iterdir()))]
    commands.append(["bound", "quadratic.dat", "--method", "sdp"])
    header = ["cold", "theirs", "warm", "theirs", "ratio"] if given.python else ["cold", "warm"]
    timing.print_rows(["command", *header], (row(each, pythons, given.runs) for each in commands))
