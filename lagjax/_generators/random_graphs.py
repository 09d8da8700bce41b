"""The random graph and the random conflicts that all families start from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagjax._problems import TreeProblem
from lagjax._problems.validation import pair_keys
from lagjax._util.errors import InputError
from subproblems.support.shapes import Matrix, PerEdge, Vector

MOST_PAIRS = 50_000_000


@dataclass(frozen=True)
class Draw:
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

    def lengths(self, points: Matrix) -> np.ndarray:
        return np.hypot(*(points[self.edges[:, 0]] - points[self.edges[:, 1]]).T)

    def build(
        self,
        kind: Callable[..., TreeProblem],
        weights: PerEdge,
        side: np.ndarray | int,
        first_label: int = 1,
    ) -> TreeProblem:
        labels = range(first_label, first_label + self.num_vertices)
        return kind(self.edges, weights, side, vertices=labels, name=self.name)

    def conflicting_pairs(self, *, planted: bool, share: float) -> np.ndarray:
        """Random pairs of edges; with `planted`, none inside that tree, which stays feasible."""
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
    """A random spanning tree and random other edges, sorted, with the tree's mask."""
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
    """The pairs at these places in 01, 02, 12, 03, …"""
    high = ((1 + np.sqrt(1 + 8.0 * ranks)) // 2).astype(np.int64)
    return np.column_stack([ranks - high * (high - 1) // 2, high])
