"""Define `lagjax.generate`, and the table of its families."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree, SpanningTree, TreeProblem
from lagjax._problems.validation import check_matrix_size
from lagjax._util.errors import InputError, check_count, check_positive
from subproblems.host_trees import spanning_forest
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Matrix, PerEdge, Vector

# All families start from a random graph and random conflicts.

MOST_PAIRS = 50_000_000


@dataclass(frozen=True)
class Draw:
    """A draw is a connected random graph, with what is needed to finish an instance on it."""

    random: np.random.Generator
    num_vertices: int
    edges: np.ndarray
    planted: np.ndarray  # This marks the edges of one spanning tree.
    conflicts: int | None
    name: str

    def integers(self, low: int, high: int, rank: int = 1) -> np.ndarray:
        """Draw uniform costs for each edge or pair of edges, `high` included."""
        return self.random.integers(low, high + 1, (len(self.edges),) * rank)

    def lengths(self, points: Matrix) -> np.ndarray:
        """Return the straight length of each edge between these points."""
        return np.hypot(*(points[self.edges[:, 0]] - points[self.edges[:, 1]]).T)

    def build(
        self,
        kind: Callable[..., TreeProblem],
        weights: PerEdge,
        side: np.ndarray | int,
        first_label: int = 1,
    ) -> TreeProblem:
        """Build a problem of this kind on the drawn graph."""
        labels = range(first_label, first_label + self.num_vertices)
        return kind(self.edges, weights, side, vertices=labels, name=self.name)

    def conflicting_pairs(self, *, planted: bool, share: float) -> np.ndarray:
        """Draw pairs of edges.

        With `planted`, none is inside that tree, which so stays feasible.
        """
        size = len(self.edges)
        spared = np.flatnonzero(self.planted) if planted else np.empty(0, int)
        order = np.append(spared, np.setdiff1d(np.arange(size), spared))
        # In `order` the pairs inside the planted tree have the lowest ranks.
        first = count_pairs(len(spared))
        pairs = count_pairs(size)
        count = round(share * (pairs - first)) if self.conflicts is None else self.conflicts
        if count > min(pairs - first, MOST_PAIRS):
            raise InputError(
                f"at most {min(pairs - first, MOST_PAIRS):,} conflicts fit, not {count:,}"
            )
        ranks = first + self.random.choice(pairs - first, count, replace=False)
        return order[unrank(ranks)]


def connected_graph(
    random: np.random.Generator, vertices: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a spanning tree and other edges. Return all of them sorted, and the tree's mask."""
    order = random.permutation(vertices)
    later = np.arange(1, vertices)
    tree = pair_keys(order[np.column_stack([later, random.integers(later)])], vertices)
    pairs = count_pairs(vertices)
    ranks = np.arange(size) if size == pairs else random.choice(pairs, size, replace=False)
    others = pair_keys(unrank(ranks), vertices)
    keys = np.sort(np.append(tree, others[~np.isin(others, tree)][: size - len(tree)]))
    return np.column_stack(np.divmod(keys, vertices)), np.isin(keys, tree)


def count_pairs(size: int) -> int:
    return size * (size - 1) // 2


def unrank(ranks: Vector) -> np.ndarray:
    """Return the pairs at these places in the order 01, 02, 12, 03, …"""
    high = ((1 + np.sqrt(1 + 8.0 * ranks)) // 2).astype(np.int64)
    return np.column_stack([ranks - high * (high - 1) // 2, high])


def conflict_tree(draw: Draw, *, zhang: bool, planted: bool, share: float) -> TreeProblem:
    """Draw conflicts as Zhang, Kabadi and Punnen (2011) or Carrabs et al. (2021) do."""
    size = len(draw.edges)
    weights = draw.integers(0, max(size // 2 - 1, 1)) if zhang else draw.integers(10, 30)
    conflicts = draw.conflicting_pairs(planted=planted, share=share)
    return draw.build(ConflictTree, weights, conflicts, first_label=0)


def uniform(draw: Draw, *, weight: int, pair: int, adjacent: bool = False) -> TreeProblem:
    """Draw uniform costs, as Cordone and Passeri (2012) and Öncan and Punnen (2010) do."""
    weights = draw.integers(1, weight)
    upper = np.triu(draw.integers(1, pair, rank=2), 1)
    if adjacent:
        upper *= (draw.edges[:, None, :, None] == draw.edges[None, :, None, :]).any(axis=(2, 3))
    return draw.build(QuadraticTree, weights, upper + upper.T)


def vertex_products(draw: Draw) -> TreeProblem:
    """Draw Öncan and Punnen's VSYM, where a pair costs the product of its four ends' weights."""
    products = draw.random.integers(1, 11, draw.num_vertices)[draw.edges].prod(axis=1)
    pair_costs = np.outer(products, products)
    np.fill_diagonal(pair_costs, 0)
    return draw.build(QuadraticTree, draw.integers(1, 10_000), pair_costs)


def midpoint_distances(draw: Draw) -> TreeProblem:
    """Draw Öncan and Punnen's ESYM, with lengths and the distances between edges' midpoints."""
    points = draw.random.uniform(0, 100, (draw.num_vertices, 2))
    middles = points[draw.edges].mean(axis=1)
    distances = np.linalg.norm(middles[:, None] - middles, axis=2)
    return draw.build(QuadraticTree, np.rint(draw.lengths(points)), np.rint(distances))


def euclidean(draw: Draw, *, hamiltonian: bool) -> TreeProblem:
    """Draw rounded distances on a 640×480 grid, as Andrade, Lucena and Maculan (2006) do."""
    size = draw.num_vertices
    weights = np.rint(draw.lengths(draw.random.integers((640, 480), size=(size, 2))))
    limits = np.full(size, 2) if hamiltonian else draw.random.integers(2, 5, size)
    # A few vertices must be leaves: only as many as the others can make up for.
    limits[draw.random.permutation(np.flatnonzero(limits > 2))[: np.sum(limits > 2) // 20]] = 1
    return draw.build(DegreeTree, weights, limits)


Shape = Callable[[Draw], np.ndarray]

_CONFLICT_SHARE = 0.04
_DEGREE_LIMIT = 3


def hubs(draw: Draw) -> np.ndarray:
    """Draw weights as the product of the ends' sizes, so cheap edges meet in a few vertices."""
    return draw.random.integers(1, 100, draw.num_vertices)[draw.edges].prod(axis=1)


def clusters(draw: Draw) -> np.ndarray:
    """Draw distances between points in tight groups, so that no cheap edge joins two groups."""
    size = draw.num_vertices
    centres = draw.random.uniform(0, 10_000, (max(round(size**0.5 / 1.5), 2), 2))
    homes = draw.random.integers(len(centres), size=size)
    return np.rint(draw.lengths(centres[homes] + draw.random.normal(0, 30, (size, 2))))


def spread(draw: Draw) -> np.ndarray:
    """Draw log-normal weights, which spread over about ten orders of magnitude."""
    return np.ceil(10_000 * draw.random.lognormal(0, 4, len(draw.edges)))


def with_limits(draw: Draw, shape: Shape) -> TreeProblem:
    """Build an instance with degree limits, which the planted tree obeys."""
    planted = np.bincount(draw.edges[draw.planted].ravel())
    complete = len(draw.edges) == draw.num_vertices * (draw.num_vertices - 1) // 2
    limits = _DEGREE_LIMIT if complete else np.maximum(planted, _DEGREE_LIMIT)
    return draw.build(DegreeTree, shape(draw), limits)


def with_conflicts(draw: Draw, shape: Shape) -> TreeProblem:
    """Build an instance with random conflicts, which the planted tree avoids."""
    weights = shape(draw)
    conflicts = draw.conflicting_pairs(planted=True, share=_CONFLICT_SHARE)
    return draw.build(ConflictTree, weights, conflicts, first_label=0)


def with_pair_costs(draw: Draw, shape: Shape) -> TreeProblem:
    """Draw a cost for each pair, as a random part of the geometric mean of its weights."""
    weights = shape(draw)
    means = np.sqrt(np.outer(weights, weights))
    upper = np.triu(np.rint(means * draw.random.random(means.shape)), 1)
    return draw.build(QuadraticTree, weights, upper + upper.T)


_DEAREST = 1000
_CONFLICTS_PER_EDGE = 2


def mix(
    draw: Draw, *, limits: bool = False, conflicts: bool = False, budgets: int = 0
) -> TreeProblem:
    """Build a tree with any mix of limits, conflicts and budgets around a planted solution."""
    weights = draw.integers(1, _DEAREST)
    planted = np.bincount(draw.edges[draw.planted].ravel())
    ports = np.maximum(planted, draw.random.integers(2, 4, draw.num_vertices))
    pairs = count_pairs(len(weights)) - count_pairs(draw.num_vertices - 1)
    share = min(_CONFLICTS_PER_EDGE * len(weights) / max(pairs, 1), 0.2)
    return SpanningTree(
        draw.edges,
        weights,
        limits=ports if limits else None,
        conflicts=draw.conflicting_pairs(planted=True, share=share) if conflicts else None,
        budgets={name: _budget(draw, weights) for name in ("length", "delay")[:budgets]},
        vertices=range(1, draw.num_vertices + 1),
        name=draw.name,
    )


def _budget(draw: Draw, weights: PerEdge) -> tuple[PerEdge, float]:
    """Draw a budget, of which cheap edges tend to use more.

    The limit lies between what the planted tree and the cheapest tree use.
    """
    amounts = (_DEAREST - weights) // 20 + draw.integers(1, 50)
    planted = amounts[draw.planted].sum()
    cheapest = amounts[spanning_forest(draw.num_vertices, draw.edges, weights)].sum()
    return amounts, max(planted, (planted + cheapest) // 2)


# This table lists the families.

_FAMILIES: dict[str, tuple[str, Callable[[Draw], TreeProblem]]] = {
    "zhang1": ("mstcc", partial(conflict_tree, zhang=True, planted=False, share=0.02)),
    "zhang2": ("mstcc", partial(conflict_tree, zhang=True, planted=True, share=0.3)),
    "carrabs": ("mstcc", partial(conflict_tree, zhang=False, planted=True, share=0.04)),
    "cp1": ("qmstp", partial(uniform, weight=10, pair=10)),
    "cp2": ("qmstp", partial(uniform, weight=10, pair=100)),
    "cp3": ("qmstp", partial(uniform, weight=100, pair=10)),
    "cp4": ("qmstp", partial(uniform, weight=100, pair=100)),
    "op1": ("qmstp", partial(uniform, weight=100, pair=20)),
    "op2": ("qmstp", vertex_products),
    "op3": ("qmstp", midpoint_distances),
    "adjacent": ("qmstp", partial(uniform, weight=100, pair=20, adjacent=True)),
    "euclidean": ("dcmst", partial(euclidean, hamiltonian=False)),
    "hamiltonian": ("dcmst", partial(euclidean, hamiltonian=True)),
    "hubs": ("dcmst", partial(with_limits, shape=hubs)),
    "clusters": ("dcmst", partial(with_limits, shape=clusters)),
    "spread": ("dcmst", partial(with_limits, shape=spread)),
    "hubs-conflicts": ("mstcc", partial(with_conflicts, shape=hubs)),
    "clusters-conflicts": ("mstcc", partial(with_conflicts, shape=clusters)),
    "spread-conflicts": ("mstcc", partial(with_conflicts, shape=spread)),
    "hubs-quadratic": ("qmstp", partial(with_pair_costs, shape=hubs)),
    "clusters-quadratic": ("qmstp", partial(with_pair_costs, shape=clusters)),
    "spread-quadratic": ("qmstp", partial(with_pair_costs, shape=spread)),
    "limits": ("tree", partial(mix, limits=True)),
    "limits-conflicts": ("tree", partial(mix, limits=True, conflicts=True)),
    "limits-budget": ("tree", partial(mix, limits=True, budgets=1)),
    "two-budgets": ("tree", partial(mix, budgets=2)),
    "limits-conflicts-budget": ("tree", partial(mix, limits=True, conflicts=True, budgets=1)),
    "mixed": ("tree", partial(mix, limits=True, conflicts=True, budgets=2)),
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
    """Decide the number of edges from a count, a density or the default, and check it."""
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
