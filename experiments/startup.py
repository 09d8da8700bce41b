"""Time whole commands, with an empty compilation cache and with a warm one.

With PYTHON, that installation takes turns with this one. Install both with `pip install`, which
compiles their source. The warm figure is the median of `--runs`. With `--instances`, it times only
first runs that compile much: the default on large files, and a sweep over many sizes.
"""

import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import lagjax
from experiments import published, timing
from experiments.timing import Row

EXAMPLES = Path(__file__).parent.parent / "examples"
LARGE = "z100-300-897", "z200-800-6392", "CMST_50_490_8387_511", "CMST_100_1980_137145_1051"


def turn(command: Callable[..., float], pythons: list[str], number: int) -> list[float]:
    """Time a command under each Python. Each goes first every other time."""
    step = -1 if number % 2 else 1
    return [command(python=each) for each in pythons[::step]][::step]


def row(arguments: list[str], pythons: list[str], runs: int) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        command = partial(timing.command, cache, *arguments, folder=EXAMPLES)
        turns = [turn(command, pythons, number) for number in range(1 + runs)]
    warm = [statistics.median(times) for times in zip(*turns[1:], strict=True)]
    ratios = (
        [statistics.median(our_time / other_time for our_time, other_time in turns[1:])]
        if pythons[1:]
        else []
    )
    return f"`lagjax {' '.join(arguments)}`", *turns[0], *warm, *ratios


def first_runs(folder: Path) -> Iterator[Row]:
    for name in LARGE:
        with tempfile.TemporaryDirectory() as cache:
            words = "bound", published.find(folder, name), "--time-limit", 30
            yield f"{name}, with 30 s", timing.command(cache, *words)
    for family in "hamiltonian", "zhang1":
        with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as files:
            for size in range(20, 50):
                lagjax.write(lagjax.generate(family, size), Path(files, f"{size}.json"))
            rules = "--rule=momentum", "--rule=volume", "--rule=deflected"
            cold, warm = (timing.command(cache, "sweep", files, *rules) for _ in range(2))
            yield f"compiling for a sweep of 30 sizes of {family}", cold - warm


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("python", nargs="?", help="the interpreter of another installation")
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--instances", type=Path, help="a folder that holds the benchmark files")
    options = parser.parse_args()
    if options.instances:
        timing.print_rows(["first run", "seconds"], first_runs(options.instances))
        sys.exit()
    pythons = [sys.executable, *filter(None, [options.python])]
    names = "conflicts.gcc", "degrees.txt", "quadratic.dat"  # Every release can read these.
    commands = [["--help"], *(["bound", name] for name in names)]
    commands.append(["bound", "quadratic.dat", "--method", "sdp"])
    header = ["first run, s", "later, s"]
    if options.python:
        header = ["first run, s", "theirs", "later, s", "theirs", "ratio"]
    timing.print_rows(["command", *header], (row(each, pythons, options.runs) for each in commands))
