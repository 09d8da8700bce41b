"""The public benchmark files against the papers' figures."""

import math

import lagjax
from experiments import published


def run(instances, problem, method):
    rows = published.table(problem)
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


def test_all_mstcc_files_run_in_one_call(instances):
    rows = published.table("mstcc")
    results = lagjax.bound(instances / "mstcc", "conflicts", iterations=200)
    assert len(results) == 158 and rows.keys() <= {result.instance for result in results}
    for result in results:
        assert result.status != "error", result
        if best := rows.get(result.instance, {}).get("best_upper"):
            assert result.lower_bound <= best, result
