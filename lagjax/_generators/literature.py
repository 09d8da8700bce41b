"""The families of the papers, each from its description."""

import numpy as np

from lagjax._generators.random_graphs import Draw
from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree, TreeProblem


def conflict_tree(draw: Draw, *, zhang: bool, planted: bool, share: float) -> TreeProblem:
    """Zhang, Kabadi and Punnen (2011); Carrabs, Cerulli, Pentangelo and Raiconi (2021)."""
    size = len(draw.edges)
    weights = draw.integers(0, max(size // 2 - 1, 1)) if zhang else draw.integers(10, 30)
    conflicts = draw.conflicting_pairs(planted=planted, share=share)
    return draw.build(ConflictTree, weights, conflicts, first_label=0)


def uniform(draw: Draw, *, weight: int, pair: int, adjacent: bool = False) -> TreeProblem:
    """Cordone and Passeri (2012), and Öncan and Punnen (2010): symmetric uniform costs."""
    weights = draw.integers(1, weight)
    upper = np.triu(draw.integers(1, pair, rank=2), 1)
    if adjacent:
        upper *= (draw.edges[:, None, :, None] == draw.edges[None, :, None, :]).any(axis=(2, 3))
    return draw.build(QuadraticTree, weights, upper + upper.T)


def vertex_products(draw: Draw) -> TreeProblem:
    """Öncan and Punnen's VSYM: a pair costs the product of its four ends' weights."""
    products = draw.random.integers(1, 11, draw.num_vertices)[draw.edges].prod(axis=1)
    pair_costs = np.outer(products, products)
    np.fill_diagonal(pair_costs, 0)
    return draw.build(QuadraticTree, draw.integers(1, 10_000), pair_costs)


def midpoint_distances(draw: Draw) -> TreeProblem:
    """Öncan and Punnen's ESYM: lengths, and distances between the edges' midpoints."""
    points = draw.random.uniform(0, 100, (draw.num_vertices, 2))
    middles = points[draw.edges].mean(axis=1)
    distances = np.linalg.norm(middles[:, None] - middles, axis=2)
    return draw.build(QuadraticTree, np.rint(draw.lengths(points)), np.rint(distances))


def euclidean(draw: Draw, *, hamiltonian: bool) -> TreeProblem:
    """Andrade, Lucena and Maculan (2006): rounded distances on a 640×480 grid."""
    size = draw.num_vertices
    weights = np.rint(draw.lengths(draw.random.integers((640, 480), size=(size, 2))))
    limits = np.full(size, 2) if hamiltonian else draw.random.integers(2, 5, size)
    # A few vertices must be leaves: only as many as the others can make up for.
    limits[draw.random.permutation(np.flatnonzero(limits > 2))[: np.sum(limits > 2) // 20]] = 1
    return draw.build(DegreeTree, weights, limits)
