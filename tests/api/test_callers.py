"""Test what callers do around lagjax: JAX settings, forks, copies, and numbers of every type."""

import copy
import os
import pickle
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import lagjax
from tests.instances import small
from tests.sampling import only_thorough, usually

TRIANGLE = [(0, 1), (1, 2), (0, 2)]

UNDER_SETTINGS = """
import jax, lagjax
for name in "disable_jit debug_nans debug_infs check_tracer_leaks enable_x64 no_tracing".split():
    jax.config.update(f"jax_{name}", True)
jax.config.update("jax_transfer_guard", "disallow")
before = dict(jax.config.values)
bounded = lagjax.bound(lagjax.generate("cp1", 7), "sdp", iterations=20)
solved = lagjax.solve(lagjax.generate("cp1", 7), "heuristic")
print(bounded.iterations > 1, solved.message, dict(jax.config.values) == before)
"""
FORKED = """
import multiprocessing, jax
{early}
def bound():
    import lagjax
    return lagjax.bound(lagjax.generate("euclidean", 5), iterations=2).status
jax.numpy.ones(2).sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(bound).get(120)
"""


@only_thorough
def test_the_callers_debugging_switches_change_nothing(python):
    process = python("-c", UNDER_SETTINGS)
    assert process.stdout.split() == ["True", "None", "True"], process.stderr


@usually("")
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("early", ["import lagjax", ""])
def test_a_fork_after_jax_has_started_is_told_to_spawn(python, early):
    last = python("-c", FORKED.format(early=early)).stderr.splitlines()[-1]
    assert "InputError" in last and "spawn" in last


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_file_name_that_is_not_unicode_is_saved(tmp_path):
    path = tmp_path / os.fsdecode(b"r\xe9seau.csv")
    path.write_text("from,to,weight\na,b,1\nb,c,2\na,c,5\n")
    table = lagjax.sweep(path, "momentum", iterations=5, max_degree=2)
    for name in ("t.csv", "t.jsonl"):
        table.save(tmp_path / name)
        assert "seau" in (tmp_path / name).read_text("utf-8")


def test_labels_that_look_alike_never_merge(tmp_path):
    labels = [1, "1", (0, 1), 2.5, "2.5"]
    whole = lagjax.generate("hamiltonian", 5)
    problem = lagjax.DegreeTree(whole.edges, whole.weights, 2, vertices=labels)
    result = lagjax.solve(problem)
    with pytest.raises(lagjax.InputError, match="1 and '1' are the same as text; save it as"):
        result.save(tmp_path / "tree.csv")
    result.save(tmp_path / "tree.json")
    assert lagjax.verify(problem, tmp_path / "tree.json")["upper_bound"] == result.upper_bound


@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "kstab", "wcm"])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_a_copy_is_as_immutable_as_its_original(kind, clone):
    problem = small(kind, 1)
    digest = problem._digest
    for each in (problem, clone(problem)):
        for array in (getattr(each, name) for name in each._data if name != "k"):
            with pytest.raises(ValueError, match="read-only"):
                array[...] = 0
            with pytest.raises(ValueError, match="WRITEABLE"):
                array.flags.writeable = True
        with pytest.raises(AttributeError):
            del each.weights
        assert each._digest == digest


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ma.masked_equal([0, 5, 7], 0), r"weights\[0\]: it is masked"),
        ([1, 2**53 + 1, 0.5], "9007199254740993 is too large"),
        ([1, 2, 10**23], "too large"),
        (np.array([1, 2, 2**63 - 1]), "too large"),
        (np.array([1, 2, 2**64 - 1], np.uint64), "too large"),
        (np.array([1, 2, np.int64(2**60 + 1)], object), "too large"),
        (np.array(["1", "2", "9007199254740993"]), "too large"),
        (np.array([1, 2, "NaT"], "m8[s]"), "not a finite number"),
        (np.array([1, 2, 3j]), "complex"),
        (np.array([1, 2, np.complex64(3j)], object), "complex"),
    ],
)
def test_a_value_that_would_be_lost_is_refused(weights, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.DegreeTree(TRIANGLE, weights, 2)


def test_masks_and_wide_floats_are_noticed_in_every_argument():
    rows = [np.ma.masked_equal(row, 0) for row in np.eye(3)]
    with pytest.raises(lagjax.InputError, match="masked"):
        lagjax.QuadraticTree(TRIANGLE, [1, 2, 3], rows)
    with pytest.raises(lagjax.InputError, match="masked"):
        lagjax.DegreeTree(TRIANGLE, [1, 2, 3], np.ma.masked_equal(2, 2))
    if np.finfo(np.longdouble).nmant > 52:
        with pytest.raises(lagjax.InputError, match="more digits than float64"):
            lagjax.DegreeTree(TRIANGLE, np.ones(3, np.longdouble) / 3, 2)
    for third in (Fraction(1, 3), Decimal("0.1")):
        with pytest.warns(UserWarning, match="rounded to float64"):
            lagjax.DegreeTree(TRIANGLE, [1, 2, third], 2)


@pytest.mark.parametrize(
    "dtype", [*np.typecodes["AllInteger"], *np.typecodes["Float"], "O", "m8[s]"]
)
def test_every_dtype_that_loses_nothing_is_taken(dtype):
    weights = np.ma.array(np.array([100, 5, 7]).astype(dtype))
    assert lagjax.DegreeTree(TRIANGLE, weights, 2).weights.tolist() == [100, 5, 7]
    assert lagjax.DegreeTree(TRIANGLE, [1, 2, 2**70], 2).weights[2] == 2**70
