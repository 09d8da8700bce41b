"""Test the certificates of searches: each true one passes, and no forged one proves too much."""

import math
import pickle
from fractions import Fraction
from functools import partial
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import lagjax
from lagjax._proofs.archive import load_certificate, search_steps, write_certificate
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.claims import searched
from lagjax._proofs.checker.instance import whole
from lagjax._proofs.checker.oracles import exchanges
from lagjax._proofs.proof_log import ProofLog, ProofStep
from tests import mixes, oracles
from tests.instances import small
from tests.sampling import only_thorough, sample, usually
from tests.search.test_solve import batch

BOUNDS = [
    ("mstcc", "cuts"),
    ("mstcc", "sdp"),
    ("qmstp", "rlt"),
    ("qmstp", "sdp"),
    ("dcmst", "degree"),
]


def assert_verifies(problem, result, path):
    assert result.status != "error", result.message
    result.save_certificate(path)
    checked = lagjax.verify(problem, path)
    assert (checked["status"] == "infeasible") == (result.status == "infeasible")
    assert checked["lower_bound"] == result.lower_bound
    assert checked["upper_bound"] == result.upper_bound


def steps_of(problem, path):
    return list(search_steps(path, load_certificate(path, problem).header))


def forge(problem, path, steps, **claims):
    """Write a certificate with these steps and claims, and a fresh checksum."""
    certificate = load_certificate(path, problem)
    certificate.header.update(claims)
    with path.open("wb") as file:
        write_certificate(file, certificate, ProofLog.of(step.to_bytes() for step in steps))


@usually("mstcc-cuts", "qmstp-rlt")
@pytest.mark.parametrize(("kind", "bound"), BOUNDS)
def test_finished_and_stopped_searches_verify(kind, bound, unaided, tmp_path):
    kinds = set()
    for number, problem in enumerate(batch(kind, sample(15, 30))):
        limits = ({}, {}, {"nodes": 2}, {"gap": 0.1}, {"solutions": 3})[number % 5]
        options = {"preprocess": number % 3 == 0, "threads": 1, "certificate": True}
        result = lagjax.solve(problem, f"branch-and-bound:bound={bound}", **limits, **options)
        oracles.assert_sound(problem, result)
        assert_verifies(problem, result, tmp_path / "c.npz")
        kinds.update(step.kind for step in steps_of(problem, tmp_path / "c.npz"))
    is_compiled = bound in ("cuts", "degree")
    assert kinds >= ({"rows", "nodes", "restart"} if is_compiled else {"bound", "split", "close"})


@usually("rlt")
@pytest.mark.parametrize("bound", [None, "rlt", "sdp"])
def test_searches_under_any_mix_verify(bound, unaided, tmp_path):
    method = bound and f"branch-and-bound:bound={bound}"
    for seed in range(sample(6, 12)):
        problem = (
            mixes.any_mix(seed) if bound is None else mixes.mixed(mixes.PARTS[seed % 2 :], seed)
        )
        result = lagjax.solve(problem, method, certificate=True, preprocess=seed % 3 > 0, threads=1)
        mixes.assert_sound(problem, result, mixes.values(problem))
        assert_verifies(problem, result, tmp_path / "c.npz")


@only_thorough
def test_a_search_that_starts_again_verifies(unaided, tmp_path):
    problem = lagjax.generate("hamiltonian", 48, seed=2)
    path = list(pairwise(problem.labels))
    result = lagjax.solve(problem, certificate=True, start=path, nodes=150, threads=1)
    assert_verifies(problem, result, tmp_path / "c.npz")
    assert {"restart", "narrow"} <= {step.kind for step in steps_of(problem, tmp_path / "c.npz")}


@pytest.fixture
def proof(unaided, tmp_path):
    problem = small("qmstp", 3, vertices=7, edges=15)
    # With the best tree from the start, no node is split whose own bound would have done.
    run = partial(lagjax.solve, problem, "branch-and-bound:bound=sdp", threads=1)
    result = run(start=run(), certificate=True)
    result.save_certificate(path := tmp_path / "c.npz")
    steps = steps_of(problem, path)
    forge(problem, path, steps)
    assert lagjax.verify(problem, path)["lower_bound"] == oracles.optimum(problem)
    return problem, path, steps


def test_a_dropped_leaf_fails(proof):
    problem, path, steps = proof
    ends = ((one, other) for one, other in pairwise(steps) if one.node == other.node != ())
    leaves = [one.node for one, other in ends if (one.kind, other.kind) == ("bound", "close")]
    assert len(leaves) > 1
    for leaf in leaves:
        forge(problem, path, [step for step in steps if step.node != leaf])
        with pytest.raises(lagjax.InputError, match="proves only"):
            lagjax.verify(problem, path)


def test_an_altered_branch_fails(proof):
    problem, path, steps = proof
    place = next(place for place, step in enumerate(steps) if step.kind == "split")
    for edges in (steps[place].arrays["edges"] + 1) % 15, np.array([99]), np.array([2, 2]):
        altered = steps[place]._replace(arrays={"edges": edges})
        forge(problem, path, [*steps[:place], altered, *steps[place + 1 :]])
        with pytest.raises(lagjax.InputError, match="verification failed"):
            lagjax.verify(problem, path)


def test_an_inflated_bound_fails(tmp_path):
    problem = lagjax.generate("cp1", 12, seed=0)
    result = lagjax.solve(problem, certificate=True, nodes=2)
    result.save_certificate(path := tmp_path / "c.npz")
    forge(problem, path, steps_of(problem, path), lower_bound=math.ceil(result.lower_bound) + 0.01)
    with pytest.raises(lagjax.InputError, match="proves only"):
        lagjax.verify(problem, path)


def test_a_changed_step_is_noticed_without_a_fresh_checksum(proof):
    problem, path, _ = proof
    path.write_bytes(path.read_bytes().replace(b'"close"', b'"empty"', 1))
    with pytest.raises(lagjax.InputError, match="damaged"):
        lagjax.verify(problem, path)


def mutated(steps, random):
    place = random.integers(len(steps))
    step = steps[place]
    arrays = dict(step.arrays)
    if arrays and random.random() < 0.7:
        name = random.choice(list(arrays))
        if arrays[name].dtype.kind == "f":
            arrays[name] = arrays[name] * random.choice([0, -1, 3, np.nan])
        else:
            arrays[name] = np.append(arrays[name], random.integers(-1, 13))[random.integers(2) :]
        step = step._replace(arrays=arrays)
    else:
        step = ProofStep(
            random.choice(["empty", "single", "close", "narrow", "restart"]), step.node
        )
    rest = [each for each in steps[place + 1 :] if each.node[: len(step.node)] != step.node]
    return [*steps[:place], step, *rest]


@usually("mstcc-cuts", "mstcc-sdp")
@pytest.mark.parametrize(("kind", "bound"), BOUNDS)
def test_no_steps_prove_more_than_the_optimum(kind, bound, unaided, tmp_path):
    random = np.random.default_rng(0)
    accepted = 0
    for seed in range(sample(4, 8)):
        problem = small(kind, seed, "fractional", 7, 13)
        method = f"branch-and-bound:bound={bound}"
        result = lagjax.solve(problem, method, certificate=True, preprocess=False, threads=1)
        if (best := oracles.optimum(problem)) is None:
            continue
        result.save_certificate(tmp_path / "c.npz")
        steps = steps_of(problem, tmp_path / "c.npz")
        for _ in range(25 * bool(steps)):
            try:
                assert searched(whole(problem), mutated(steps, random)) <= best
                accepted += 1
            except Refuted:
                pass
    assert accepted > 10


def test_exchanges_agree_with_networkx():
    for seed in range(20):
        graph = nx.connected_watts_strogatz_graph(4 + 2 * seed, 2 + 2 * (seed % 2), 0.2, seed=seed)
        edges = np.array(graph.edges)
        costs = np.random.default_rng(seed).integers(0, 30, len(edges)).astype(float)
        nx.set_edge_attributes(graph, {edge: at for at, edge in enumerate(graph.edges)}, "at")
        tree = nx.minimum_spanning_tree(graph, "at")
        chosen = np.array([at for *_, at in tree.edges(data="at")])
        expected = np.where(np.isin(np.arange(len(edges)), chosen), np.inf, -np.inf)
        for at in np.setdiff1d(np.arange(len(edges)), chosen):
            cycle = [tree.edges[e]["at"] for e in pairwise(nx.shortest_path(tree, *edges[at]))]
            expected[at] = costs[cycle].max()
            expected[cycle] = np.minimum(expected[cycle], costs[at])
        assert exchanges(len(graph), edges, costs, chosen).tolist() == expected.tolist()


@only_thorough
def test_bound_branches_unless_it_is_given_a_method(tmp_path):
    problem = lagjax.generate("cp1", 11, seed=0)
    root = lagjax.bound(problem, "sdp")
    result = lagjax.bound(problem)
    assert (root.status, result.status, result.method) == ("converged", "optimal", "sdp")
    assert math.ceil(root.lower_bound) < result.lower_bound == lagjax.solve(problem).upper_bound
    assert_verifies(problem, pickle.loads(pickle.dumps(result)), path := tmp_path / "c.npz")
    for start in result, path:
        again = lagjax.bound(problem, warm_start=start, iterations=2)
        assert again.lower_bound == result.lower_bound
        assert_verifies(problem, again, tmp_path / "again.npz")


@usually("dcmst")
@pytest.mark.parametrize("kind", ["mstcc", "dcmst", "tree"])
def test_the_default_bound_closes_small_instances(kind, tmp_path):
    for seed in range(sample(6, 12)):
        problem = small(kind, seed, ("integer", "fractional")[seed % 2], 7, 13)
        result = lagjax.bound(problem, heuristic=seed % 3 > 0)
        assert_verifies(problem, result, tmp_path / "c.npz")
        if (best := oracles.optimum(problem)) is not None:
            assert result.status == "optimal" and Fraction(result.lower_bound) <= best


def test_the_commands_save_and_check_a_proof_with_no_jax(cli, python, tmp_path):
    lagjax.write(lagjax.generate("cp1", 11, seed=0), instance := tmp_path / "q.json")
    assert cli("solve", instance, "--certificate", tmp_path / "c.npz").returncode == 0
    code = "import sys; sys.modules.update(jax=None, pyscipopt=None)"
    code += "; from lagjax._cli import main; main()"
    checked = python("-c", code, "verify", instance, tmp_path / "c.npz", "--progress")
    assert "verified" in checked.stdout and "verifying" in checked.stderr


@pytest.mark.parametrize(
    ("kind", "method", "cause"),
    [
        ("mstcc", "branch-and-cut", "needs the method branch-and-bound"),
        ("qmstp", "branch-and-bound:bound=sec", "sec has no certificates"),
        ("kstab", None, "applies to the tree problems"),
    ],
)
def test_a_search_that_cannot_be_certified_is_refused(kind, method, cause):
    assert cause in lagjax.solve(small(kind, 0), method, certificate=True).message


@only_thorough
def test_a_search_that_took_conflicts_as_a_mix_starts_a_bound(tmp_path):
    drawn = lagjax.generate("zhang1", 14, edges=40, conflicts=90, seed=1)
    problem = lagjax.SpanningTree(drawn.edges, drawn.weights, conflicts=drawn.conflicts)
    solved = lagjax.solve(problem, "branch-and-bound:bound=linear", certificate=True)
    solved.save_certificate(tmp_path / "c.npz")
    result = lagjax.bound(problem, warm_start=tmp_path / "c.npz", iterations=2)
    assert solved.lower_bound <= result.lower_bound <= solved.upper_bound
    assert_verifies(problem, result, tmp_path / "again.npz")
