"""Test files as other programs write them: none is misread, and no legal one is refused."""

import io
import json
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import lagjax

HEADER = "from,to,weight"
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}
<graph edgedefault="undirected">
<node id="{a}">{}</node><node id="{b}">{}</node>
<edge source="{a}" target="{b}" {}><data key="weight">5</data></edge></graph></graphml>"""
WEIGHT = '<key id="weight" for="edge" attr.name="weight" attr.type="int"/>'
TSPLIB = "TYPE : TSP\nDIMENSION : 3\nEDGE_WEIGHT_TYPE : EUC_2D\n"
TSPLIB += "NODE_COORD_SECTION\n1 0 0\n2 3 4\n3 6 8\n"
STP = "SECTION Graph\nNodes 3\nEdges 2\nE 1 2 5\nE 2 3 7\nEND\n"


def workbook(stored, is_stale):
    """Return a workbook of three formulas, with these values stored for them."""
    book = openpyxl.Workbook()
    for row in ("from", "to", "cost"), ("a", "b", "=1*5"), ("b", "c", "=2*5"), ("a", "c", "=0*5"):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = is_stale
    book.save(plain := io.BytesIO())
    values = iter(stored)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%d</v>" % next(values), old.read(name))
            new.writestr(name, part)
    return changed.getvalue()


def test_formulas_that_were_never_calculated_are_not_zeros(heard):
    with pytest.raises(lagjax.InputError, match=r":2: a formula was never calculated"):
        heard(workbook([0, 0, 0], True))
    assert "recalculate" in heard(workbook([0, 0, 0], False))[1]
    assert "may never have been calculated" in heard(workbook([5, 0, 0], True))[1]
    problem, warning = heard(workbook([5, 10, 0], False))
    assert problem.weights.tolist() == [5, 10, 0] and not warning


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER},lanes\na,b,5,left|through\nb,c,7,left|right\n",
        f"{HEADER},ref\na,b,5,A1;A2\nb,c,7,B1;B2;B3\n",
        "tail,head,km,lanes\na,b,5,1|2|3\nb,c,7,4|5|6\n",
        "from;to;weight;note\na;b;5;x|y\nb;c;7;x|y\n",
        "from_bus,to_bus,km,ref\na,b,5,A1;A2\nb,c,7,B1;B2\n",
        f'{HEADER}\n"# 4",b,5\nb,c,7\n',
        f"#,{HEADER}\n1,10,20,5\n2,20,30,7\n",
        "#;from;to;weight\n1;10;20;5\n2;20;30;7\n",
        f'{HEADER},geometry\na,b,5,"LINESTRING ({"1.1234 2.1234, " * 20_000}1 2)"\nb,c,7,x\n',
        "data;from;to;weight\nmonday;a;b;5\nmonday;b;c;7\n",
        f'33D32945 STP File\nSECTION Comment\nRemark "Roads from here to there"\nEND\n{STP}',
    ],
    ids=lambda text: text[:30],
)
def test_legal_tables(text, heard):
    assert heard(text, problem="tree")[0].weights.tolist() == [5, 7]


def test_a_comment_that_looks_like_a_row_is_not_dropped_in_silence(heard):
    problem, warning = heard(f"{HEADER}\na,b,5\n# 4,c,1\nb,c,7\n")
    assert problem.num_edges == 2 and ":3: skipped this line as a comment" in warning


@pytest.mark.parametrize("comment", ["Cities from Berlin to Bonn", "x y", "source, target"])
def test_a_tsplib_comment_is_no_header(comment, heard):
    assert heard(f"NAME : t\nCOMMENT : {comment}\n{TSPLIB}")[0].weights.tolist() == [5, 10, 5]


@pytest.mark.parametrize(
    ("key", "direction"), [('<key id="weight" for="edge"/>', ""), (WEIGHT, 'directed="true"')]
)
def test_legal_graphml(key, direction, heard):
    assert heard(GRAPHML.format(key, "", "", direction, a="a", b="b"))[0].weights.tolist() == [5]


def test_igraphs_names_count(heard):
    key = WEIGHT + '<key id="v_name" for="node" attr.name="name" attr.type="string"/>'
    names = '<data key="v_name">Ash</data>', '<data key="v_name">Elm</data>'
    assert heard(GRAPHML.format(key, *names, "", a="n0", b="n1"))[0].labels == ("Ash", "Elm")
    assert heard(GRAPHML.format(key, *names, "", a="a", b="b"))[0].labels == ("a", "b")
    gml = 'graph [ node [ id 0 name "1" ] node [ id 1 name "2" ] edge [ source 1 target 0 ] ]'
    assert heard(gml)[0].labels == (1, 2)


def points(*places, **more):
    shapes = ({"type": "Point", "coordinates": place} for place in places)
    features = [{"type": "Feature", "properties": None, "geometry": shape} for shape in shapes]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def test_legal_geojson(heard):
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::4979"}}
    problem, warning = heard(points([0, 0, 3], [1, 0, 4], [], crs=system))
    assert problem.weights == pytest.approx([111.2], abs=0.1) and "skipped 1 feature" in warning


def test_a_line_across_the_antimeridian_is_cut_there(heard, tmp_path):
    problem, _ = heard(points([178, -18], [-172, -13]))
    lagjax.solve(problem).save(path := tmp_path / "tree.geojson")
    line = json.loads(path.read_text())["features"][0]["geometry"]
    assert line["coordinates"] == [[[178, -18], [180, -17]], [[-180, -17], [-172, -13]]]
    assert lagjax.verify(problem, path)["status"] == "verified"


def test_a_steiner_file_says_what_is_solved(cli, tmp_path):
    (path := tmp_path / "s.stp").write_text(f"{STP}SECTION Terminals\nTerminals 2\nT 1\nT 3\nEND\n")
    process = cli("solve", path)
    assert "heaviest connected matching" in process.stdout
    assert "not the Steiner tree" in process.stderr


def test_the_weight_alone_may_be_named_beside_paired_ends(heard):
    lines = pd.DataFrame({"from_bus": [0, 0], "to_bus": [1, 2], "km": [4, 2], "ohm": [0.6, 0.1]})
    assert heard(lines, columns="weight=ohm")[0].weights.tolist() == [0.6, 0.1]
    with pytest.raises(lagjax.InputError, match="the columns must name from and to"):
        heard(lines.set_axis(list("pqrs"), axis=1), columns="weight=s")
