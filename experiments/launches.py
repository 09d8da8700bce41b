"""Compile each method and oracle for an H100, with no card, and count what an iteration asks of it.

XLA and ptxas do all that they would do for the real card. Nothing is run or timed. It needs

    pip install jax-cuda12-plugin==V jax-cuda12-pjrt==V nvidia-cuda-nvcc-cu12

with JAX's own version for V. A launch is a kernel, a copy or a library's call. The traffic is the
size of what each reads and writes, so it overstates a gather or a write in place. A loop of unknown
length counts as ten turns, and a choice as its dearest branch.
Each turn or choice of those waits for the host. For `optimum` it counts one turn of 1024 lanes.
"""

import math
import os
import re
from collections.abc import Iterator
from itertools import starmap
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["LAGJAX_KERNELS"] = "gpu"
os.environ["LAGJAX_CACHE"] = "0"

import jax
import numpy as np
from jax.experimental import topologies

import lagjax
from experiments import timing
from experiments.capacities import farm
from experiments.covers import random_cover
from lagjax import oracles

LANES = 8
SEARCHED = 1024  # A search has this many instances.
# These come from NVIDIA's data sheet for the SXM card, and CUDA's limits for its compute
# capability.
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_STEP = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(?:, |$)(.*)")
_LAUNCHES = "fusion", "custom-call", "sort", "copy", "scatter"


class Cost(NamedTuple):
    launches: int = 0
    traffic: int = 0  # The unit is bytes.
    waits: int = 0  # The card waits this often for the host, to decide a loop or a choice.

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(so_far + times * more for so_far, more in zip(self, other, strict=True)))


def card() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    libraries = "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    names = 'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    config = f"{names} {libraries} gpu_device_info {{ {fields} }}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def size_of(shapes: str) -> int:
    arrays = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes)))
        for _, bits, axes in arrays
    )


def cost_of(bodies: dict[str, str], name: str) -> Cost:
    steps = [match.groups() for line in bodies[name].splitlines() if (match := _STEP.match(line))]
    sizes = {result: size_of(shape) for result, shape, *_ in steps}
    total = Cost()
    for result, _, operation, operands, rest in steps:
        if operation in _LAUNCHES:
            read = sum(sizes[each] for each in re.findall(r"%([\w.-]+)", operands))
            total = total.plus(Cost(1, read + sizes[result]))
        elif operation == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            turn = cost_of(bodies, _named("body", rest)[0]).plus(Cost(waits=not trips))
            total = total.plus(turn, int(trips[1]) if trips else 10)
        elif operation in ("conditional", "call"):
            inner = _named("branch_computations|true_computation|false_computation|to_apply", rest)
            dearest = max(cost_of(bodies, each) for each in inner)
            total = total.plus(dearest).plus(Cost(waits=operation == "conditional"))
    return total


def _named(keys: str, attributes: str) -> list[str]:
    lists = re.findall(rf"(?:{keys})=(\{{[^}}]*\}}|\S+)", attributes)
    return re.findall(r"%([\w.-]+)", " ".join(lists))


def compiled_batch(problem: Any, method: str, device: Any) -> Any:
    """Compile the loop that `bound` hands to `jax.jit`, for a batch on the card.

    That loop is the one function that donates its arguments.
    """
    place = jax.sharding.make_single_device_sharding(device)
    jit = jax.jit
    programs = []

    def widened(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((LANES, *leaf.shape[1:]), leaf.dtype, sharding=place)

    def watched(function: Any, **options: Any) -> Any:
        jitted = jit(function, **options)

        def lower(*shapes: Any) -> Any:
            programs.append(jitted.lower(*jax.tree.map(widened, shapes)).compile())
            return jitted.lower(*shapes)

        return SimpleNamespace(lower=lower) if "donate_argnums" in options else jitted

    with patch("jax.jit", watched):
        result = lagjax.bound(problem, method, iterations=1, preprocess=False, heuristic=False)
    assert programs, result.message
    return programs[-1]  # The last comes after any warm-up by another method.


def compiled_search(problem: Any, device: Any) -> Any:
    """Compile `optimum` for a batch on the card."""
    place = jax.sharding.make_single_device_sharding(device)
    costs = jax.ShapeDtypeStruct((SEARCHED, len(problem.weights)), np.float32, sharding=place)
    with patch("jax.default_backend", lambda: "gpu"):
        function = lagjax.optimum(problem)
    return jax.jit(jax.vmap(function)).lower(costs).compile()


def row(name: str, method: str, problem: Any) -> timing.Row:
    is_search = method == "optimum"
    compiled = (
        compiled_search(problem, card()) if is_search else compiled_batch(problem, method, card())
    )
    module = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", module, re.S | re.M))
    (entry,) = re.findall(r"^ENTRY %([\w.-]+)", module, re.M)
    # A search has a loop of passes, and within it the loop of turns.
    for _ in range(1 + is_search):
        entry = max(_named("body", bodies[entry]), key=lambda each: cost_of(bodies, each))
    launches, traffic, waits = cost_of(bodies, entry)
    memory = compiled.memory_analysis()
    memory_bytes = (
        memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    )
    return method, name, launches, waits, traffic / 2**20, memory_bytes / 2**20


def with_oracle(size: int, oracle: Any) -> lagjax.Model:
    random = np.random.default_rng(0)
    rows = random.random((20, size)) < 0.1
    return lagjax.Model(random.integers(1, 100, size), oracle, rows=rows, upper=3)


def cases() -> Iterator[tuple[str, str, Any]]:
    for family, vertices, methods in (
        ("hamiltonian", 100, "degree"),
        ("zhang1", 100, "conflicts cuts"),
        ("mixed", 100, "linear"),
        ("cp1", 10, "gl ax92 op10 rlt sdp"),
    ):
        for method in methods.split():
            yield f"{family} {vertices}", method, lagjax.generate(family, vertices)
    yield "a farm of 60", "capacity", farm(60, capacity=8)
    yield "subset", "linear", random_cover(50, 200, 0.05, 0)
    edges = np.column_stack(np.triu_indices(30, 1))
    yield "one_tree 30", "linear", with_oracle(len(edges), oracles.one_tree(edges))
    yield "arborescence 30", "linear", with_oracle(len(edges), oracles.arborescence(edges))
    yield "assignment 20", "linear", with_oracle(400, oracles.assignment(20))
    sizes = np.random.default_rng(0).integers(1, 20, (5, 40))
    yield "knapsacks 5×40", "linear", with_oracle(200, oracles.knapsacks(sizes, [60] * 5))
    yield "subset", "optimum", random_cover(50, 200, 0.05, 0)
    yield "hamiltonian 20", "optimum", lagjax.generate("hamiltonian", 20)


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("methods", nargs="*", help="by default, all")
    wanted = parser.parse_args().methods
    chosen = (case for case in cases() if not wanted or case[1] in wanted)
    header = "method", "on", "launches", "waits", "traffic, MB", "memory, MB"
    timing.print_rows(header, starmap(row, chosen))
