"""`lagjax.generate`, and the table of its families."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lagjax._generators import literature, mixes, terrains
from lagjax._generators.random_graphs import MOST_PAIRS, Draw, connected_graph, count_pairs
from lagjax._problems import TreeProblem
from lagjax._problems.pair_costs import check_matrix_size
from lagjax._util.checks import check_count, check_positive
from lagjax._util.errors import InputError

_FAMILIES: dict[str, tuple[str, Callable[[Draw], TreeProblem]]] = {
    "zhang1": ("mstcc", partial(literature.conflict_tree, zhang=True, planted=False, share=0.02)),
    "zhang2": ("mstcc", partial(literature.conflict_tree, zhang=True, planted=True, share=0.3)),
    "carrabs": ("mstcc", partial(literature.conflict_tree, zhang=False, planted=True, share=0.04)),
    "cp1": ("qmstp", partial(literature.uniform, weight=10, pair=10)),
    "cp2": ("qmstp", partial(literature.uniform, weight=10, pair=100)),
    "cp3": ("qmstp", partial(literature.uniform, weight=100, pair=10)),
    "cp4": ("qmstp", partial(literature.uniform, weight=100, pair=100)),
    "op1": ("qmstp", partial(literature.uniform, weight=100, pair=20)),
    "op2": ("qmstp", literature.vertex_products),
    "op3": ("qmstp", literature.midpoint_distances),
    "adjacent": ("qmstp", partial(literature.uniform, weight=100, pair=20, adjacent=True)),
    "euclidean": ("dcmst", partial(literature.euclidean, hamiltonian=False)),
    "hamiltonian": ("dcmst", partial(literature.euclidean, hamiltonian=True)),
    "hubs": ("dcmst", partial(terrains.with_limits, shape=terrains.hubs)),
    "clusters": ("dcmst", partial(terrains.with_limits, shape=terrains.clusters)),
    "spread": ("dcmst", partial(terrains.with_limits, shape=terrains.spread)),
    "hubs-conflicts": ("mstcc", partial(terrains.with_conflicts, shape=terrains.hubs)),
    "clusters-conflicts": ("mstcc", partial(terrains.with_conflicts, shape=terrains.clusters)),
    "spread-conflicts": ("mstcc", partial(terrains.with_conflicts, shape=terrains.spread)),
    "hubs-quadratic": ("qmstp", partial(terrains.with_pair_costs, shape=terrains.hubs)),
    "clusters-quadratic": ("qmstp", partial(terrains.with_pair_costs, shape=terrains.clusters)),
    "spread-quadratic": ("qmstp", partial(terrains.with_pair_costs, shape=terrains.spread)),
    "limits": ("tree", partial(mixes.mix, limits=True)),
    "limits-conflicts": ("tree", partial(mixes.mix, limits=True, conflicts=True)),
    "limits-budget": ("tree", partial(mixes.mix, limits=True, budgets=1)),
    "two-budgets": ("tree", partial(mixes.mix, budgets=2)),
    "limits-conflicts-budget": ("tree", partial(mixes.mix, limits=True, conflicts=True, budgets=1)),
    "mixed": ("tree", partial(mixes.mix, limits=True, conflicts=True, budgets=2)),
}
_EDGES_PER_VERTEX = {"mstcc": 4, "tree": 5}


def generate(
    family: str,
    vertices: int,
    *,
    edges: int | None = None,
    density: float | None = None,
    conflicts: int | None = None,
    seed: int = 0,
) -> TreeProblem:
    """Make a random instance on a connected graph.

    Args:
        family: zhang1, zhang2 or carrabs (mstcc); cp1 to cp4, op1 to op3 or adjacent (qmstp);
            euclidean, hamiltonian, hubs, clusters or spread (dcmst). The last three also come
            with the ending -conflicts or -quadratic. Or limits, limits-conflicts,
            limits-budget, two-budgets, limits-conflicts-budget or mixed (tree).
        vertices: their number.
        edges, density: the number of edges, or their share of all pairs. With neither, an mstcc
            graph has four edges for each vertex, a tree's has five, and the others are complete.
        conflicts: the number of conflicting pairs, if the family has any.
        seed: the same arguments give the same instance.

    Returns:
        A problem of the family's kind.

    >>> lagjax.generate("carrabs", 10, edges=20, conflicts=15).conflicts.shape
    (15, 2)
    """
    if (family := str(family).lower()) not in _FAMILIES:
        raise InputError(f"unknown family {family!r}; choose from {', '.join(_FAMILIES)}")
    kind, finish = _FAMILIES[family]
    check_count("vertices", vertices, 2)
    check_count("seed", seed, 0)
    check_count("conflicts", conflicts, 0)
    if conflicts is not None and not (
        kind == "mstcc" or "conflicts" in family or family == "mixed"
    ):
        raise InputError(f"the {family} family has no conflicts")
    size = _edge_count(kind, vertices, edges, density)
    random = np.random.default_rng(seed)
    name = "-".join(map(str, [family, vertices, size, *[conflicts][: conflicts is not None], seed]))
    return finish(Draw(random, vertices, *connected_graph(random, vertices, size), conflicts, name))


def _edge_count(kind: str, vertices: int, edges: int | None, density: float | None) -> int:
    check_count("edges", edges)
    check_positive("density", density)
    pairs = count_pairs(vertices)
    if density is not None:
        if edges is not None or density > 1:
            raise InputError("give either a number of edges, or a density of at most 1")
        edges = max(int(density * pairs + 1e-9), vertices - 1)
    elif edges is None:
        edges = min(_EDGES_PER_VERTEX.get(kind, vertices) * vertices, pairs)
    if not vertices - 1 <= edges <= (most := min(pairs, MOST_PAIRS)):
        raise InputError(
            f"{vertices:,} vertices take {vertices - 1:,} to {most:,} edges, not {edges:,}"
        )
    if kind == "qmstp":
        check_matrix_size(edges)
    return edges
