"""Test the public benchmark files against the papers' figures."""

import math

import pytest

import lagjax
from experiments import ernst, published
from tests import oracles
from tests.sampling import only_thorough, sample

pytestmark = pytest.mark.usefixtures("optimised")


def run(instances, problem, method):
    rows = dict(list(published.table(problem).items())[:: sample(6, 1)])
    results = lagjax.bound(
        [published.find(instances, name) for name in rows], method, iterations=1500
    )
    return zip(rows.values(), results, strict=True)


def test_rlt_reaches_the_published_bounds(instances):
    for row, result in run(instances, "qmstp", "rlt"):
        assert 0.998 * row["rlt"] <= result.lower_bound <= row["best_upper"], result


def test_degree_rounds_up_to_the_optimum(instances):
    for row, result in run(instances, "dcmst", "degree"):
        assert math.ceil(result.lower_bound) == row["best_upper"], result


@only_thorough
def test_mstcc_files_of_all_sizes_run_in_one_call(instances):
    rows = published.table("mstcc")
    paths = sorted((instances / "mstcc").glob("*/*"), key=lambda path: path.stat().st_size)
    assert len(paths) == 158 and rows.keys() <= {path.name.split(".")[0] for path in paths}
    results = lagjax.bound(paths[:: sample(60, 16)], "conflicts", iterations=100, preprocess=False)
    for result in results:
        assert result.status != "error", result
        if best := rows.get(result.instance, {}).get("best_upper"):
            assert result.lower_bound <= best, result


@only_thorough
def test_preprocessing_settles_what_the_paper_settled(instances):
    rows = published.table("mstcc")
    type_2 = [p for p in (instances / "mstcc/zhang").iterdir() if p.name.split(".")[0] not in rows]
    assert len(type_2) == 27
    type_2.sort(key=lambda path: path.stat().st_size)
    assert all(
        len(lagjax.preprocess(path).problem.conflicts) <= 12 for path in type_2[: sample(4, None)]
    )
    infeasible = [name for name, row in rows.items() if row["status"] == "infeasible"]
    for name in infeasible[: sample(1, None)]:
        assert lagjax.preprocess(published.find(instances, name)).problem is None


def test_kstab_equals_the_published_value(instances):
    rows = {
        n: r for n, r in published.table("mstcc").items() if r["kstab"] and r["kstab_seconds"] < 1
    }
    for name, row in list(rows.items())[:: sample(8, 1)]:
        reduction = lagjax.preprocess(published.find(instances, name))
        problem = reduction.problem
        stable = lagjax.KStableSet(problem.conflicts, problem.weights, problem.num_vertices - 1)
        tree = oracles.networkx_tree_cost(problem.num_vertices, problem.edges, problem.weights)
        published_value = row["kstab"] - reduction.offset
        assert lagjax.bound(problem, "kstab", preprocess=False).lower_bound == max(
            published_value, tree
        )
        if tree >= published_value:
            assert lagjax.bound(stable, "kstab").lower_bound == published_value


@pytest.mark.parametrize(("method", "iterations"), [("ax92", 50), ("op10", 400)])
def test_the_older_bounds_reach_their_columns(instances, method, iterations):
    listed = [(name, row) for name, row in published.table("qmstp").items() if row[method]]
    rows = dict(listed[: sample(1, None)])
    paths = [published.find(instances, name) for name in rows]
    for row, result in zip(
        rows.values(), lagjax.bound(paths, method, iterations=iterations), strict=True
    ):
        assert 0.995 * row[method] <= result.lower_bound <= row["rlt"] * 1.02


@only_thorough
def test_solve_proves_published_optima(instances):
    rows = {**published.table("mstcc"), **published.table("dcmst")}
    prefixes = "CMST_25_60", "z50-200-199", *sample([], ["tb1"])
    names = [name for name in rows if name.startswith(prefixes)]
    for result in lagjax.solve([published.find(instances, name) for name in names]):
        assert (result.status, result.upper_bound) == (
            "optimal",
            rows[result.instance]["best_upper"],
        )


@pytest.mark.filterwarnings("ignore:.*read as")
def test_no_bound_on_the_ernst_set_passes_a_listed_tree(instances):
    rows = published.rows("ernst")[:: sample(11, 1)]
    problems = [
        lagjax.read(instances / "ernst" / r["instance"], max_degree=int(r["max_degree"]))
        for r in rows
    ]
    for row, result in zip(rows, lagjax.bound(problems, iterations=3100), strict=True):
        assert 0.95 * row["best_lower"] < result.lower_bound and not ernst.contradicts(result, row)
