"""Test that what a file leaves open is refused with an option to settle it, or said aloud."""

import json
import re
import shlex

import pandas as pd
import pytest

import lagjax
from experiments import published
from tests import oracles
from tests.formats.graphs import MATRIX, NAMES, expected, rows, weighted
from tests.sampling import only_thorough

NUMBERS = [1, 2, 3, 4]
LISTED = "".join(f"{tail} {head} {cost}\n" for tail, head, cost in rows(NUMBERS))
EDGES = pd.DataFrame(rows(NAMES), columns=["from", "to", "cost"])
SQUARE = pd.DataFrame(MATRIX, NAMES, NAMES)
LONG = SQUARE.stack().rename_axis(["origin", "destination"]).rename("km").to_csv()
SPACED = EDGES.replace("Ash", "Old Ash")


def headed(header):
    """Return a table with this header, and a first column that numbers the rows."""
    return (
        pd.DataFrame(rows(NUMBERS), range(1, 7))
        .reset_index()
        .to_csv(header=header.split(), index=False)
    )


@pytest.mark.parametrize(
    ("text", "labels", "said"),
    [
        (EDGES.to_csv(index=False), NAMES, ""),
        (EDGES.to_csv(), NAMES, "left out column 1"),
        (EDGES.to_csv().replace(",from", "Unnamed: 0,from"), NAMES, "left out column 1"),
        (EDGES.to_csv(quoting=2), NAMES, "left out column 1"),
        (pd.DataFrame(rows(NUMBERS)).to_csv(), NUMBERS, "read as edges"),
        (EDGES.set_axis(["level_0", "level_1", 0], axis=1).to_csv(index=False), NAMES, "level_0"),
        (headed("id from_id to_id length_m"), NUMBERS, "from = 'from_id'"),
        (headed("OBJECTID IN_FID NEAR_FID NEAR_DIST"), NUMBERS, "ignored the column 'OBJECTID'"),
        (headed("edge site_a site_b len"), NUMBERS, "from = 'site_a'"),
        (EDGES.iloc[:, [2, 0, 1]].to_csv(header=["km", "town1", "town2"]), NAMES, "'town1'"),
        ("# cost from to\n" + re.sub(r"(. .) (.)", r"\2 \1", LISTED), NUMBERS, "the comment"),
        ("% sym weighted\n% 6 4 4\n" + LISTED, NUMBERS, "read as edges"),
        ("from|to|cost\n---|:---:|---\n" + LISTED.replace(" ", "|"), NUMBERS, ""),
        ("from to cost\n" + LISTED.replace("2 3", "from to cost\n2 3"), NUMBERS, "comes again"),
        (SPACED.to_csv(sep="|", index=False).replace("|", "   "), ["Old Ash", *NAMES[1:]], ""),
        ("4 6\n" + LISTED + re.sub(r"(.) (.) ", r"\2 \1 ", LISTED), NUMBERS, "merged 6"),
        ("4 6 2\n" + LISTED, NUMBERS, "counts the vertices and rows"),
        (EDGES.to_string(), NAMES, "one cell short"),
        (EDGES.set_axis(range(3), axis=1).to_csv(), NAMES, "read as edges"),
        (EDGES.set_axis(range(3), axis=1).to_csv(index=False), NAMES, "read as edges"),
        (EDGES.rename(columns={"cost": "minutes"}).to_csv(), NAMES, "took 'minutes'"),
        (EDGES.assign(year=1999).to_csv(), NAMES, "ignored the column 'year'"),
        (EDGES.assign(year=1).rename(columns={"cost": "cost_eur"}).to_csv(), NAMES, "'cost_eur'"),
        ("Our roads\n" + EDGES.to_csv(), NAMES, "skipped 1 line"),
        (LONG, NAMES, "dropped 4 loops; .* merged 6 repeated edges"),
        (LONG.replace(",0\n", ",\n"), NAMES, "dropped 4 loops"),
        (LISTED, NUMBERS, "read as edges"),
        (re.sub(r"(?m)^(\d)", r"\1.0", LISTED), NUMBERS, "took 1.0 for the vertex 1"),
        (LISTED.replace(" ", "\t", 3).replace("2 ", "2 \t  "), NUMBERS, "read as edges"),
        (re.sub(r" (\d)\n", r"\t\1\n", LISTED), NUMBERS, "read as edges"),
        ("from\tto\tcost\n" + LISTED.replace(" ", "\t").replace("1\t", "1\t\t"), NUMBERS, ""),
        ("4 6\n" + LISTED, NUMBERS, "`n m` and m rows"),
        ("p sp 4 6\n" + re.sub(r"(?m)^(?=\d)", "a ", LISTED), NUMBERS, ""),
    ],
)
def test_ordinary_tables_give_the_same_graph(heard, text, labels, said):
    problem, warning = heard(text)
    assert weighted(problem) == expected(labels) and set(problem.limits) == {2}
    assert re.search(said, warning) if said else not warning


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 3\n1 3\n3 4\n",
        "4 4\n1 2\n2 3\n1 3\n3 4\n",
        "# from to\n1\t2\n2\t1\n2\t3\n1\t3\n3\t4\n",
        ",source,target\n0,1,2\n1,2,3\n2,1,3\n3,3,4\n",
        "Our roads\nfrom to\n1 2\n2 3\n1 3\n3 4\n",
        ",0,1\n0,1,2\n1,2,3\n2,1,3\n3,3,4\n",
        ",Unnamed: 0,from,to\n0,0,1,2\n1,1,2,3\n2,2,1,3\n3,3,3,4\n",
        "edge_id,n1,n2\n1,1,2\n2,2,3\n3,1,3\n4,3,4\n",
        "Fra,Til\n1,2\n2,3\n1,3\n3,4\n",
        "from,to,note\n1,2,old\n2,3,new\n1,3,\n3,4,old\n",
        "0 1 1 0\n1 0 1 0\n1 1 0 1\n0 0 1 0\n",
        "p edge 4 5\ne 1 2\ne 2 3\ne 1 3\ne 3 3\ne 3 4\n",
        "TYPE: HCP\nDIMENSION: 4\nEDGE_DATA_FORMAT: EDGE_LIST\n"
        "EDGE_DATA_SECTION\n1 2\n2 3\n1 3\n3 4\n-1\n",
    ],
)
def test_a_graph_with_no_weights_has_ones(heard, text):
    assert weighted(heard(text)[0]) == dict.fromkeys(
        map(frozenset, [(1, 2), (2, 3), (1, 3), (3, 4)]), 1
    )


@pytest.mark.parametrize(
    ("text", "first_weights"),
    [
        ("id,from,to,length,cost\n1,4,2,4,90\n2,1,4,5,30\n", [[4, 5], [90, 30]]),
        ("From,To,Length (km),cost in $\na,b,1,9\nb,c,2,8\n", [[1, 2], [9, 8]]),
        ("from,to,age,lanes\np,q,1,9\nq,r,2,8\n", [[1, 2], [9, 8]]),
        ("x_m,y_m,height\n0,10,9\n3,14,8\n", [[5], [9, 8]]),
        ("p,0,0\nq,3,4\nr,6,8\n", [[5, 10, 5], [0, 4, 8]]),
        ("0.5 0 0\n1.5 2 2\n2.5 4 4\n", [[3, 6, 3], [0, 2, 4]]),
        ("12 40\n15 44\n18 48\n", [[5, 10, 5], [1, 1, 1]]),
        ("0 0 7\n0 0 5\n7 5 0\n", [[0, 7, 5], [7, 5]]),
        ("from,to,cost\na,b,1\nb,c,5\nb,a,2\n", [[1, 5], [5, 2][::-1]]),
        ("0,1,2,3\n9,0,4,5\n2,4,0,6\n3,5,6,0\n", [[1, 2, 3, 4, 5, 6], [9, 2, 3, 4, 5, 6]]),
    ],
)
def test_a_refusal_offers_options_that_work_when_pasted(heard, text, first_weights):
    with pytest.raises(lagjax.InputError) as refusal:
        heard(text)
    offers = str(refusal.value).rpartition("give ")[2].split(" or ")
    readings = []
    for flag, value in map(shlex.split, offers):
        readings.append(heard(text, **{flag.removeprefix("--"): value})[0].weights.tolist())
    assert readings == first_weights


@pytest.mark.parametrize("names", ["123", "012", "ABC", "abc", ["v1", "v2", "v3"]])
@pytest.mark.parametrize("options", [{"header": False, "index": False}, {}])
def test_a_triangle_of_edges_is_no_matrix(heard, names, options):
    one, two, three = names
    frame = pd.DataFrame([(one, two, 4), (one, three, 7), (two, three, 5)])
    assert heard(frame.to_csv(**options))[0].weights.tolist() == [4, 7, 5]


def test_x_and_y_beside_a_weight_are_points_unless_the_offer_is_taken(heard):
    problem, warning = heard(text := "x,y,weight\n" + LISTED.replace(" ", ","))
    assert problem.num_vertices == 6
    assert weighted(heard(text, columns=warning.split()[-1])[0]) == expected(NUMBERS)


def test_three_counted_edges_are_no_matrix_of_pair_costs(heard):
    problem, warning = heard("3 3\n1 2 4\n2 3 5\n1 3 6\n")
    assert (problem.kind, problem.weights.tolist()) == ("dcmst", [4, 5, 6]) and "`n m`" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4 6\n" + LISTED + "2\n1 3\n", ":8: the layout is not known"),
        ("4 7\n" + LISTED, "ends after 6 of 7 edges"),
        ("3 3\n1 2 0\n2 3 5\n1 3 7\n1 2\n3 2\n", "2 of 3 degree limits"),
        ("from,to,km\n1,2,4\n2,NA,5\n", ":3: 'NA' stands for a missing vertex"),
        ("0 0 5\n0 10 3\n10 0 4\n", "twice.* read as edges .* for points, give --columns x=1,y=2$"),
        ("n,p,q,s,t\n1,7,8,4,2\n2,8,9,5,2\n3,7,9,6,3\n", "--columns from=2,to=3,weight=4$"),
        ("from,to,length_m\na,b,4 m\nb,c,5 m\n", ":2: expected a finite weight, not '4 m'"),
        ("target,weight\na,4\na,5\nb,4\n", "needs two ends"),
        ("[[0, 4], [4, 0]]\n", "a list in brackets"),
        ("(1,2)\n(2,3)\n", "a list in brackets"),
        ("#a.py\n# GMT Monday\n# \n0 1 2\n1 2\n2\n", "an adjacency list"),
        ("?SNDlib native format\nNODES (\n", "SNDlib.* from, to and weight"),
        ("*Vertices 2\n1 a\n2 b\n", "Pajek.* networkx"),
        ("graph G {\n a -- b\n}\n", "DOT"),
        ("%%MatrixMarket matrix coordinate real\n2 2 1\n1 2 3\n", "mmread"),
        ('{"directed": false, "multigraph": false, "nodes": []}', "a graph in JSON"),
        ('{"format": "lagjax-instance", "format_version": "1"}', "the number 3, without quotes"),
    ],
)
def test_what_cannot_be_read_is_named_for_what_it_is(heard, text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        heard(text)


def test_a_limit_column_comes_before_max_degree(heard, tmp_path):
    text = "name,x,y,limit\nhub,0,0,1\np,10,0,\nq,-10,0,2.0\n"
    assert heard(text, max_degree=3)[0].limits.tolist() == [1, 3, 2]
    pd.Series({"q": 1}).to_csv(tmp_path / "limits.csv")
    assert heard(text, max_degree=3, limits=tmp_path / "limits.csv")[0].limits.tolist() == [1, 3, 1]
    assert "ignored the degree limits" in heard(text, problem="wcm")[1]
    with pytest.raises(lagjax.InputError, match="'p' has no degree limit"):
        heard(text, problem="dcmst")


def test_second_tables_may_have_an_index_and_other_spellings(heard, tmp_path):
    pd.DataFrame({"vertex": [2.0, 4.0], "limit": [1, None]}).to_csv(tmp_path / "limits.csv")
    pd.DataFrame([[1, 2, 4.0, 3]], columns=list("abcd")).to_csv(tmp_path / "clashes.csv")
    tables = {"limits": tmp_path / "limits.csv", "conflicts": tmp_path / "clashes.csv"}
    problem, _ = heard(LISTED, max_degree=3, **tables)
    assert problem.limits.tolist() == [3, 1, 3, 3] and problem.conflicts.tolist() == [[0, 5]]


@pytest.mark.parametrize("header", ["limit,router", "ports,town", "max_links,router"])
def test_a_table_of_limits_may_have_them_first(heard, header, tmp_path):
    (tmp_path / "limits.csv").write_text(f"{header}\n1,4\n3,2\n")
    assert heard(LISTED, limits=tmp_path / "limits.csv")[0].limits.tolist() == [2, 3, 2, 1]


def test_merged_edges_lose_their_ids(heard, tmp_path):
    (tmp_path / "closed.csv").write_text("r1\n")
    with pytest.raises(lagjax.InputError, match="one id for each edge"):
        heard("id,from,to,cost\nr1,a,b,1\nr2,b,a,1\n", forbidden=tmp_path / "closed.csv")


def test_a_stable_sets_graph_loses_its_loops(heard):
    problem, warning = heard("p edge 3 4\ne 1 2\ne 2 1\ne 3 3\ne 3 3\n", k=2)
    assert problem.edges.tolist() == [[0, 1]] and "dropped 2 loops" in warning


@pytest.mark.parametrize("kind", ["kstab", "wcm"])
@pytest.mark.parametrize("name", ["g.json", "g.txt"])
@pytest.mark.filterwarnings("ignore")
def test_any_graph_file_takes_any_tree_constraint(kind, name, tmp_path):
    edges = [(0, 1), (1, 2), (0, 2)]
    expected = (
        lagjax.ConnectedMatching(edges, [4, 5, 7])
        if kind == "wcm"
        else lagjax.KStableSet(edges, [1, 2, 3], 1)
    )
    lagjax.write(expected, tmp_path / name)
    for options in {"max_degree": 2}, {"maximise": True}, {"problem": "mstcc"}:
        problem = lagjax.read(tmp_path / name, **options)
        assert problem._spans and problem.weights.tolist() == (
            [4, 5, 7] if kind == "wcm" else [1, 1, 1]
        )


@only_thorough
@pytest.mark.filterwarnings("ignore:.*read as")
def test_ernsts_files_have_their_published_optima_in_reach(instances):
    for row in published.rows("ernst"):
        problem = lagjax.read(
            instances / "ernst" / row["instance"], max_degree=int(row["max_degree"])
        )
        assert (
            problem._integral
            and oracles.networkx_tree_cost(problem.num_vertices, problem.edges, problem.weights)
            <= row["best_upper"]
        )
        if row["instance"] in ("crd300", "shrd150", "sym300", "str300") and row["max_degree"] == 3:
            assert lagjax.solve(problem).upper_bound == row["best_upper"]


def test_the_commands_say_how_a_file_was_read(cli, tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    shown = cli("info", "long.csv", "--max-degree", 2, "--json", cwd=tmp_path)
    record = json.loads(shown.stdout)
    assert record["read_as"] == "edges (from = 'origin', to = 'destination', weight = 'km')"
    assert len(record["notes"]) == 2 and shown.stderr.count("\n") == 1
