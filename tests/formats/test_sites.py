"""Test a lease, a clearance and routed links, against shapely and a plain visibility graph."""

import json
import pickle
import warnings
from itertools import combinations

import geopandas
import networkx as nx
import numpy as np
import pytest
import shapely

import lagjax
from lagjax import InputError
from lagjax._proofs.checker.geometry import lines_cross
from tests.networks import loads_of
from tests.sampling import only_thorough, sample, usually
from tests.sites import (
    LEASE,
    POINTS,
    WRECKS,
    farm,
    least_gap,
    routed,
    scattered,
    shortest_length,
    table,
)

FREE = LEASE.difference(shapely.union_all(WRECKS))
UTM = np.array([500_000, 6_100_000])


def usable(problem):
    return np.setdiff1d(range(problem.num_edges), problem.forbidden)


def quick(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return lagjax.solve(problem, "quick")


def frame(shapes, crs, **columns):
    """Move shapes from a plane in metres to this system, as a GeoDataFrame."""
    moved = shapely.transform(np.array(shapes, object), lambda corners: corners + UTM)
    return geopandas.GeoDataFrame(columns, geometry=moved, crs=32632).to_crs(crs)


def site_file(path, crs=32632):
    names = table(POINTS)["name"]
    kinds = ["substation"] + ["turbine"] * (len(POINTS) - 1)
    frame(shapely.points(POINTS), crs, name=names, kind=kinds).to_file(path, layer="turbines")
    frame([LEASE], crs).to_file(path, layer="lease")
    frame(WRECKS, 4326).to_file(path, layer="obstacles")
    rules = {"inside": f"{path}#lease", "avoid": f"{path}#obstacles", "clearance": 100}
    return {"layer": "turbines", "roots": "S", "capacity": 3, "no_crossings": True, **rules}


# These tests check which links there are.


@pytest.mark.parametrize("seed", range(sample(2, 8)))
def test_without_routes_a_link_that_breaks_a_rule_is_forbidden(seed):
    points = scattered(seed, 25)
    problem = farm(points, inside=LEASE, avoid=WRECKS, clearance=60)
    for edge, ends in enumerate(problem.edges):
        obeys = FREE.covers(shapely.LineString(points[ends]))
        obeys = obeys and least_gap(points, [ends], [points[ends]]) >= 60
        assert obeys == (edge not in problem.forbidden)


@pytest.mark.parametrize("seed", range(sample(2, 10)))
def test_each_route_obeys_the_rules_and_is_a_shortest_one(seed):
    points = scattered(seed, 7)
    problem = routed(points, clearance=120)
    for edge, ends in enumerate(problem.edges):
        least = shortest_length(points, ends, 120)
        if edge in problem.forbidden:
            assert shortest_length(points, ends, 127) == np.inf
            continue
        line = shapely.LineString(corners := problem._places.routes[edge])
        assert FREE.covers(line) and least_gap(points, [ends], [corners]) >= 120
        assert np.array_equal(corners[[0, -1]], points[ends])
        assert problem.weights[edge] == pytest.approx(line.length, 1e-12)
        # The polygon that stands for a circle is up to 4% wider.
        assert least - 1e-6 <= line.length <= shortest_length(points, ends, 127) + 0.1


def test_a_corner_within_a_turbines_clearance_serves_only_its_own_links():
    wall = shapely.box(-10, -2000, 10, 0)
    points = np.array([(-1000, -500), (40, -30), (1000, -500)], float)
    problem = farm(points, avoid=[wall], clearance=100, route=True)
    ending, passing, _ = problem._places.routes
    assert np.allclose(ending[1:-1], [(-10, 0), (10, 0)], atol=0.01)
    assert least_gap(points, [[0, 2]], [passing]) >= 100


def test_a_route_goes_around_a_line_and_may_end_on_one():
    fence = shapely.LineString([(0, -300), (0, 100), (0, 1000)])
    problem = farm([(-400, 0), (400, 0), (0, 500)], avoid=[fence], route=True)
    assert problem.weights == pytest.approx([1000, np.hypot(400, 500), np.hypot(400, 500)], 1e-5)


def test_routes_along_aligned_obstacles_may_lie_side_by_side():
    blocks = [shapely.box(0, -900, 100, 0), shapely.box(300, -900, 400, 0)]
    points = [(-100, -100), (500, -100), (200, -100)]
    problem = farm(points, avoid=blocks, clearance=10, route=True, capacity=1)
    assert problem.is_feasible([0, 1])


def test_turbines_on_the_border_keep_their_straight_links():
    points = np.array([(500, 500), (0, 0), (1500, -0.3), (3000.002, 0.004), (2000, 1000)])
    for route in False, True:
        problem = farm(points, inside=LEASE, route=route)
        straight = np.linalg.norm(np.subtract(*points[problem.edges.T]), axis=1)
        assert not len(problem.forbidden) and problem.weights == pytest.approx(straight, 1e-5)


@pytest.mark.parametrize("route", [False, True])
def test_the_links_of_a_substation_outside_enter_the_lease_once(route, folder):
    points = np.vstack([(-500, 2500), POINTS[1:]])
    with pytest.warns(UserWarning, match="'S' lies 500 outside the lease"):
        problem = farm(points, inside=LEASE, route=route, capacity=6 - 3 * route)
    feeders = [edge for edge in usable(problem) if problem.edges[edge, 0] == 0]
    assert len(feeders) == (6 if route else 3)
    for edge in feeders:
        line = problem._places.routes[edge] if route else points[problem.edges[edge]]
        outside = shapely.line_merge(shapely.LineString(line).difference(LEASE))
        assert outside.geom_type == "LineString" and outside.intersects(shapely.Point(points[0]))
    quick(problem).save("layout.json")
    assert lagjax.verify(problem, "layout.json")["status"] == "verified"


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([*POINTS, (1500, 2000)], {}, r"'T7' at \(1500, 2000\) lies 500 outside the lease"),
        ([*POINTS, (400, 1400)], {}, r"'T7' at \(400, 1400\) lies inside an obstacle"),
        ([*POINTS, (530, 2040)], {}, "'T1' at .* and 'T7' at .* are only 50 apart"),
        (
            POINTS,
            {"avoid": [shapely.box(1800, -9, 1900, 1009)]},
            "join 'T4' at .* and 2 more to a root",
        ),
        (POINTS[[0, 6]], {"route": False}, "join 'T1' .* give route="),
        (POINTS, {"clearance": -1}, "clearance must be a number of 0 or more"),
        (POINTS, {"route": "yes"}, "route must be True or False"),
        (POINTS, {"inside": shapely.Point(0, 0)}, "holds no polygons"),
        (POINTS, {"inside": shapely.box(1e6, 1e6, 2e6, 2e6)}, "far from all the points"),
        (POINTS, {"inside": 5}, "inside takes a file"),
    ],
)
def test_an_impossible_demand_names_its_cause(points, options, message):
    with pytest.raises(InputError, match=message):
        routed(points, **options)


def test_obstacles_far_from_a_routed_site_are_warned_of():
    with pytest.warns(UserWarning, match="none of its obstacles lies near the points"):
        routed(avoid=[shapely.box(1e6, 1e6, 2e6, 2e6)])


def test_rules_need_coordinates():
    with pytest.raises(InputError, match=r"clearance.* needs coordinates"):
        lagjax.read(nx.path_graph(3), clearance=5)


def test_a_border_may_be_a_closed_line_or_text(folder):
    (folder / "lease.wkt").write_text(LEASE.wkt)
    expected = routed().weights
    for lease in LEASE.exterior, "lease.wkt":
        assert routed(inside=lease).weights == pytest.approx(expected)


# These tests check the optimum among the routes.


@usually("options2-0")
@pytest.mark.parametrize("seed", range(sample(2, 8)))
@pytest.mark.parametrize("options", [{}, {"strings": True}, {"capacity": None, "max_degree": 2}])
def test_the_optimum_is_that_of_enumeration_and_its_proof_holds(seed, options, folder):
    problem = routed(scattered(seed, 6), **options)
    lines = [tuple(map(tuple, line.tolist())) for line in problem._places.routes]
    costs = []
    for tree in map(list, combinations(usable(problem), 5)):
        degrees = np.bincount(problem.edges[tree].ravel(), minlength=6)
        if (problem.limits is None or np.all(degrees <= problem.limits)) and degrees.all():
            loads = loads_of(problem, tree)
            if loads and max(loads) <= (problem.capacity or 5):
                pairs = combinations(tree, 2)
                if not any(lines_cross(lines[one], lines[other]) for one, other in pairs):
                    costs.append(problem.weights[tree].sum())
    result = lagjax.solve(problem, certificate=True)
    assert result.upper_bound == (pytest.approx(min(costs)) if costs else None)
    result.save_certificate("proof.npz")
    assert lagjax.verify(problem, "proof.npz")["upper_bound"] == result.upper_bound
    assert "each on its one shortest route" in result.message


# These tests put a site on the earth.


@pytest.mark.parametrize("crs", [32632, 4326, 3857, "+proj=utm +zone=32 +units=ft +type=crs"])
def test_the_clearance_is_in_metres_in_any_system(crs, folder):
    options = site_file("site.gpkg", crs) | {"capacity": 1, "clearance": 150}
    result = quick(lagjax.read("site.gpkg", route=True, **options))
    lines = result.to_geopandas().to_crs(32632).geometry.translate(*-UTM)
    assert all(FREE.buffer(0.2).covers(line) for line in lines)
    ends = result._source.edges[np.sort(result._chosen)]
    gap = least_gap(POINTS, ends, [line.coords for line in lines])
    assert 149.9 <= gap < 157 and result.clearance == pytest.approx(gap, 5e-3)
    assert 1000 * result.upper_bound == pytest.approx(
        quick(routed(capacity=1, clearance=150)).upper_bound, 5e-3
    )


def test_a_site_may_lie_across_the_180th_meridian(folder):
    def degrees(corners):
        east = 179.99 + corners[:, 0] / 111_195
        return np.column_stack([(east + 180) % 360 - 180, corners[:, 1] / 111_195])

    shapes = {"inside": [LEASE], "avoid": WRECKS}
    shapes = {
        key: shapely.transform(np.array(parts, object), degrees) for key, parts in shapes.items()
    }
    with pytest.warns(UserWarning, match="180th meridian"):
        problem = routed(degrees(POINTS), crs=4326, **shapes)
    assert 1000 * problem.weights == pytest.approx(routed().weights, 1e-3)
    result = quick(problem)
    for name in "layout.geojson", "layout.csv":
        result.save(name)
        assert lagjax.verify(problem, name)["upper_bound"] == result.upper_bound


# These tests check files.


@usually("geojson")
@pytest.mark.parametrize(
    "ending", ["json", "csv", "xlsx", "graphml", "geojson", "gpkg", "kml", "shp"]
)
def test_each_output_holds_the_bent_lines_and_verifies(ending, folder):
    options = site_file("site.gpkg") | {"route": True, "capacity": 1}
    result = quick(lagjax.read("site.gpkg", **options))
    result.save(path := f"layout.{ending}")
    assert max(map(len, result.routes)) > 2
    assert lagjax.verify("site.gpkg", path, **options)["upper_bound"] == result.upper_bound
    with pytest.raises(InputError, match=r"passes .* from 'T.', and the clearance is 150"):
        lagjax.verify("site.gpkg", path, **options | {"clearance": 150})


def test_a_graph_and_a_record_hold_the_lines():
    result = quick(routed())
    graph = result.to_networkx()
    for ends, line in zip(
        result.solution, json.loads(json.dumps(result.to_dict()))["routes"], strict=True
    ):
        assert shapely.from_wkt(graph.edges[ends]["geometry"]) == shapely.LineString(line)


@pytest.mark.parametrize(
    ("bends", "message"),
    [
        ([(-100, 2300)], "'S' to 'T1' leaves the lease"),
        ([(900, 1500), (600, 1500)], "'S' to 'T1' passes through an obstacle"),
        (
            [(900, 2000), (900, 820), (500, 850), (950, 700), (950, 2000)],
            "from 'T2', and the clearance",
        ),
        ([(50, 2300), (950, 2300)], "crosses the link"),
        ([(510, 2300)], "obeys the site's rules, but is not the line"),
    ],
)
def test_verify_refuses_a_line_that_was_redrawn(bends, message, folder):
    problem = routed(capacity=2)
    layout = [("S", "T1"), ("T1", "T2"), ("S", "T3"), ("T3", "T4"), ("S", "T5"), ("T5", "T6")]
    result = lagjax.solve(problem, "quick", start=layout, time_limit=1e-9)
    record = result.to_dict() | {"format_version": 1}
    at = result.solution.index(["S", "T1"])
    record["routes"][at][1:-1] = bends
    (folder / "layout.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=message):
        lagjax.verify(problem, "layout.json")


def test_verify_does_not_trust_the_router(folder):
    """The instance states a lease and obstacles, but its links were routed without them."""
    lagjax.write(routed(), "strict.json")
    lagjax.write(routed(inside=None, avoid=None), "free.json")
    record = json.loads((folder / "free.json").read_text())
    record["places"]["site"] = json.loads((folder / "strict.json").read_text())["places"]["site"]
    (folder / "forged.json").write_text(json.dumps(record))
    problem = lagjax.read("forged.json")
    lagjax.solve(problem, certificate=True).save_certificate("proof.npz")
    with pytest.raises(InputError, match=r"leaves the lease|through an obstacle"):
        lagjax.verify(problem, "proof.npz")


def test_a_routed_instance_survives_a_file_and_a_pickle(folder):
    problem = routed()
    lagjax.write(problem, "farm.json")
    for other in lagjax.read("farm.json"), pickle.loads(pickle.dumps(problem)):
        assert (
            other._digest == problem._digest and other._places.site[:4] == problem._places.site[:4]
        )
        assert quick(other).routes == quick(problem).routes
    assert np.array_equal(lagjax.read("farm.json", capacity=2).bends, problem.bends)
    with pytest.raises(InputError, match="have their own lines"):
        lagjax.read("farm.json", route=True)


def test_the_lease_is_no_obstacle_and_must_be_named(folder):
    options = site_file("site.gpkg") | {"route": True}
    expected = lagjax.read("site.gpkg", **options).weights
    assert np.array_equal(
        lagjax.read("site.gpkg", **options | {"avoid": "site.gpkg"}).weights, expected
    )
    with pytest.raises(InputError, match=r"several layers hold polygons.*#lease or #obstacles"):
        lagjax.read("site.gpkg", **options | {"inside": "site.gpkg"})


@only_thorough
def test_the_command_goes_from_a_gis_file_to_a_verified_map(cli, folder):
    site_file("site.gpkg")
    words = (
        "site.gpkg --layer turbines --roots kind=substation --capacity 1 --no-crossings --strings"
    )
    words += " --inside site.gpkg#lease --avoid site.gpkg#obstacles --clearance 100 --route"
    solved = cli(
        "solve",
        *words.split(),
        "--method",
        "quick",
        "-o",
        "layout.gpkg",
        "--plot",
        "map.png",
        cwd=folder,
    )
    assert "least clearance: 125." in solved.stdout and (folder / "map.png").exists(), solved.stderr
    path, *flags = words.split()
    assert "verified" in cli("verify", path, "layout.gpkg", *flags, cwd=folder).stdout


@only_thorough
def test_a_campaign_takes_the_rules(cli, folder):
    options = site_file("site.gpkg") | {"route": True, "strings": True, "capacity": 3.5}
    options |= {"instances": ["site.gpkg"], "command": "solve", "methods": ["quick"]}
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    (folder / "farms.toml").write_text("".join(lines))
    for _ in range(2):
        assert not (ran := cli("run", "farms.toml", cwd=folder)).returncode, ran.stderr
    (record,) = map(json.loads, (folder / "farms.jsonl").read_text().splitlines())
    assert record["clearance"] >= 100 and len(record["routes"]) == 6


def test_the_map_shows_the_site_and_the_bends():
    result = quick(routed())
    ax = lagjax.plot.tree(result)
    assert {"lease", "obstacle"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    drawn = [
        line.tolist()
        for each in ax.collections
        if hasattr(each, "get_segments")
        for line in each.get_segments()
    ]
    assert all(line in drawn for line in result.routes) and len(ax.patches) == 3


@only_thorough
@pytest.mark.parametrize("name", ["cazzaro_2022", "horns", "kustzuid"])
def test_real_sites_get_layouts_that_verify(name, instances, folder):
    site = json.loads((instances / "sites" / f"{name}.json").read_text())
    points = np.array(site["substations"] + site["turbines"])
    rules = {"inside": shapely.Polygon(site["border"]), "clearance": 50, "capacity": 8}
    rules["avoid"] = list(map(shapely.Polygon, site["obstacles"])) or None
    with warnings.catch_warnings(action="ignore"):
        problem = routed(
            points, roots=list(table(points)["name"][: len(site["substations"])]), **rules
        )
    result = quick(problem)
    result.save("layout.csv")
    assert lagjax.verify(problem, "layout.csv")["upper_bound"] == result.upper_bound
    assert result.clearance >= 50 and not len(problem.forbidden)
