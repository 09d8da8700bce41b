"""Test that nothing in a file of obstacles is lost, and nothing far away forbids a link."""

import itertools
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box

import lagjax
from lagjax import InputError
from tests.formats.gis import ORIGIN, forbidden, in_degrees, in_utm, lines, triangle

pytestmark = pytest.mark.usefixtures("folder")

POND = box(400, -100, 600, 100)
PIPE = LineString([(-500, 700), (300, 700)])  # It runs across AC alone.


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ([POND, PIPE], {"AB", "AC"}),
        ([PIPE], {"AC"}),
        ([shapely.GeometryCollection([shapely.GeometryCollection([POND]), PIPE])], {"AB", "AC"}),
        ([box(400, -100, 600, 0), box(400, 0, 600, 100)], {"AB"}),
        ([shapely.MultiPolygon([box(400, -100, 600, 0), box(400, 0, 600, 100)])], {"AB"}),
        ([shapely.MultiPolygon([box(400, -100, 600, 50), box(400, -50, 600, 100)])], {"AB"}),
        ([box(200, -100, 300, 0), box(400, 0, 600, 100)], set()),
        ([box(300, -100, 400, 0), box(400, 0, 600, 100)], set()),
        ([LineString([(500, -90), (500, 0)]), LineString([(500, 90), (500, 0)])], {"AB"}),
        ([LineString([(500, -90), (500, 0)])], set()),
        ([LineString([(0, -90), (0, 90)])], set()),
    ],
)
def test_what_a_shape_forbids(shapes, expected, heard):
    assert forbidden(heard(triangle(), avoid=in_utm(shapes))[0]) == expected


@pytest.mark.parametrize("name", ["o.gpkg", "o.geojson", "o.kml", "o.csv"])
def test_every_format_keeps_its_lines_and_names_its_points(name, heard):
    frame = in_utm([POND, PIPE, Point(9, 9)]).to_crs(4326)
    if name == "o.csv":
        Path(name).write_text("".join(f'"SRID=4326;{each.wkt}",7\n' for each in frame.geometry))
    else:
        frame.to_file(name, **({"driver": "LIBKML"} if "kml" in name else {}))
    problem, warning = heard(triangle(), avoid=name)
    assert forbidden(problem) == {"AB", "AC"} and "skipped 1 point" in warning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("POLYGON ((0 0, 1 0, 1 1, 0 0))\nPOLYGON ((0 0, 5 0, 5", ":2: not valid WKT"),
        ("POLYGON ((0 0, 1 0, 1 1, 0 0))\nCIRCULARSTRING (0 0, 1 1, 2 0)", "no CIRCULARSTRING"),
        ("POINT (1 1)", "give a point a buffer"),
        ("SRID=4326;LINESTRING (500000 6100000, 500001 6100000)", "not on the earth"),
    ],
)
def test_a_shape_that_cannot_be_used_is_refused(text, cause, heard):
    Path("o.wkt").write_text(text)
    with pytest.raises(InputError, match=cause):
        heard(triangle(), avoid="o.wkt")


def test_a_file_with_no_system_is_named_as_the_cause(heard):
    in_utm([POND]).to_file("o.shp")
    Path("o.prj").unlink()
    problem, warning = heard(triangle().to_crs(4326), avoid="o.shp")
    assert not forbidden(problem) and "names no reference system" in warning
    problem, warning = heard(triangle(), avoid="o.shp")
    assert forbidden(problem) == {"AB"} and not warning


def test_the_networks_own_layer_and_its_saved_layout_are_no_obstacles(heard):
    roads = lines([(0, 0), (1000, 0)], [(0, 0), (500, 1500)], [(1000, 0), (500, 1500)])
    roads.to_file("site.gpkg", layer="roads")
    in_utm([POND]).to_file("site.gpkg", layer="ponds")
    for _ in range(2):
        problem, _ = heard(Path("site.gpkg"), avoid="site.gpkg")
        assert problem.forbidden.tolist() == [0]
        lagjax.solve(problem).save("site.gpkg")
    assert heard(Path("site.gpkg"), avoid="site.gpkg#edges")[0].forbidden.tolist() == [1, 2]
    mixed = in_utm([*roads.translate(*-np.array(ORIGIN)), POND])
    assert heard(mixed, avoid=mixed)[0].forbidden.tolist() == [0]


@pytest.mark.parametrize("network_crs", [4326, 32632, 3857, 3035, 4230])
def test_only_what_is_near_forbids_a_link(network_crs, heard):
    network = triangle().to_crs(network_crs)
    for west, south in itertools.product(range(-180, 180, 60), (-60, 0, 53)):
        far = gpd.GeoSeries([box(west + 12, south, west + 59, south + 30)], crs=4326)
        assert not forbidden(heard(network, avoid=far)[0])
    pacific = gpd.GeoSeries([box(3e5, 6e6, 9e5, 6.2e6)], crs=32660)  # It crosses 180°.
    assert not forbidden(heard(network, avoid=pacific)[0])
    latitude = in_utm([Point(0, 700)]).to_crs(4326).geometry.y[0]
    belt = gpd.GeoSeries([box(-180, latitude, 180, latitude + 0.001)], crs=4326)
    for crs in 4326, 3857:
        assert forbidden(heard(network, avoid=belt.to_crs(crs))[0]) == {"AC", "BC"}


@pytest.mark.parametrize("crs", [4326, 32760])
@pytest.mark.parametrize(
    ("west", "east"), [(-179.998, -179.996), (180.002, 180.004), (179.999, -179.999)]
)
def test_obstacles_at_the_180th_meridian(crs, west, east, heard):
    network = in_degrees((179.99, -17), (-179.99, -17), (179.99, -16.9)).to_crs(crs)
    reef = gpd.GeoSeries([box(west, -17.001, east, -16.999)], crs=4326)
    assert forbidden(heard(network, avoid=reef)[0]) == {"AB"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("as_graph", [False, True])
def test_a_clear_detour_outranks_a_blocked_route(seed, as_graph, heard):
    random = np.random.default_rng(seed)
    places = random.uniform(0, 1000, (5, 2))
    ends = 3 * list(itertools.combinations(range(5), 2))
    routes = lines(*([places[u], random.uniform(0, 1000, 2), places[v]] for u, v in ends))
    ponds = in_utm(shapely.buffer(shapely.points(random.uniform(0, 1000, (3, 2))), 70))
    clear = nx.MultiGraph()
    clear.add_nodes_from(range(5))
    streets = nx.MultiDiGraph(crs="EPSG:32632")
    streets.add_nodes_from(
        (at, dict(zip("xy", xy + ORIGIN, strict=True))) for at, xy in enumerate(places)
    )
    for pair, route in zip(ends, routes.geometry, strict=True):
        streets.add_edge(*pair, length=route.length, geometry=route)
        if not ponds.intersects(route).any():
            clear.add_edge(*pair, weight=route.length)
    source = streets if as_graph else routes.assign(cost=routes.length)
    result = lagjax.solve(heard(source, problem="tree", avoid=ponds)[0])
    if nx.is_connected(clear):
        assert result.upper_bound == pytest.approx(nx.minimum_spanning_tree(clear).size("weight"))
    else:
        assert result.status == "infeasible"


@pytest.mark.parametrize(
    "options", [{"budgets": {"pipe": 5}}, {"capacity": "room", "roots": ["a"]}]
)
def test_a_dearer_route_that_an_optimum_may_need_is_not_dropped_in_silence(options, heard):
    def both(**columns):
        routes = [(0, 0), (1000, 0)], [(0, 0), (500, 300), (1000, 0)]
        return lines(*routes, source=["a"] * 2, target=["b"] * 2, **columns)

    rivals = both(cost=[1, 2], pipe=[9, 1], room=[0, 9])
    with pytest.raises(InputError, match=r"feature 2: .*repeats=.min"):
        heard(rivals, **options)
    assert heard(rivals, repeats="min", **options)[0].weights.tolist() == [1]
    tied = both(cost=[1, 1], pipe=[9, 1], room=[0, 9])
    assert lagjax.solve(heard(tied, **options)[0]).status == "optimal"
