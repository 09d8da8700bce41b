"""`lagjax.generate`, and the table of its families."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lagjax._errors import InputError
from lagjax._generators import literature, shapes
from lagjax._generators.drawing import MOST_PAIRS, Draw, connected_graph, count_pairs
from lagjax._options import check_count, check_positive
from lagjax._problems import TreeProblem
from lagjax._problems.quadratic import check_matrix_size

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
    "hubs": ("dcmst", partial(shapes.with_limits, shape=shapes.hubs)),
    "clusters": ("dcmst", partial(shapes.with_limits, shape=shapes.clusters)),
    "spread": ("dcmst", partial(shapes.with_limits, shape=shapes.spread)),
    "hubs-conflicts": ("mstcc", partial(shapes.with_conflicts, shape=shapes.hubs)),
    "clusters-conflicts": ("mstcc", partial(shapes.with_conflicts, shape=shapes.clusters)),
    "spread-conflicts": ("mstcc", partial(shapes.with_conflicts, shape=shapes.spread)),
    "hubs-quadratic": ("qmstp", partial(shapes.with_pair_costs, shape=shapes.hubs)),
    "clusters-quadratic": ("qmstp", partial(shapes.with_pair_costs, shape=shapes.clusters)),
    "spread-quadratic": ("qmstp", partial(shapes.with_pair_costs, shape=shapes.spread)),
}


def generate(
    family: str,
    vertices: int,
    *,
    edges: int | None = None,
    density: float | None = None,
    conflicts: int | None = None,
    seed: int = 0,
) -> Any:
    """A random instance on a connected graph. The same arguments give the same instance.

    `family` is zhang1, zhang2 or carrabs (mstcc); cp1 to cp4, op1 to op3 or adjacent (qmstp);
    euclidean, hamiltonian, hubs, clusters or spread (dcmst). The last three also come with the
    ending -conflicts or -quadratic. Give the number of `edges` or a `density` up to 1. With
    neither, an mstcc graph has four edges for each vertex and the others are complete.
    """
    if (family := str(family).lower()) not in _FAMILIES:
        raise InputError(f"unknown family {family!r}; choose from {', '.join(_FAMILIES)}")
    kind, finish = _FAMILIES[family]
    check_count("vertices", vertices, 2)
    check_count("seed", seed, 0)
    check_count("conflicts", conflicts, 0)
    if conflicts is not None and kind != "mstcc":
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
        edges = min(4 * vertices, pairs) if kind == "mstcc" else pairs
    if not vertices - 1 <= edges <= (most := min(pairs, MOST_PAIRS)):
        raise InputError(
            f"{vertices:,} vertices take {vertices - 1:,} to {most:,} edges, not {edges:,}"
        )
    if kind == "qmstp":
        check_matrix_size(edges)
    return edges
