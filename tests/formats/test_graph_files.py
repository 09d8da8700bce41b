"""Test workbooks, GraphML, GML, networkx's edge lists and GeoJSON, and solutions in those."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import networkx as nx
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagjax
from tests.formats.graphs import NAMES, expected, rows, weighted
from tests.instances import problems
from tests.sampling import sample

CITIES = {"Oslo": (10.75, 59.91), "Bergen": (5.32, 60.39), "=Tromsø <&>": (18.96, 69.65)}


def graph(kind=nx.Graph, weight="weight"):
    made = nx.Graph()
    made.add_weighted_edges_from([(*ends, int(cost)) for *ends, cost in rows(NAMES)], weight)
    return kind(made)


def written(write, made):
    write(made, data := io.BytesIO())
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, lines in sheets.items():
        sheet = book.create_sheet(title.replace("_", " "))
        for line in lines:
            sheet.append(line)
    return written(openpyxl.Workbook.save, book)


def geojson(places=CITIES, **more):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Point", "coordinates": place},
        }
        for name, place in places.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


ROADS = [("from", "to", "km"), *rows(NAMES)]
WRITERS = nx.write_graphml_xml, nx.write_gml, nx.write_edgelist


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("made", "said"),
    [
        (graph(), ""),
        (graph(nx.MultiDiGraph), "merged 6"),
        (graph(weight="minutes"), "took 'minutes'"),
    ],
)
def test_graph_files_give_the_graph(heard, write, made, said):
    problem, warning = heard(written(write, made))
    assert weighted(problem) == expected(NAMES) and (said in warning if said else not warning)


@pytest.mark.parametrize("write", WRITERS)
def test_an_attribute_can_be_chosen_and_budgeted(heard, write):
    made = graph(weight="length")
    nx.set_edge_attributes(made, 8, "cost")
    with pytest.raises(lagjax.InputError, match=r"--columns \S*weight=length"):
        heard(written(write, made))
    problem, _ = heard(written(write, made), columns="weight=length", budgets={"cost": 30})
    assert weighted(problem) == expected(NAMES) and set(problem.budgets[0][0]) == {8}


def test_graphml_keeps_lone_vertices_limits_and_defaults(heard):
    made = nx.Graph([("a", "b", {"weight": 2}), ("b", "c", {})], edge_default={"weight": 7})
    made.add_node("alone", limit=1)
    problem, _ = heard(written(nx.write_graphml_xml, made))
    assert problem.weights.tolist() == [2, 7] and problem.limits.tolist() == [2, 2, 2, 1]


def bare_graphml(edges, keys=""):
    nodes = '<node id="a"/><node id="b"/><node id="c"/>'
    return f'<graphml>{keys}<graph edgedefault="undirected">{nodes}{edges}</graph></graphml>'


def test_graphml_loses_no_edge_or_weight_that_networkx_would(heard, tmp_path):
    path = '<edge id="p" source="a" target="b" weight="3"/><edge id="q" source="b" target="c"/>'
    key = '<key id="w" for="all" attr.name="weight" attr.type="int"><default>8</default></key>'
    (tmp_path / "closed.csv").write_text("q\n")
    problem, _ = heard(bare_graphml(path, key), forbidden=tmp_path / "closed.csv")
    assert problem.weights.tolist() == [3, 8] and problem.forbidden.tolist() == [1]
    with pytest.raises(lagjax.InputError, match="listed twice"):
        heard(bare_graphml(path + '<edge id="p" source="a" target="b" weight="4"/>', key))
    assert "only an edge names" in heard(bare_graphml('<edge source="a" target="bb"/>'))[1]


@pytest.mark.parametrize(
    ("name", "delimiter"), [("Old Ash", "\t"), ("Old Ash", ","), ((0, 1), " ")]
)
def test_an_edge_list_may_have_spaces_in_its_names(heard, name, delimiter):
    made = nx.relabel_nodes(graph(), {"Ash": name})
    problem, _ = heard("\n".join(nx.generate_edgelist(made, delimiter)))
    assert weighted(problem) == expected([str(name), *NAMES[1:]])


@pytest.mark.parametrize("lines", [[(4,), (7, 5), (3, 6, 2)], [(4, 6), *rows([1, 2, 3, 4])]])
def test_a_sheet_of_bare_numbers_is_read_as_a_file_of_them(heard, lines):
    assert weighted(heard(workbook(one=lines))[0]) == expected([1, 2, 3, 4])


def test_gml_with_labels_that_repeat_goes_by_its_ids(heard):
    nodes = 'node [ id 5 label "x" ] node [ id 6 label "x" ]'
    problem, warning = heard(f"graph [\n{nodes} {'edge [ source 5 target 6 ] ' * 2}]")
    assert problem.labels == (5, 6) and problem.num_edges == 1 and "by their ids" in warning


def test_geojson_has_great_circle_distances(heard):
    problem, _ = heard(geojson())
    assert problem.labels == tuple(CITIES) and problem.weights[0] == pytest.approx(305, abs=1)
    with pytest.raises(lagjax.InputError, match="no geometry 'POINT'"):
        heard(geojson().replace('"Point"', '"POINT"', 1))
    _, warning = heard(geojson(crs={"type": "name", "properties": {"name": "EPSG:25833"}}))
    assert "look like degrees" in warning
    with pytest.raises(lagjax.InputError, match="point 1: this coordinate is out of range"):
        heard(geojson({"a": (597000, 6643000)}))


def test_workbooks_and_their_sheets(heard, tmp_path):
    assert weighted(heard(workbook(one=[(), *((None, *row) for row in ROADS)]))[0]) == expected(
        NAMES
    )
    data = workbook(Notes=[["made today"]], Roads=ROADS, Limits=[("vertex", "limit"), ("Oak", 1)])
    problem, warning = heard(data, "b.xlsx", limits=tmp_path / "b.xlsx#Limits")
    assert problem.limits.tolist() == [2, 1, 2, 2] and "read the sheet 'Roads'" in warning

    data = workbook(Last_year=ROADS[:3], Now=ROADS)
    with pytest.raises(lagjax.InputError, match=r"give --sheet 'Last year' or --sheet Now$"):
        heard(data)
    assert [heard(data, sheet=sheet)[0].num_edges for sheet in ("Last year", 2, "now")] == [2, 6, 6]
    with pytest.raises(lagjax.InputError, match="no sheet 'Next'; it has"):
        heard(data, sheet="Next")
    with pytest.raises(lagjax.InputError, match="#one:2: a formula has no stored value"):
        heard(workbook(one=[("x", "y", "limit"), (0, 0, "=1+1"), (1, 1, 2)]))


def test_a_missing_extra_is_named(heard, monkeypatch):
    data = workbook(one=ROADS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(lagjax.InputError, match=r"\[excel\]"):
        heard(data)


def rewritten(data, change):
    with zipfile.ZipFile(io.BytesIO(data)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(result := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, change(content) if name.endswith("sheet1.xml") else content)
    return result.getvalue()


def test_nothing_expands_past_the_limit_or_loads_from_outside(heard, tmp_path):
    (tmp_path / "outside.txt").write_text("Ash")
    entity = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "outside.txt").as_uri()}">]>'.encode()
    graphml = written(nx.write_graphml_xml, graph()).partition(b"\n")[2]
    padding = b" " * 2**20
    for data, cause in [
        (bz2.compress(padding, 1) * 40, "expands past"),
        (lzma.compress(padding, preset=0) * 40, "expands past"),
        (gzip.compress(graphml) + gzip.compress(padding) * 40, "expands past"),
        (rewritten(workbook(one=ROADS), lambda part: part + 40 * padding), "expands past"),
        (rewritten(workbook(one=ROADS), lambda part: entity + part), "entities"),
        (entity + graphml.replace(b'"Ash"', b'"&e;"'), "entities"),
    ]:
        with pytest.raises(lagjax.InputError, match=cause):
            heard(data)


@pytest.mark.parametrize("name", ["t.graphml", "t.geojson"])
def test_a_solution_saves_for_other_programs_and_reads_back(heard, name, tmp_path):
    problem, _ = heard(geojson())
    result = lagjax.solve(problem)
    result.save(path := tmp_path / name)
    assert lagjax.verify(problem, path)["upper_bound"] == result.upper_bound
    if name.endswith("graphml"):
        tree = nx.read_graphml(path)
        assert nx.is_tree(tree) and tree.nodes["=Tromsø <&>"]["latitude"] == 69.65
    else:
        first = json.loads(path.read_text())["features"][0]
        assert first["geometry"]["coordinates"] == [list(CITIES["Oslo"]), list(CITIES["Bergen"])]
        assert heard(path.read_bytes())[0]._digest == problem._digest


def test_a_solution_that_a_format_cannot_hold_is_refused(tmp_path):
    result = lagjax.solve(lagjax.DegreeTree([(0, 1)], [1], 1, vertices=["a\x1b", "b"]))
    for name, cause in ("t.geojson", "needs coordinates"), ("t.graphml", "XML cannot hold"):
        with pytest.raises(lagjax.InputError, match=cause):
            result.save(tmp_path / name)


LABELS = st.lists(st.text(max_size=6) | st.integers(-9, 9), min_size=6, max_size=6, unique=True)


@settings(max_examples=sample(60, 150))
@given(
    st.sampled_from(["mstcc", "qmstp", "dcmst", "tree", "kstab", "wcm"]).flatmap(problems), LABELS
)
@pytest.mark.filterwarnings("ignore")
def test_a_written_instance_reads_back_equal(tmp_path_factory, problem, labels):
    folder = tmp_path_factory.getbasetemp()
    problem._assign(labels=tuple(labels[: problem.num_vertices]))
    for name in ["p.json.gz", "p.txt"][: 1 + (problem.kind != "tree")]:
        lagjax.write(problem, folder / name)
        again = lagjax.read(folder / name, k=getattr(problem, "k", None))
        assert again._digest == problem._digest
        assert name == "p.txt" or tuple(again.labels) == problem.labels


SAMPLES = [
    *(written(write, graph()) for write in WRITERS),
    geojson().encode(),
    workbook(one=ROADS),
    bz2.compress(b"a b 1\n"),
    lzma.compress(b"a b 1\n"),
    b",a,b,c\na,0,1,2\nb,1,0,3\nc,2,3,0\n",
    b"0 4 7 3\n4 0 5 6\n7 5 0 2\n3 6 2 0\n",
    b"4 2\n4 7 3\n5 6\n2\n",
    b"3 3\n1 2 4\n2 3 5\n1 3 6\n",
    b",name,lat,lon,limit\n0,a,1,2,\n1,b,3,4,2\n",
    b"p sp 2 2\na 1 2 3\na 2 1 3\n",
    b"DIMENSION: 2\nEDGE_DATA_FORMAT: EDGE_LIST\nEDGE_DATA_SECTION\n1 2\n-1\n",
]
PIECES = [
    b"",
    b"\n",
    b",",
    b" ",
    b"\t",
    b'"',
    b"0",
    b"-1",
    b"1e999",
    b"9" * 12,
    b"null",
    b"[",
    b"\xff",
    b"x",
]


@settings(max_examples=sample(500, 1200))
@given(data=st.data())
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path_factory, data):
    def damaged(content):
        content = bytearray(content)
        for _ in range(data.draw(st.integers(1, 3))):
            at = data.draw(st.integers(0, len(content)))
            length = data.draw(st.sampled_from([0, 1, 1, 2, 7, 9999]))
            content[at : at + length] = data.draw(st.sampled_from(PIECES))
        return bytes(content)

    sample = data.draw(st.sampled_from(SAMPLES))
    is_inside = sample.startswith(b"PK") and data.draw(st.booleans())
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(rewritten(sample, damaged) if is_inside else damaged(sample))
    try:
        assert lagjax.read(path, max_degree=2).num_vertices
    except lagjax.InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
