"""Make small sites, and state their rules with shapely alone."""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import shapely

import lagjax

# This lease has the shape of a U, with a substation in its left arm.
LEASE = shapely.Polygon(
    [
        (0, 0),
        (3000, 0),
        (3000, 3000),
        (2000, 3000),
        (2000, 1000),
        (1000, 1000),
        (1000, 3000),
        (0, 3000),
    ]
)
WRECKS = [
    shapely.box(200, 1300, 700, 1600),
    shapely.Polygon([(2300, 900), (2800, 1200), (2350, 1700)]),
]
POINTS = np.array(
    [(500, 2700), (500, 2000), (450, 800), (1500, 500), (2500, 300), (2600, 2000), (2500, 2800)],
    float,
)


def table(points):
    names = ["S", *(f"T{at}" for at in range(1, len(points)))]
    return pd.DataFrame({"name": names, "x": points[:, 0], "y": points[:, 1]})


def farm(points=POINTS, **options):
    usual = {"roots": ["S"], "capacity": 3, "no_crossings": True, "crs": "plane"}
    return lagjax.read(table(np.asarray(points, float)), **usual | options)


def routed(points=POINTS, **options):
    rules = {"inside": LEASE, "avoid": WRECKS, "clearance": 100, "route": True}
    return farm(points, **rules | options)


def scattered(seed, size, area=LEASE, apart=300):
    """Draw points in the area that keep apart, and out of the wrecks."""
    random = np.random.default_rng(seed)
    free = area.difference(shapely.union_all(WRECKS))
    points = []
    while len(points) < size:
        point = random.uniform(area.bounds[:2], area.bounds[2:])
        if shapely.contains_xy(free, *point) and all(np.hypot(*point - p) > apart for p in points):
            points.append(point)
    return np.array(points)


def shortest_length(points, ends, clearance, lease=LEASE, wrecks=WRECKS):
    """Measure a route by a plain visibility graph, around polygons within the clearances."""
    discs = shapely.buffer(shapely.points(np.delete(points, ends, axis=0)), clearance, quad_segs=5)
    free = lease.difference(shapely.union_all([*wrecks, *discs]))
    corners = np.vstack([points[list(ends)], np.unique(shapely.get_coordinates(free), axis=0)])
    pairs = np.array(list(combinations(range(len(corners)), 2)))
    lines = shapely.linestrings(corners[pairs])
    shapely.prepare(wider := free.buffer(1e-6))
    is_seen = shapely.contains_properly(wider, lines)
    graph = nx.empty_graph(2)
    graph.add_weighted_edges_from(
        zip(*pairs[is_seen].T, shapely.length(lines[is_seen]), strict=True)
    )
    return nx.single_source_dijkstra_path_length(graph, 0).get(1, np.inf)


def least_gap(points, ends, lines):
    """Return the least distance from any line to a point that is not one of its ends."""
    gaps = (
        shapely.distance(shapely.LineString(line), shapely.points(np.delete(points, pair, axis=0)))
        for pair, line in zip(ends, lines, strict=True)
    )
    return min(each.min() for each in gaps)
