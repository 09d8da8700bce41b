"""Time what `lagjax.bound` spends on each of 4000 small instances, on one core.

The time of a call with one iteration is all that an instance costs beyond its iterations. Every
call gets fresh copies of the problems, so that none has anything worked out already.

With `--host` it gives the share of a batch of `cuts` that goes by outside compiled code. With
`--costs` it times `bound(problem, costs=…)` beside `jit(vmap(dual))` with `certify`.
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
import numpy as np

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
    """Split the time of 16 instances and 1000 iterations among the loop, the cuts and the host.

    The loop is the one compiled program that donates its state. The others separate cuts.
    """
    problems = [lagjax.generate("zhang1", 50, conflicts=995, seed=seed) for seed in range(16)]
    options: dict[str, Any] = {"iterations": 1000, "preprocess": False, "heuristic": False}
    run: Any = partial(lagjax.bound, problems, "cuts", threads=1, **options)
    call = jax.stages.Compiled.__call__
    spent = {True: 0.0, False: 0.0}  # The key tells whether the program is the loop.

    def timed(program: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        outputs = jax.block_until_ready(call(program, *arguments))
        spent[bool(program.donate_argnums)] += time.perf_counter() - started
        return outputs

    total = sum(result.lower_bound or 0 for result in run())
    with patch.object(jax.stages.Compiled, "__call__", timed):
        seconds = timing.seconds(run)
    parts = spent[True], spent[False], seconds - sum(spent.values())
    return seconds, *(f"{part / seconds:.0%}" for part in parts), f"{total:.1f}"


def scenarios(method: str) -> Row:
    """Time many costs on one problem, through `bound` and through `dual`, in µs for each."""
    problem = lagjax.generate(**FAMILIES[method])
    shape = INSTANCES, len(problem.weights)
    many = np.random.default_rng(0).integers(1, 1000, shape).astype(float)
    dual = lagjax.dual(problem, method, iterations=100)
    batched = jax.jit(jax.vmap(dual))

    def by_dual() -> np.ndarray:
        return dual.certify(many, batched(many).multipliers)

    def by_bound(heuristic: bool) -> np.ndarray:
        options: dict[str, Any] = {"iterations": 100, "heuristic": heuristic, "preprocess": False}
        return lagjax.bound(problem, method, costs=many, **options).lower_bound

    calls = by_dual, partial(by_bound, False), partial(by_bound, True)
    turns = [[timing.seconds(call) for call in calls] for _ in range(10)]
    times = (1e6 * np.min(turns, axis=0) / INSTANCES).tolist()
    return method, *times, times[1] / times[0], f"{by_bound(False).sum() / by_dual().sum():.5f}"


def modules_on_the_path() -> list[str]:
    """List the modules of lagjax in which a warm call of `bound` with `degree` runs any code."""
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
    parser.add_argument("--costs", action="store_true", help="time many costs on one problem")
    arguments = parser.parse_args()
    on_one_core = partial(timing.on_cores, 1, __spec__.name)
    if arguments.modules:
        print(*(modules := modules_on_the_path()), len(modules), sep="\n")
    elif arguments.host:
        shares = "in the loop", "in compiled separation", "on the host"
        timing.print_rows(["seconds", *shares, "total bound"], [host_share()])
    elif arguments.child:
        table, method = arguments.child
        print(json.dumps((scenarios if table == "costs" else measure)(method)))
    elif arguments.costs:
        times = "`dual`, µs", "`bound`, µs", "`bound` and a tree, µs", "`bound` ÷ `dual`"
        names = "method", *times, "ratio of their bounds"
        timing.print_rows(names, (on_one_core("costs", name) for name in FAMILIES))
    else:
        header = "method", "1 iteration, ms", "100 iterations, ms", "100 and a tree, ms"
        timing.print_rows(header, (on_one_core("lists", name) for name in FAMILIES))
