"""What a file leaves open is either refused with an option that settles it, or said aloud."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import lagjax
from experiments import published
from tests.formats.graphs import MATRIX, NAMES, expected, rows, weighted

NUMBERS = [1, 2, 3, 4]
LISTED = "".join(f"{tail} {head} {cost}\n" for tail, head, cost in rows(NUMBERS))
EDGES = pd.DataFrame(rows(NAMES), columns=["from", "to", "cost"])
SQUARE = pd.DataFrame(MATRIX, NAMES, NAMES)
LOWER = np.tri(4, k=-1, dtype=bool)
LONG = SQUARE.stack().rename_axis(["origin", "destination"]).rename("km").to_csv()


@pytest.mark.parametrize(
    ("text", "labels", "said"),
    [
        (EDGES.to_csv(index=False), NAMES, ""),
        (EDGES.to_csv(), NAMES, ""),
        (EDGES.to_csv().replace(",from", "Unnamed: 0,from"), NAMES, ""),
        (EDGES.to_csv(quoting=2), NAMES, ""),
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
        (SQUARE.to_csv(), NAMES, ""),
        (SQUARE.rename_axis("town").to_csv(sep=";"), NAMES, ""),
        (SQUARE[NAMES[::-1]].to_csv(), NAMES, ""),
        (SQUARE.to_csv(index=False), NAMES, "a matrix"),
        (SQUARE.to_csv(header=False), NAMES, "a matrix"),
        (SQUARE.to_string(), NAMES, ""),
        (SQUARE.where(LOWER).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER.T).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER, 0).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER).iloc[1:, :-1].to_csv(), NAMES, ""),
        (SQUARE.replace(0, "-").to_csv(), NAMES, ""),
        (pd.DataFrame(MATRIX).to_csv(), range(4), ""),
        (pd.DataFrame(MATRIX).to_csv(index=False), range(4), "a matrix"),
        (SQUARE.set_axis(list("ABCD"), axis=1).to_csv(index=False), "ABCD", "a matrix"),
        (SQUARE.to_csv(index=False, header=False), NUMBERS, "a matrix"),
        (SQUARE.where(LOWER.T).to_csv(index=False, header=False), NUMBERS, "triangle|matrix"),
        ("4\n" + SQUARE.to_csv(index=False, header=False, sep=" "), NUMBERS, "4 × 4 matrix"),
        ("Ash\nOak 4\nElm 7 5\nFir 3 6 2\n", NAMES, "a matrix"),
        ("4\n7 5\n3 6 2\n", NUMBERS, "lower triangle"),
        ("0\n4 0\n7 5 0\n3 6 2 0\n", NUMBERS, "lower triangle"),
        ("4\n4\n7 5\n3 6 2\n", NUMBERS, "lower triangle"),
        ("4 7\n5 3 6 2\n", NUMBERS, "lower triangle"),
        ("4 3\n4 7 3\n5 6\n2\n", NUMBERS, "upper triangle.* 3 for the degree limit"),
        ("0 4 7 3\n0 5 6\n0 2\n0\n", NUMBERS, "upper triangle"),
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
    found = []
    for flag, value in map(shlex.split, offers):
        found.append(heard(text, **{flag.removeprefix("--"): value})[0].weights.tolist())
    assert found == first_weights


def test_three_counted_edges_are_no_matrix_of_pair_costs(heard):
    problem, warning = heard("3 3\n1 2 4\n2 3 5\n1 3 6\n")
    assert (problem.kind, problem.weights.tolist()) == ("dcmst", [4, 5, 6]) and "`n m`" in warning


def test_wrapped_numbers_that_fit_two_layouts_need_one_named(heard):
    text = "\n".join(" ".join(map(str, row)) for row in np.arange(1, 121).reshape(6, 20))
    with pytest.raises(lagjax.InputError, match=r"give --layout lower or --layout points$"):
        heard(text)
    assert [heard(text, layout=each)[0].num_vertices for each in ("lower", "points")] == [16, 60]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4 6\n" + LISTED + "2\n1 3\n", ":8: the layout is not known"),
        ("4 7\n" + LISTED, "ends after 6 of 7 edges"),
        ("3 3\n1 2 0\n2 3 5\n1 3 7\n1 2\n3 2\n", "2 of 3 degree limits"),
        ("?SNDlib native format\nNODES (\n", "SNDlib.* from, to and weight"),
        ("*Vertices 2\n1 a\n2 b\n", "Pajek.* networkx"),
        ("graph G {\n a -- b\n}\n", "DOT"),
        ("%%MatrixMarket matrix coordinate real\n2 2 1\n1 2 3\n", "mmread"),
        ('{"directed": false, "multigraph": false, "nodes": []}', "a graph in JSON"),
        ('{"format": "lagjax-instance", "format_version": "1"}', "the number 1, without quotes"),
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
    own = (
        lagjax.ConnectedMatching(edges, [4, 5, 7])
        if kind == "wcm"
        else lagjax.KStableSet(edges, [1, 2, 3], 1)
    )
    lagjax.write(own, tmp_path / name)
    for options in {"max_degree": 2}, {"maximise": True}, {"problem": "mstcc"}:
        problem = lagjax.read(tmp_path / name, **options)
        assert problem._spans and problem.weights.tolist() == (
            [4, 5, 7] if kind == "wcm" else [1, 1, 1]
        )


@pytest.mark.filterwarnings("ignore:.*read as")
def test_ernsts_files_have_their_published_optima_in_reach(instances):
    for row in published.rows("ernst"):
        problem = lagjax.read(
            instances / "ernst" / row["instance"], max_degree=int(row["max_degree"])
        )
        assert problem._integral and problem._floor <= row["best_upper"]
        if row["instance"] in ("crd300", "shrd150", "sym300", "str300") and row["max_degree"] == 3:
            assert lagjax.solve(problem).upper_bound == row["best_upper"]


def test_the_commands_say_how_a_file_was_read(cli, tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    shown = cli("info", "long.csv", "--max-degree", 2, "--json", cwd=tmp_path)
    record = json.loads(shown.stdout)
    assert record["read_as"] == "edges (from = 'origin', to = 'destination', weight = 'km')"
    assert len(record["notes"]) == 2 and shown.stderr.count("\n") == 1


@pytest.mark.parametrize("diagonal", ["0", "", "-", "NaN"])
@pytest.mark.parametrize("names", [None, "N{}", "{}", "{}07"])
def test_symmetric_matrices_of_any_size_keep_their_first_row(heard, diagonal, names):
    for size in 3, 5, 9, 50:
        random = np.random.default_rng(size)
        upper = np.triu(random.permutation(size**2).reshape(size, size) + 60, 1)
        labels = names and [names.format(vertex + 1) for vertex in range(size)]
        frame = pd.DataFrame(upper + upper.T, labels, labels).astype(str).replace("0", diagonal)
        text = frame.to_csv(header=bool(names), index=bool(names))
        problem, warning = heard(text)
        if names == "{}07" and not diagonal:  # nothing tells these names from distances
            assert f"between {size + 1} vertices" in warning
        else:
            assert problem.weights.tolist() == upper[np.triu_indices(size, 1)].tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE.to_csv().replace("Elm", "Elms", 1), ":4: this matrix has a row 'Elm', and no such"),
        (SQUARE.assign(total=1).to_csv(), "one row and one column"),
        (SQUARE.to_csv().replace("5", "#DIV/0!", 1), ":3: expected a finite distance"),
    ],
)
def test_a_faulty_matrix_is_known_for_one(heard, text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        heard(text)
