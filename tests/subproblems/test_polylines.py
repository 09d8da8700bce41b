"""Test crossings of links with bends, in the solver and in the checker, against parity."""

from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
import shapely

from lagjax._proofs.checker.geometry import lines_cross
from subproblems.polylines import Polylines
from tests.sampling import sample, usually


def verdicts(lines):
    """Tell whether each two of the lines cross, once the three tests have agreed."""
    ends = np.array([[line[0], line[-1]] for line in lines], float)
    points, edges = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    bends = [(at, *corner) for at, line in enumerate(lines) for corner in line[1:-1]]
    paths = Polylines.of(points, edges.reshape(-1, 2), np.array(bends, float).reshape(-1, 3))
    pairs = np.array(list(combinations(range(len(lines)), 2)))
    crosses = paths.cross(pairs).tolist()
    every = np.arange(len(lines))
    listed = set(map(tuple, paths.crossing_pairs(every, every).tolist()))
    for (one, other), verdict in zip(pairs.tolist(), crosses, strict=True):
        assert verdict == ((one, other) in listed) == ((other, one) in listed)
        assert verdict == lines_cross(tuple(lines[one]), tuple(lines[other]))
    return crosses


ARCH = [(0, 0), (2, 2), (4, 2), (6, 0)]


@pytest.mark.parametrize(
    ("other", "crosses"),
    [
        ([(0, 3), (2, 2), (3, 4)], False),  # It shares one corner, on the outside.
        ([(0, 3), (2, 2), (3, 0)], True),
        ([(1, 0), (2, 2), (4, 2), (5, 0)], False),  # It shares a stretch, on the inside.
        ([(1, 0), (2, 2), (4, 2), (7, 1)], True),  # It comes inside and leaves outside.
        ([(0, 0), (2, 2), (4, 2), (7, 1)], False),  # From one vertex, either may be outside.
        ([(0, 0), (2, 2), (4, 2), (5, 0)], False),
        ([(0, 0), (2, 2), (3, 0), (7, 1)], True),
        ([(2, 4), (3, 2), (4, 4)], True),  # Its corner is in the middle of a piece.
        ([(3, 0), (3, 4)], True),
        ([(1, 0), (5, 0)], False),
    ],
)
def test_lines_that_share_corners_cross_only_if_they_change_sides(other, crosses):
    for one, two in (ARCH, other), (ARCH, other[::-1]), (other, ARCH[::-1]):
        assert verdicts([one, two]) == [crosses]


@usually("1")
@pytest.mark.parametrize("seed", range(sample(3, 20)))
def test_shortest_paths_across_a_mesh_cross_just_if_their_ends_alternate(seed):
    # Two shortest paths meet in one stretch at most, so Jordan's curve theorem decides.
    random = np.random.default_rng(seed)
    inner = random.uniform(-0.6, 0.6, (12, 2))
    angles = np.sort(random.uniform(0, 2 * np.pi, 16))
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = shapely.delaunay_triangles(shapely.multipoints(np.vstack([inner, rim])), only_edges=True)
    graph = nx.Graph()
    for side in mesh.geoms:
        graph.add_edge(*side.coords, weight=side.length)
    tips = list(map(tuple, rim.tolist()))
    for tip in tips:  # Each keeps one way in, so that no path runs along the rim.
        others = sorted(graph[tip], key=lambda other: (other in tips, graph[tip][other]["weight"]))
        graph.remove_edges_from(
            (tip, other) for at, other in enumerate(others) if at or other in tips
        )
    ends = [pair for pair in combinations(range(16), 2) if all(graph[tips[at]] for at in pair)]
    lines = [nx.shortest_path(graph, tips[one], tips[other], "weight") for one, other in ends[::3]]
    expected = [a < c < b < d or c < a < d < b for (a, b), (c, d) in combinations(ends[::3], 2)]
    assert verdicts(lines) == expected and any(expected)
    assert any(set(pairwise(one)) & set(pairwise(other)) for one, other in combinations(lines, 2))
