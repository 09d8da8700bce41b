"""Test DataFrames, matrices and graphs, in and out."""

import dataclasses

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rustworkx
from scipy import sparse

import lagjax
from lagjax._util.display import shown
from tests.formats.graphs import MATRIX, NAMES, expected, rows, weighted

EDGES = pd.DataFrame(rows(NAMES), columns=["source", "target", "weight"])
GRAPH = nx.from_pandas_edgelist(EDGES, edge_attr=True)
PLACES = [(0, 0), (0, 1), (1, 0), (1, 1)]


@pytest.mark.parametrize(
    ("source", "labels"),
    [
        (EDGES, NAMES),
        (EDGES.convert_dtypes().sample(frac=1, random_state=0), NAMES),
        (EDGES.set_index(["source", "target"]), NAMES),
        (EDGES.set_axis(list("uvwxyz")), NAMES),
        (
            pd.DataFrame(rows([1, 2, 3, 4]), columns=["from", "to", "km"]).astype({"to": float}),
            [1, 2, 3, 4],
        ),
        (pd.DataFrame(MATRIX, NAMES, NAMES), NAMES),
        (pd.DataFrame(MATRIX, NAMES, NAMES).rename_axis("town"), NAMES),
        (pd.DataFrame(MATRIX), range(4)),
        (MATRIX, range(4)),
        (MATRIX.tolist(), range(4)),
        (np.triu(MATRIX), range(4)),
        (np.where(MATRIX == 0, np.inf, MATRIX), range(4)),
        (np.ma.masked_array(MATRIX + np.tri(4), np.tri(4)), range(4)),
        (sparse.csr_array(MATRIX), range(4)),
        (sparse.lil_matrix(np.tril(MATRIX)), range(4)),
        (GRAPH, NAMES),
        (nx.relabel_nodes(GRAPH, dict(zip(NAMES, PLACES, strict=True))), PLACES),
    ],
)
def test_each_object_gives_the_graph_with_no_guess(heard, source, labels):
    problem, warning = heard(source)
    assert weighted(problem) == expected(labels) and not warning


@pytest.mark.parametrize(
    ("source", "labels", "said"),
    [
        (pd.DataFrame(rows(NAMES)), NAMES, "read as edges"),
        (pd.DataFrame(rows(range(4))), range(4), "read as edges"),
        (pd.DataFrame(MATRIX, NAMES), NAMES, "a matrix"),
        (pd.DataFrame(MATRIX, NAMES, NAMES).stack().reset_index(), NAMES, "'level_0'"),
        (sparse.csr_array(MATRIX + np.eye(4)), range(4), "the diagonal"),
    ],
)
def test_a_guess_about_an_object_is_a_warning(heard, source, labels, said):
    problem, warning = heard(source)
    assert weighted(problem) == expected(labels) and said in warning


def test_limits_go_by_the_index_of_a_frame_and_by_tuples(heard):
    limits = pd.DataFrame({"limit": [1, 3]}, index=[3, 0])
    assert heard(MATRIX, limits=limits)[0].limits.tolist() == [3, 2, 2, 1]
    limits = pd.Series({(1, 1): 1, (0, 0): 3})
    assert heard(nx.grid_2d_graph(2, 2), limits=limits)[0].limits.tolist() == [3, 2, 2, 1]


def test_objects_take_the_options_of_files(heard):
    clashes = pd.DataFrame([["Ash", "Oak", "Fir", "Elm"]], columns=["from1", "to1", "from2", "to2"])
    options = {"limits": pd.Series({"Fir": 1, "Oak": 3}), "conflicts": clashes, "roots": ["Elm"]}
    problem, _ = heard(EDGES.assign(length=2), budgets={"length": 9}, **options)
    assert problem.limits.tolist() == [2, 3, 2, 1] and problem.conflicts.tolist() == [[0, 5]]
    assert problem.roots.tolist() == [2] and problem.budgets[0][1] == 9
    points = pd.DataFrame({"x": [0, 3.0], "y": [0, 4], "limit": [1, None]}, index=["p", "q"])
    problem, _ = heard(points)
    assert weighted(problem) == {frozenset("pq"): 5} and problem.limits.tolist() == [1, 2]
    assert heard(np.array([[0, 0, 2], [0, 0, 3], [2, 3, 0]]), layout="adjacency")[0].num_edges == 2


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (7, "expected a path, a pandas DataFrame, .* not int"),
        (rustworkx.PyGraph(), "networkx graph, not PyGraph"),
        (np.ones((3, 2)), "must be square"),
        (np.array([["a", "b"], ["c", "d"]]), "real numbers"),
        (np.array([[0, 1], [2, 0]]), r'edge \(0, 1\) is listed twice.* repeats="min"'),
        (np.array([[0, 0, 2], [0, 0, 3], [2, 3, 0]]), 'layout="matrix" or layout="adjacency"'),
        (sparse.coo_array([[0, np.nan], [0, 0]]), r"entry \(0, 1\)"),
        (EDGES.set_axis(list("uvwxyz")).replace(5, np.nan), "row x: the weight .* is missing"),
        (
            nx.Graph([("p", "q", {"weight": 1}), ("q", "r", {"weight": np.inf})]),
            r"edge \('q', 'r'\)",
        ),
        (nx.Graph([(1, "1")]), "differ as text"),
    ],
)
def test_a_wrong_object_is_refused_in_the_users_terms(heard, source, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        heard(source)


@pytest.mark.parametrize(
    "source", [GRAPH, EDGES, MATRIX, sparse.csr_array(MATRIX), rustworkx.PyGraph()]
)
def test_a_bare_graph_is_no_problem_yet(source):
    for call in lagjax.solve, lagjax.bound:
        with pytest.raises(lagjax.InputError, match="from_networkx"):
            call(source)
    if source is not GRAPH:
        with pytest.raises(lagjax.InputError, match="expected a networkx graph"):
            lagjax.DegreeTree.from_networkx(source, 2)


def test_a_series_is_looked_up_by_label():
    limits = pd.Series({"Fir": 1, "Elm": 2, "Oak": 3, "Ash": 4})
    for problem in (
        lagjax.DegreeTree.from_networkx(GRAPH, limits),
        lagjax.SpanningTree.from_networkx(GRAPH, limits=limits),
        lagjax.DegreeTree([(0, 1)], [1], limits, vertices=NAMES),
    ):
        assert problem.limits.tolist() == [4, 3, 2, 1]
    assert lagjax.KStableSet([(0, 1)], limits, 1, vertices=NAMES).weights.tolist() == [4, 3, 2, 1]
    by_position = limits.reset_index(drop=True)
    assert lagjax.DegreeTree([(0, 1)], [1], by_position, vertices=NAMES).limits[0] == 1
    with pytest.raises(lagjax.InputError, match="'Oak' has no degree limit"):
        lagjax.DegreeTree.from_networkx(GRAPH, limits.drop("Oak"))


def test_from_networkx_speaks_of_other_weights_and_names_the_edge():
    graph = nx.Graph([("p", "q", {"length": 3}), ("q", "r", {"length": np.nan})])
    with pytest.warns(UserWarning, match="pass weight='length'"):
        assert lagjax.DegreeTree.from_networkx(graph, 2).weights.tolist() == [1, 1]
    with pytest.raises(lagjax.InputError, match=r"length of edge \('q', 'r'\)"):
        lagjax.DegreeTree.from_networkx(graph, 2, weight="length")


def test_results_make_a_dataframe(tmp_path):
    results = lagjax.solve([lagjax.read(GRAPH, max_degree=limit) for limit in (1, 2)])
    frame = pd.DataFrame(results)
    assert frame["status"].tolist() == ["infeasible", "optimal"] and frame["upper_bound"][1] == 9
    assert frame["gap"][1] == 0 and not frame.columns.str.startswith("_").any()
    dataclasses.replace(results[1], instance="renamed").save(tmp_path / "tree.json")


@pytest.mark.parametrize(
    ("lower", "upper", "is_integral", "texts"),
    [
        (707.9999999, 710, True, ("708", "710")),
        (-3.5, -0.0000001, True, ("-3", "-1")),
        (-0.3, 2.0**60, True, ("0", "1.152921504606847e+18")),
        (707.9999999, 708.00000001, False, ("707.9999", "708.0001")),
        (-1234567.891, None, False, ("-1234567.9", "-")),
    ],
)
def test_bounds_are_shortened_only_where_that_is_valid(lower, upper, is_integral, texts):
    assert shown(lower, upper, is_integral)[:2] == texts
