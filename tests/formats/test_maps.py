"""Test maps in and maps out. The independent readers are pyproj's geodesics and geopandas."""

import json
import sys
import warnings
import zipfile

import geopandas as gpd
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import shapely

import lagjax
from lagjax import InputError

pytestmark = pytest.mark.usefixtures("folder")

NAMES = ["OSS", "007", "=A1", "Ærø", "12"]
EAST = [10.0, 10.02, 10.0, 10.021, 10.04]
NORTH = [62.0, 62.0, 62.013, 62.014, 62.001]
GROUND = pyproj.Geod(a=6371008.8, f=0)


def sites(crs=4326):
    data = {"name": NAMES, "kind": ["hub", *["mill"] * 4], "mw": [None, 1, 2, 1, 1]}
    return gpd.GeoDataFrame(data, geometry=gpd.points_from_xy(EAST, NORTH), crs=4326).to_crs(crs)


def line(*places):
    return shapely.LineString([(EAST[at], NORTH[at]) if type(at) is int else at for at in places])


def roads(**columns):
    shapes = [line(0, (10.01, 61.99), 1), line(2, 0), line(1, 4), line(2, 3), line(3, 4)]
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=4326)


def assert_on_the_ground(problem, error=1e-6):
    ends = np.array([EAST, NORTH]).T[problem.edges]
    metres = GROUND.inv(*ends[:, 0].T, *ends[:, 1].T)[2]
    assert problem.weights == pytest.approx(metres / 1000, rel=error)
    assert list(problem.labels) == NAMES


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.gpkg", 3857), ("a.shp", 25832), ("a.kml", 4326), ("a.geojson", 3035), ("a.zip", 32632)],
)
def test_lengths_are_on_the_ground_in_every_format_and_system(name, crs, tmp_path):
    sites(crs).to_file(
        name.replace(".zip", ".shp"), **({"driver": "LIBKML"} if "kml" in name else {})
    )
    if name == "a.zip":
        with zipfile.ZipFile(name, "w") as archive:
            for part in set(tmp_path.iterdir()) - {tmp_path / name}:
                archive.write(part, part.name)
    for source in name, sites(crs):
        problem = lagjax.read(source, roots="kind=Hub", capacity=3, demand="mw")
        assert_on_the_ground(problem)
        assert problem.roots.tolist() == [0] and problem.demands.tolist() == [0, 1, 2, 1, 1]
    assert problem._statistics()["unit"] == "km"


def test_tables_with_a_system_with_wkt_or_with_minutes(heard):
    projected = sites(25832)
    table = pd.DataFrame({"name": NAMES, "x": projected.geometry.x, "y": projected.geometry.y})
    assert_on_the_ground(heard(table.to_csv(index=False), crs=25832)[0])
    assert_on_the_ground(
        heard(projected.to_wkt(rounding_precision=9).to_csv(index=False), crs="EPSG:25832")[0]
    )
    problem, warning = heard(
        pd.DataFrame({"name": NAMES, "X": EAST, "Y": NORTH}).to_csv(index=False)
    )
    assert "--crs EPSG:4326" in warning and "--crs plane" in warning and problem.weights.max() < 1
    assert not heard(table.to_csv(index=False))[1]
    with pytest.raises(InputError, match="unknown reference system"):
        heard(table, crs="EPSG:0")
    with pytest.raises(InputError, match="not on the earth"):
        heard(table, crs=4326)


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("62°30.5'N", 62 + 30.5 / 60),
        ("S 8° 15′ 36″", -8.26),
        ("-0°30'", -0.5),
        ("62 30 00 N", 62.5),
        ("62,25°S", -62.25),
        ("12:06:00", 12.1),
        ("62°30'18''N", 62.505),
        ("62°75'N", None),
        ("62°30'E", None),
        ("6230N", None),
        ("-62°30'S", None),
    ],
)
def test_degrees_minutes_and_seconds(text, degrees, heard):
    table = f"name;lat;lon\na;{text};10°W\nb;0°;0\n"
    if degrees is None:
        with pytest.raises(InputError, match=":2: expected degrees"):
            heard(table)
    else:
        assert heard(table)[0]._places.points[0] == pytest.approx([-10, degrees])


def test_lines_are_edges_by_their_end_points_or_their_names(heard):
    lengths = [GROUND.geometry_length(each) / 1000 for each in roads().geometry]
    problem, warning = heard(roads(Shape_Leng=range(5)).to_crs(3857))
    assert problem.weights == pytest.approx(lengths) and "numbered" in warning
    assert problem.edges.tolist() == [[0, 1], [2, 0], [1, 3], [2, 4], [4, 3]]

    # The second is drawn against its names.
    named = roads(**{"from": list("aabcd"), "to": list("bcede"), "cost": [5, 4, 3, 2, 1]})
    for source in named.to_json(), named.to_wkt().to_csv(index=False):
        problem, _ = heard(source, crs=4326)
        assert problem.weights.tolist() == [5, 4, 3, 2, 1] and problem._attributes.unit is None
        assert problem._places.points[:3, 1].tolist() == NORTH[:3]
    edges = lagjax.solve(problem).to_geopandas()
    assert edges["length"].tolist() == pytest.approx(lengths[1:]) and edges["cost"].sum() == 10

    sites().to_file("both.gpkg", layer="sites")
    roads().to_crs(25832).to_file("both.gpkg", layer="roads")
    with pytest.raises(InputError, match="--layer 'sites' or --layer 'roads'"):
        lagjax.read("both.gpkg", problem="tree")
    problem = lagjax.read("both.gpkg", layer="sites,roads", roots="kind=hub")
    assert set(problem.labels) == set(NAMES) and problem.weights == pytest.approx(lengths)


def test_a_table_of_edges_takes_its_places_from_a_second_file(heard):
    sites(25832).to_file("sites.gpkg")
    edges = pd.DataFrame({"from": NAMES[:-1], "to": NAMES[1:]})
    problem, warning = heard(edges, points="sites.gpkg", roots="kind=hub")
    assert_on_the_ground(problem)
    assert not warning
    with pytest.raises(InputError, match="lacks the vertex 'x'"):
        heard(edges.replace("12", "x"), points="sites.gpkg")


def test_repeated_names_do_not_hide_a_unique_one(heard, tmp_path):
    frame = sites().assign(name="Some farm", ref=list("45312"))
    for source in (
        frame.to_json(drop_id=True),
        frame.assign(lon=EAST, lat=NORTH).to_wkt().to_csv(index=False),
    ):
        problem, warning = heard(source)
        assert problem.labels == (4, 5, 3, 1, 2) and "go by 'ref'" in warning
    (tmp_path / "earlier.csv").write_text("from,to\n1,2\n2,3\n3,4\n4,5\n")
    problem = heard(frame.assign(ref=list("abcde")).to_json(drop_id=True))[0]
    assert lagjax.verify(problem, "earlier.csv")["status"] == "verified"
    warning = heard(frame.drop(columns="ref").assign(depth=range(5)))[1]
    assert "numbered by their position" in warning and "name=depth" in warning


def test_obstacles_forbid_the_links_that_pass_through_them(heard):
    wreck = shapely.box(10.009, 61.999, 10.011, 62.001)
    beside = shapely.box(9.99, 62.002, 10.0, 62.004)  # A link runs along its border.
    gpd.GeoSeries([wreck], crs=4326).to_crs(3857).to_file("wreck.shp")
    for crs, avoid in (25832, "wreck.shp"), (4326, [wreck, beside]):
        problem, _ = heard(sites(crs), avoid=avoid)
        assert problem.edges[problem.forbidden].tolist() == [[0, 1], [0, 4]]
    with pytest.raises(InputError, match="give --crs"):
        heard("x,y\n500000,6000000\n500100,6000000\n", avoid="wreck.shp")
    with pytest.raises(InputError, match="no polygons"):
        heard(sites(), avoid=sites())


@pytest.fixture(scope="module")
def layout():
    cables = {"1": (2, 10), "thick": (5, 30)}
    return lagjax.solve(lagjax.read(sites(25832), roots=["OSS"], cables=cables, demand="mw"))


@pytest.mark.parametrize("ending", ["gpkg", "shp", "kml", "geojson", "xlsx"])
def test_a_layout_is_written_as_a_map_and_reads_back(ending, layout):
    problem = layout._source
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        layout.save(path := f"out.{ending}")
        layout.save(path)
    assert lagjax.verify(problem, path)["upper_bound"] == layout.upper_bound
    assert lagjax.solve(problem, start=path, nodes=1).upper_bound == layout.upper_bound
    if ending == "xlsx":
        cells = [cell for row in openpyxl.load_workbook(path)["points"]["A2:A6"] for cell in row]
        assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in NAMES]
        sheets = pd.read_excel(path, None, dtype={"from": str, "to": str, "name": str}).values()
        edges, points = (
            sheet.set_geometry(gpd.GeoSeries.from_wkt(sheet.geometry), crs=sheet["crs"][0])
            for sheet in sheets
        )
    elif ending in ("gpkg", "shp"):
        edges = gpd.read_file(path, layer=0)
        points = gpd.read_file(path.replace(".shp", "_points.shp"), layer=int(ending == "gpkg"))
    else:
        whole = gpd.read_file(path).rename(columns={"Name": "name"})
        edges, points = whole[:4], whole[4:]
    assert (
        edges.crs.to_epsg()
        == points.crs.to_epsg()
        == (4326 if ending in ("kml", "geojson") else 25832)
    )
    assert edges[["from", "to"]].to_numpy().tolist() == layout.solution
    assert edges["cost"].sum() == pytest.approx(layout.upper_bound)
    metres = list(map(GROUND.geometry_length, edges.to_crs(4326).geometry))
    assert (1000 * edges["length"]).tolist() == pytest.approx(metres)
    assert edges["load"].tolist() == layout.loads and set(edges["root"]) == {"OSS"}
    assert list(map(str, edges["cable"])) == layout.cables
    assert set(edges["feeder"].astype(str).str.zfill(3)) == {
        to for start, to in layout.solution if start == "OSS"
    }
    assert points["name"].tolist() == NAMES and points["kind"].tolist() == sites()["kind"].tolist()


def test_convert_keeps_the_places(layout):
    lagjax.write(layout._source, "p.json")
    again = lagjax.solve("p.json")
    assert again.unit == "km"
    for layer in "edges", "points":
        pd.testing.assert_frame_equal(again.to_geopandas(layer), layout.to_geopandas(layer))
    with pytest.warns(UserWarning, match="numbered"):
        lagjax.write(lagjax.read(roads(), max_degree=2), "p.json")
    assert len(lagjax.read("p.json")._places.routes[0]) == 3


def test_an_ending_that_is_not_written_is_named_before_the_run(cli, tmp_path):
    process = cli("solve", "missing.csv", "-o", tmp_path / "out.dxf")
    assert process.stderr.index("writes no .dxf") < process.stderr.index("missing.csv")


def test_a_street_graph_keeps_its_attributes_and_its_shapes():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from((at, {"x": EAST[at], "y": NORTH[at], "lit": True}) for at in range(3))
    graph.add_edge(0, 1, length=2500.0, name="Bend", geometry=roads().geometry[0])
    graph.add_edge(1, 0, length=2900.0, name="Detour")
    graph.add_edge(0, 2, length=1445.5, osmid=[1, 2])
    result = lagjax.solve(lagjax.read(graph, max_degree=2))
    tree = result.to_networkx()
    assert dict(tree.nodes(data=True)) == dict(graph.nodes(data=True))
    assert tree.graph["crs"] == "epsg:4326" and tree.edges[0, 1]["name"] == "Bend"
    assert result.to_geopandas().geometry[0] == roads().geometry[0]
    result.save("tree.gpkg")
    kept = lagjax.solve(lagjax.DegreeTree.from_networkx(tree, 2)).to_networkx()
    assert kept.edges[0, 2]["osmid"] == [1, 2]


def test_the_picture_is_a_map_with_true_proportions_and_a_scale(layout):
    ax = lagjax.plot.tree(layout)
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(62)), rel=1e-3)
    assert {text.get_text(): text.xy[0] for text in ax.texts} == pytest.approx(
        dict(zip(NAMES, EAST, strict=True))
    )
    (bar,) = ax.artists
    assert bar.txt_label.get_text() == "0.5 km"
    assert "root" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_fan_of_forbidden_links_stays_off_the_map():
    points = np.column_stack(np.divmod(np.arange(16), 4)) * 100.0
    table = gpd.GeoDataFrame({"name": list("abcdefghijklmnop")}, geometry=shapely.points(points))
    listed = []
    for wreck in shapely.box(48, -1, 52, 1), shapely.box(110, 110, 190, 190):
        ax = lagjax.plot.tree(lagjax.solve(lagjax.read(table, avoid=[wreck], problem="tree")))
        listed.append("forbidden" in [text.get_text() for text in ax.get_legend().get_texts()])
    assert listed == [True, False]


def test_what_needs_no_extra_works_without_it_and_the_rest_says_so(heard, monkeypatch):
    texts = sites().to_json(drop_id=True), roads().to_json(), sites(25832).to_json()
    sites().to_file("a.gpkg")
    for name in "geopandas", "pyogrio", "pyproj", "shapely":
        monkeypatch.setitem(sys.modules, name, None)
    assert_on_the_ground(heard(texts[0])[0])
    result = lagjax.solve(heard(texts[1])[0])
    result.save("tree.geojson")
    with open("tree.geojson") as file:
        assert len(json.load(file)["features"]) == 9
    for work in (
        lambda: heard(texts[2]),
        lambda: lagjax.read("a.gpkg"),
        lambda: result.save("b.kml"),
    ):
        with pytest.raises(InputError, match=r"\[geo\]"):
            work()
