"""Test sharding on forced host devices, and that the compiled methods would run on a GPU."""

import itertools
import json
import re
import threading

import jax
import jax.extend.core
import pytest

import lagjax
from lagjax._bounds.so_far import Bounds
from lagjax._core.loop import State, memory_shapes
from lagjax._runtime.programs import LaneLayout, Program
from lagjax._runtime.runs import Runs
from lagjax._runtime.task import Task
from lagjax.rules._notation import BUILT_IN, as_rule
from tests.conftest import FOUR_DEVICES
from tests.instances import OFFERED, method_of, model_of, small
from tests.networks import small_network
from tests.sampling import only_thorough, usually

SHARDED = """
import json, jax, lagjax
spread, call = set(), jax.stages.Compiled.__call__
def noting(program, *arguments):
    outputs = call(program, *arguments)
    spread.update(len(array.sharding.device_set) for array in jax.tree.leaves(outputs))
    return outputs
jax.stages.Compiled.__call__ = noting
batch = [lagjax.generate("hamiltonian", 30, seed=seed) for seed in range(11)]
rules = "momentum:size=0.5..2/6"
def bounds(device):
    swept = lagjax.sweep(batch[0], rules, device=device, dtype="float64")
    return [r.lower_bound for r in lagjax.bound(batch, device=device) + swept.results[0]]
print(json.dumps([bounds(None), sorted(spread), bounds("cpu:2")]))
"""
HOSTED = "kstab", "matching", "lp", "ld", "forests"
COMPILED = [(kind, method) for kind in OFFERED for method in OFFERED[kind] if method not in HOSTED]


@only_thorough
def test_batches_and_sweeps_shard_over_all_devices(python):
    process = python("-c", SHARDED, XLA_FLAGS=FOUR_DEVICES, JAX_PLATFORMS="cpu")
    assert process.returncode == 0, process.stderr
    sharded, spread, alone = json.loads(process.stdout)
    assert max(spread) == 4 and sharded == pytest.approx(alone, rel=1e-4)


def chunk(problem, method, rule=None, width=4):
    formulation = method_of(method, problem).formulation(model_of(problem))
    task = Task("", Bounds(formulation.model), formulation, rule or formulation.default_rule)
    runs = Runs.of({0: task})
    progress = runs.begin(threading.Event())
    inputs = runs.own_inputs(with_relaxations=True)._replace(pool=runs.pools())
    inputs, progress = jax.tree.map(lambda array: array[0], (inputs, progress))
    program = Program(LaneLayout(width, (jax.devices()[0],)))
    state = State(progress, memory_shapes(inputs, progress.multipliers))
    return program.function(), program.arguments(inputs, state)


def cuda_module(problem, method, rule=None):
    with jax.default_matmul_precision("highest"):
        function, arguments = chunk(problem, method, rule)
        return jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()


def assert_runs_on_the_device(module):
    assert "stablehlo.while" in module
    assert not re.search("callback|infeed|outfeed|xla_cpu|lapack", module.partition("#loc")[2])
    assert all("HIGHEST" in line for line in re.findall("stablehlo.dot_general.*", module))


@usually("dcmst-degree")
@pytest.mark.parametrize(("kind", "method"), COMPILED)
def test_each_method_exports_for_cuda(kind, method):
    assert_runs_on_the_device(cuda_module(small(kind, 1), method))


def test_capacities_export_for_cuda():
    assert_runs_on_the_device(cuda_module(small_network(0), "capacity"))


@usually("diminishing")
@pytest.mark.parametrize("rule", [*BUILT_IN, "adam"])
def test_each_rule_exports_for_cuda(rule):
    problem = lagjax.generate("euclidean", 300, edges=900)
    assert_runs_on_the_device(cuda_module(problem, "degree", as_rule(rule)))


WITH_KERNELS = [
    ("dcmst", "degree"),
    ("mstcc", "conflicts"),
    ("mstcc", "cuts"),
    ("qmstp", "rlt"),
    ("qmstp", "sdp"),
]
PORTABLE = """
import json, jax, numpy as np
from subproblems.spanning_tree import build_graph, minimum_spanning_tree
from tests.runtime.test_devices import bounds_of_each, control_flow
lowered = jax.jit(minimum_spanning_tree).lower(build_graph(3, [(0, 1), (1, 2)]), np.ones(2))
assert "xla_cpu_small_call" not in lowered.as_text()
print(json.dumps([bounds_of_each(), control_flow()]))
"""


def bounds_of_each():
    families = {"dcmst": "hamiltonian", "mstcc": "carrabs", "qmstp": "cp1"}
    problems = {kind: lagjax.generate(family, 8, edges=24) for kind, family in families.items()}
    return [
        lagjax.bound(problems[kind], method, iterations=300, preprocess=False).lower_bound
        for kind, method in WITH_KERNELS
    ]


def control_flow():
    def primitives(jaxpr):
        for equation in jaxpr.eqns:
            chooses_platform = equation.params.get("branches_platforms")
            if equation.primitive.name in ("while", "cond") and not chooses_platform:
                yield equation.primitive.name
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from primitives(inner)

    operations = []
    for (kind, method), width in itertools.product(WITH_KERNELS, (1, 4)):
        function, arguments = chunk(small(kind, 1), method, width=width)
        operations.append(list(primitives(function.trace(*arguments).jaxpr.jaxpr)))
    return operations


def test_the_gpus_kernels_give_the_same_bounds_on_a_cpu(python):
    process = python("-c", PORTABLE, LAGJAX_KERNELS="gpu")
    assert process.returncode == 0, process.stderr
    bounds, asks = json.loads(process.stdout)
    assert bounds == pytest.approx(bounds_of_each(), rel=5e-3)
    # Each `while` and `cond` sends a value to the host. Only the loop itself may.
    assert asks == [["while"]] * 2 * len(WITH_KERNELS)
