"""Test a tree with any mix of constraints, from tables, JSON and the command line."""

import json
import pickle

import pytest

import lagjax
from tests import mixes
from tests.oracles import EXAMPLES

ROUTES = (
    "id,from,to,cost,Length (km)\nr1,A,B,4,1.5\nr2,B,C,2,9\nr3,A,C,3,2\nr4,C,D,7,1\nr5,B,D,1,8\n"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    tables = {
        "routes": ROUTES,
        "built": "from,to,note\nD,C,old\n",
        "closed": "r2\n",
        "clashes": "from,to,from,to\nA,B,B,D\n",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_option_reaches_the_problem(folder):
    problem = lagjax.read(
        "routes.csv",
        conflicts="clashes.csv",
        max_degree=2,
        required="built.csv",
        forbidden="closed.csv",
        budgets={"length": 10},
        roots=["A", "D"],
        maximise=True,
    )
    assert problem.weights.tolist() == [4, 2, 3, 7, 1] and problem.maximise
    assert [each.tolist() for each in (problem.required, problem.forbidden, problem.roots)] == [
        [3],
        [1],
        [0, 3],
    ]
    assert (problem.budgets[0][0].tolist(), problem.budgets[0][1]) == ([1.5, 9, 2, 1, 8], 10)
    assert problem.conflicts.tolist() == [[0, 4]] and problem.limits.tolist() == [2] * 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budgets": {"width": 3, "length": 9}}, "the budget 'width' names no column"),
        ({"budgets": "length"}, "COLUMN=LIMIT"),
        ({"budgets": "length=1,200"}, "COLUMN=LIMIT"),
        ({"budgets": {"length": float("nan")}}, "not a finite number"),
        ({"roots": "A,Z", "columns": "from=2,to=3,weight=4"}, "the root 'Z' is not in the graph"),
        ({"budgets": {"length": 9}, "required": "clashes.csv"}, "several edges"),
        ({"maximise": True, "problem": "wcm"}, "both tree and wcm"),
    ],
)
def test_a_wrong_option_names_the_cause(folder, options, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.read("routes.csv", **options)


def test_an_option_adds_to_a_files_own_constraints():
    original = lagjax.read(EXAMPLES / "conflicts.gcc")
    both = lagjax.read(EXAMPLES / "conflicts.gcc", max_degree=3)
    assert both.kind == "tree" and both.labels == original.labels
    assert both.conflicts.tolist() == original.conflicts.tolist() and set(both.limits) == {3}


def test_json_and_pickles_keep_everything(tmp_path):
    digests = set()
    for problem in map(mixes.any_mix, range(20)):
        lagjax.write(problem, tmp_path / "tree.json")
        for again in (lagjax.read(tmp_path / "tree.json"), pickle.loads(pickle.dumps(problem))):
            assert again._digest == problem._digest and again.budget_names == problem.budget_names
            assert not any(amounts.flags.writeable for amounts, _ in again.budgets)
        digests.add(problem._digest)
    assert len(digests) == 20


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"required": [True, False]}, "not a mask"),
        ({"forbidden": [2]}, "there is no edge 2"),
        ({"roots": [3]}, "there is no vertex 3"),
        ({"budgets": ([1, 1], 2)}, "budget 1"),
        ({"budgets": [([1], 2)]}, "must have shape 2"),
        ({"maximise": "yes"}, "True or False"),
    ],
)
def test_a_wrong_argument_names_the_cause(options, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.SpanningTree([(0, 1), (1, 2)], [1, 2], **options)


def test_the_command_lists_the_best_trees_and_the_budgets(folder, cli):
    options = "routes.csv", "--budget", "length=11", "--maximise"
    solved = cli("solve", *options, "--solutions", 2, "--json", "-o", "tree.json", cwd=folder)
    record = json.loads(solved.stdout)
    assert [each["cost"] for each in record["solutions"]] == [14, 12]
    assert record["budgets"] == [{"name": "length", "used": 4.5, "limit": 11}]
    checked = lagjax.verify("routes.csv", "tree.json", budgets={"length": 11}, maximise=True)
    assert checked["lower_bound"] == 14


def test_a_maximisation_sweeps_and_runs_in_a_campaign(folder):
    problem = lagjax.read("routes.csv", budgets={"length": 11}, max_degree=2, maximise=True)
    table = lagjax.sweep(problem, "momentum:size=0.5,1", iterations=50)
    assert all(14 <= row["upper_bound"] < 14.5 for row in table) and table.ranking()[0]["reached"]
    lagjax.write(problem, "tree.json")
    (folder / "c.toml").write_text(
        "instances = 'tree.json'\nmethods = 'linear'\ncertificates = 'c'"
    )
    (record,) = lagjax.run("c.toml")
    proved = lagjax.verify(problem, folder / "c" / record["certificate"])
    assert proved["upper_bound"] == record["upper_bound"] >= 14
