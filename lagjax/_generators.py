"""Seeded random instances of the families in the literature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lagjax._errors import InputError
from lagjax._options import check_count, check_positive
from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree, TreeProblem
from lagjax._problems.quadratic import check_matrix_size
from lagjax._problems.validation import pair_keys

_MOST_PAIRS = 50_000_000


@dataclass(frozen=True)
class _Draw:
    """A connected random graph, and what is needed to finish an instance on it."""

    random: np.random.Generator
    num_vertices: int
    edges: np.ndarray
    planted: np.ndarray  # a mask of the edges of one spanning tree
    conflicts: int | None
    name: str

    def integers(self, low: int, high: int, rank: int = 1) -> np.ndarray:
        """Uniform costs for each edge or pair of edges, `high` included."""
        return self.random.integers(low, high + 1, (len(self.edges),) * rank)

    def lengths(self, points: np.ndarray) -> np.ndarray:
        return np.hypot(*(points[self.edges[:, 0]] - points[self.edges[:, 1]]).T)

    def build(self, kind: Any, weights: np.ndarray, side: Any, first_label: int = 1) -> TreeProblem:
        labels = range(first_label, first_label + self.num_vertices)
        return kind(self.edges, weights, side, vertices=labels, name=self.name)


def _conflict_tree(draw: _Draw, *, zhang: bool, planted: bool, share: float) -> TreeProblem:
    """Zhang, Kabadi and Punnen (2011); Carrabs, Cerulli, Pentangelo and Raiconi (2021)."""
    size = len(draw.edges)
    weights = draw.integers(0, max(size // 2 - 1, 1)) if zhang else draw.integers(10, 30)
    spared = np.flatnonzero(draw.planted) if planted else np.empty(0, int)
    order = np.append(spared, np.setdiff1d(np.arange(size), spared))
    # In `order` the pairs inside the planted tree have the lowest ranks.
    first, pairs = _count_pairs(len(spared)), _count_pairs(size)
    count = round(share * (pairs - first)) if draw.conflicts is None else draw.conflicts
    if count > min(pairs - first, _MOST_PAIRS):
        raise InputError(
            f"at most {min(pairs - first, _MOST_PAIRS):,} conflicts fit, not {count:,}"
        )
    ranks = first + draw.random.choice(pairs - first, count, replace=False)
    return draw.build(ConflictTree, weights, order[_unrank(ranks)], first_label=0)


def _uniform(draw: _Draw, *, weight: int, pair: int, adjacent: bool = False) -> TreeProblem:
    """Cordone and Passeri (2012), and Öncan and Punnen (2010): symmetric uniform costs."""
    weights, upper = draw.integers(1, weight), np.triu(draw.integers(1, pair, rank=2), 1)
    if adjacent:
        upper *= (draw.edges[:, None, :, None] == draw.edges[None, :, None, :]).any(axis=(2, 3))
    return draw.build(QuadraticTree, weights, upper + upper.T)


def _vertex_products(draw: _Draw) -> TreeProblem:
    """Öncan and Punnen's VSYM: a pair costs the product of its four ends' weights."""
    products = draw.random.integers(1, 11, draw.num_vertices)[draw.edges].prod(axis=1)
    pair_costs = np.outer(products, products)
    np.fill_diagonal(pair_costs, 0)
    return draw.build(QuadraticTree, draw.integers(1, 10_000), pair_costs)


def _midpoint_distances(draw: _Draw) -> TreeProblem:
    """Öncan and Punnen's ESYM: lengths, and distances between the edges' midpoints."""
    points = draw.random.uniform(0, 100, (draw.num_vertices, 2))
    middles = points[draw.edges].mean(axis=1)
    distances = np.linalg.norm(middles[:, None] - middles, axis=2)
    return draw.build(QuadraticTree, np.rint(draw.lengths(points)), np.rint(distances))


def _euclidean(draw: _Draw, *, hamiltonian: bool) -> TreeProblem:
    """Andrade, Lucena and Maculan (2006): rounded distances on a 640×480 grid."""
    size = draw.num_vertices
    weights = np.rint(draw.lengths(draw.random.integers((640, 480), size=(size, 2))))
    limits = np.full(size, 2) if hamiltonian else draw.random.integers(2, 5, size)
    # A few vertices must be leaves: only as many as the others can make up for.
    limits[draw.random.permutation(np.flatnonzero(limits > 2))[: np.sum(limits > 2) // 20]] = 1
    return draw.build(DegreeTree, weights, limits)


_FAMILIES: dict[str, tuple[str, Callable[[_Draw], TreeProblem]]] = {
    "zhang1": ("mstcc", partial(_conflict_tree, zhang=True, planted=False, share=0.02)),
    "zhang2": ("mstcc", partial(_conflict_tree, zhang=True, planted=True, share=0.3)),
    "carrabs": ("mstcc", partial(_conflict_tree, zhang=False, planted=True, share=0.04)),
    "cp1": ("qmstp", partial(_uniform, weight=10, pair=10)),
    "cp2": ("qmstp", partial(_uniform, weight=10, pair=100)),
    "cp3": ("qmstp", partial(_uniform, weight=100, pair=10)),
    "cp4": ("qmstp", partial(_uniform, weight=100, pair=100)),
    "op1": ("qmstp", partial(_uniform, weight=100, pair=20)),
    "op2": ("qmstp", _vertex_products),
    "op3": ("qmstp", _midpoint_distances),
    "adjacent": ("qmstp", partial(_uniform, weight=100, pair=20, adjacent=True)),
    "euclidean": ("dcmst", partial(_euclidean, hamiltonian=False)),
    "hamiltonian": ("dcmst", partial(_euclidean, hamiltonian=True)),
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
    euclidean or hamiltonian (dcmst). Give the number of `edges` or a `density` up to 1. With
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
    return finish(
        _Draw(random, vertices, *_connected_graph(random, vertices, size), conflicts, name)
    )


def _edge_count(kind: str, vertices: int, edges: int | None, density: float | None) -> int:
    check_count("edges", edges)
    check_positive("density", density)
    pairs = _count_pairs(vertices)
    if density is not None:
        if edges is not None or density > 1:
            raise InputError("give either a number of edges, or a density of at most 1")
        edges = max(int(density * pairs + 1e-9), vertices - 1)
    elif edges is None:
        edges = min(4 * vertices, pairs) if kind == "mstcc" else pairs
    if not vertices - 1 <= edges <= (most := min(pairs, _MOST_PAIRS)):
        raise InputError(
            f"{vertices:,} vertices take {vertices - 1:,} to {most:,} edges, not {edges:,}"
        )
    if kind == "qmstp":
        check_matrix_size(edges)
    return edges


def _connected_graph(
    random: np.random.Generator, vertices: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """A random spanning tree and random other edges, sorted, with the tree's mask."""
    order, later = random.permutation(vertices), np.arange(1, vertices)
    tree = pair_keys(order[np.column_stack([later, random.integers(later)])], vertices)
    pairs = _count_pairs(vertices)
    ranks = np.arange(size) if size == pairs else random.choice(pairs, size, replace=False)
    others = pair_keys(_unrank(ranks), vertices)
    keys = np.sort(np.append(tree, others[~np.isin(others, tree)][: size - len(tree)]))
    return np.column_stack(np.divmod(keys, vertices)), np.isin(keys, tree)


def _count_pairs(size: int) -> int:
    return size * (size - 1) // 2


def _unrank(ranks: np.ndarray) -> np.ndarray:
    """The pairs at these places in 01, 02, 12, 03, …"""
    high = ((1 + np.sqrt(1 + 8.0 * ranks)) // 2).astype(np.int64)
    return np.column_stack([ranks - high * (high - 1) // 2, high])
