"""Test reading capacities, cables, demands and points, and writing layouts."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lagjax
from lagjax import InputError

VILLAGES = "households,name,x,y\n,Depot,0,0\n2,A,3,4\n3,B,6,8\n1,C,0,5\n"
CABLES = "Type;Capacity (homes);Price per m\nthin;3;1,5\nthick;6;2\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "villages.csv").write_text(VILLAGES)
    (tmp_path / "cables.csv").write_text(CABLES)
    return tmp_path


@pytest.mark.filterwarnings("error")
def test_two_tables_make_a_problem_that_a_file_keeps(folder):
    options = {"roots": "Depot", "demand": "households", "max_feeders": 1, "no_crossings": True}
    problem = lagjax.read("villages.csv", cables="cables.csv", **options)
    assert problem.demands.tolist() == [0, 2, 3, 1] and problem.limits[0] == 1
    assert problem.cables.tolist() == [[3, 1.5], [6, 2]] and problem.cable_names == (
        "thin",
        "thick",
    )
    lagjax.write(problem, "p.json")
    again = lagjax.read("p.json")
    assert again._digest == problem._digest and again.cable_names == problem.cable_names
    assert json.loads((folder / "p.json").read_text())["format_version"] == 2
    assert lagjax.read("p.json", capacity=4).cables is None

    result = lagjax.solve(problem)
    for name in "s.csv", "s.graphml", "s.json":
        result.save(name)
        assert lagjax.verify(again, name)["upper_bound"] == result.upper_bound
    assert pd.read_csv("s.csv")[["load", "cable"]].to_dict("list") == {
        "load": result.loads,
        "cable": result.cables,
    }
    (folder / "c.toml").write_text(
        "instances = '*.csv'\ncommand = 'solve'\nroots = ['Depot']\ncables = 'cables.csv'\n"
        "demand = 'households'\nmax_feeders = 1\nno_crossings = true"
    )
    (folder / "s.csv").unlink()
    assert [record["upper_bound"] for record in lagjax.run("c.toml")] == [result.upper_bound]


@pytest.mark.filterwarnings("error")
def test_edges_take_a_column_of_capacities_and_a_table_of_demands(folder):
    roads = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "km": [1, 2], "most": [9, 4]})
    (folder / "d.csv").write_text("vertex,demand\nb,2\nc,4\n")
    graph = nx.from_pandas_edgelist(roads, "from", "to", True)
    nx.set_node_attributes(graph, {"b": 2, "c": 4}, "homes")
    for source, demand in (roads, "d.csv"), (roads, {"b": 2, "c": 4}), (graph, "homes"):
        problem = lagjax.read(source, roots=["a"], capacity="most", demand=demand)
        assert problem.capacity.tolist() == [9, 4] and problem.demands.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacity": 3, "roots": None}, "name them with --roots"),
        ({"capacity": 3, "demand": "homes"}, "no column of the vertices; they have households"),
        ({"capacity": 3, "demand": "x"}, "villages.csv:5: a demand must be above 0"),
        ({"capacity": 3, "demand": {"A": 1}}, "'B' has no demand"),
        ({"capacity": "-2.5"}, "capacity must be a number of 0 or more"),
        ({"cables": "villages.csv"}, "expected the columns capacity and cost"),
        ({"demand": "households"}, "need a capacity"),
    ],
)
def test_bad_options_name_their_cause(options, cause, folder):
    with pytest.raises(InputError, match=cause):
        lagjax.read("villages.csv", **{"roots": "Depot"} | options)


def test_a_row_of_totals_is_no_cable(folder):
    (folder / "cables.csv").write_text(f"{CABLES}Total;9;3,5\n")
    with pytest.raises(InputError, match=":4: 'Total' looks like a summary"):
        lagjax.read("villages.csv", roots="Depot", cables="cables.csv")


def test_the_benchmark_formats(folder):
    (folder / "f.turb").write_text("0\t0 -1\n3 4  1\n6 8 2\n")
    (folder / "f.cbl").write_text("2\t370\t99\n4 393 99\n")
    problem = lagjax.read("f.turb")
    assert problem.cables.tolist() == [[2, 370], [4, 393]] and problem.demands.tolist() == [0, 1, 2]
    assert problem.weights.tolist() == [5, 10, 5]

    matrix = np.array([[1000, 31, 0, 7], [31, 1000, 64, 8], [0, 64, 1000, 9], [7, 8, 9, 1000]])
    for gap in "", " ":
        rows = (gap.join(f"{each:4}" for each in row) for row in matrix)
        (folder / "t.txt").write_text("  3\n" + "\n".join(rows))
        problem = lagjax.read("t.txt", capacity=2)
        assert problem.roots.tolist() == [3] and problem.weights.tolist() == [31, 0, 7, 64, 8, 9]
    with pytest.raises(InputError, match="needs coordinates"):
        lagjax.read("t.txt", no_crossings=True)
