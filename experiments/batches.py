"""What `lagjax.bound` spends on each of 4000 small instances, on one core.

The time of a call with one iteration is all that an instance costs beyond its iterations. Every
call gets fresh copies of the problems, so that none has anything worked out already.

With `--host` it gives the share of a batch of `cuts` that goes by outside the compiled loop.
"""

import json
import pickle
import sys
import threading
import time
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any
from unittest.mock import patch

import jax

import lagjax
from experiments import timing
from experiments.timing import Row

INSTANCES = 4000
FAMILIES: dict[str, dict[str, Any]] = {
    "degree": {"family": "hamiltonian", "vertices": 20},
    "conflicts": {"family": "carrabs", "vertices": 25, "edges": 60, "conflicts": 40},
}


def measure(method: str) -> Row:
    problems = [lagjax.generate(**FAMILIES[method], seed=seed) for seed in range(INSTANCES)]
    stored = pickle.dumps(problems)
    del problems

    def milliseconds(iterations: int, heuristic: bool) -> float:
        options: dict[str, Any] = {"iterations": iterations, "heuristic": heuristic}
        call = partial(lagjax.bound, method=method, preprocess=False, **options)
        runs = (timing.seconds(partial(call, pickle.loads(stored))) for _ in range(4))
        return 1e3 * min(runs) / INSTANCES

    return method, milliseconds(1, False), milliseconds(100, False), milliseconds(100, True)


def host_share() -> Row:
    """Of 16 instances and 1000 iterations. The loop is the one program that donates its state."""
    problems = [lagjax.generate("zhang1", 50, conflicts=995, seed=seed) for seed in range(16)]
    options: dict[str, Any] = {"iterations": 1000, "preprocess": False, "heuristic": False}
    run = partial(lagjax.bound, problems, "cuts", threads=1, **options)
    call = jax.stages.Compiled.__call__
    in_loop = []

    def timed(program: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        found = jax.block_until_ready(call(program, *arguments))
        in_loop.append((time.perf_counter() - started) * bool(program.donate_argnums))
        return found

    run()
    with patch.object(jax.stages.Compiled, "__call__", timed):
        seconds = timing.seconds(run)
    return seconds, f"{1 - sum(in_loop) / seconds:.0%}"


def modules_on_the_path() -> list[str]:
    """Those of lagjax in which a warm call of `bound` with `degree` runs any code."""
    files = set()

    def note(frame: FrameType, *_: object) -> None:
        files.add(Path(frame.f_code.co_filename))

    warming, watched = (lagjax.generate("hamiltonian", 20) for _ in range(2))
    lagjax.bound(warming, "degree", iterations=50)
    for install in (threading.setprofile, sys.setprofile):
        install(note)
    lagjax.bound(watched, "degree", iterations=50)
    for install in (threading.setprofile, sys.setprofile):
        install(None)
    home = Path(lagjax.__file__).parent
    return sorted(str(file.relative_to(home)) for file in files if home in file.parents)


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("--modules", action="store_true", help="list the modules that a call uses")
    parser.add_argument("--host", action="store_true", help="time the host's part of `cuts`")
    arguments = parser.parse_args()
    if arguments.modules:
        print(*(modules := modules_on_the_path()), len(modules), sep="\n")
    elif arguments.host:
        timing.print_rows(["seconds", "on the host"], [host_share()])
    elif arguments.child:
        print(json.dumps(measure(arguments.child[0])))
    else:
        header = "method", "1 iteration: ms", "100: ms", "100 and a tree: ms"
        timing.print_rows(header, (timing.on_cores(1, __spec__.name, name) for name in FAMILIES))
