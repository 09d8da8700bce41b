"""Find what follows from putting edges in a conflict-free tree (Samer and Urrutia, 2015, §2).

A chosen edge excludes its conflicts. The last edge left in a cut must be chosen. A probe fails
when a cut runs empty, or a chosen edge is excluded.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import rustworkx

from lagjax._model import Conflicts, SpanningTrees, StandardModel
from lagjax._presolve.presolved import Presolved
from lagjax._util.needs import Needs
from subproblems.support.bitsets import adjacency_matrix, from_lines, to_lines
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs, PerPair


@dataclass(frozen=True)
class ProbingSettings:
    """Hold the tuned numbers that limit probing."""

    # A cut of more edges around several vertices hardly ever runs empty.
    small_cut: int = 10
    # With this many cuts, no deeper ones are sought.
    enough_cuts: int = 300
    # This many pairs are probed at once.
    block_pairs: int = 2**15
    # If at most this many pairs are left, each is probed exactly.
    most_exact_pairs: int = 2000
    # This limit on the blocks bounds the work in a way that no machine changes.
    most_blocks: int = 40


_SETTINGS = ProbingSettings()
Cut = tuple[int, ...]


class Prober:
    """A prober tries choices of edges on the `alive` edges of one graph, under fixed conflicts."""

    def __init__(self, num_vertices: int, edges: Edges, alive: Mask, adjacency: PerPair) -> None:
        self.edges = edges
        self.alive = alive
        self.adjacency = adjacency
        self.graph: rustworkx.PyGraph[int, int] = rustworkx.PyGraph()
        self.graph.add_nodes_from(range(num_vertices))
        self.graph.add_edges_from([(u, v, at) for at, (u, v) in enumerate(edges.tolist())])
        for edge in np.flatnonzero(~alive).tolist():
            self.graph.remove_edge_from_index(edge)

    def closure(self, chosen: Sequence[int]) -> np.ndarray | None:
        """Mark the edges that must join `chosen`, as bridges, or return None if the probe fails."""
        graph = self.graph.copy()
        forced = np.zeros(len(self.alive), bool)
        left = self.alive.copy()
        fresh = list(chosen)
        while True:
            forced[fresh] = True
            excluded = self.adjacency[fresh].any(axis=0) & left
            if (excluded & forced).any():
                return None
            if forced.sum() > len(chosen) and not excluded.any():
                return forced
            left &= ~excluded
            for edge in np.flatnonzero(excluded).tolist():
                graph.remove_edge_from_index(edge)
            if rustworkx.number_connected_components(graph) > 1:
                return None
            ends = cast(set[tuple[int, int]], rustworkx.bridges(graph))
            bridges = (graph.get_edge_data(tail, head) for tail, head in ends)
            if not (fresh := sorted(edge for edge in bridges if not forced[edge])):
                return forced

    def small_cuts(self, forced: Mask) -> list[Cut]:
        """List the cuts around each vertex, and small ones around a few, without forced edges."""
        stars = [frozenset(self.graph.incident_edges(v)) for v in self.graph.node_indices()]
        stars = [frozenset(edge for edge in star if not forced[edge]) for star in stars]
        cuts = set(stars)
        layer = set(stars)
        for depth in range(8):
            if depth >= 2 and len(cuts) > _SETTINGS.enough_cuts:
                break
            small = [cut for cut in layer if len(cut) <= _SETTINGS.small_cut]
            grown = (cut ^ stars[v] for cut in small for v in self.edges[list(cut)].ravel())
            layer = {cut for cut in grown if len(cut) <= _SETTINGS.small_cut} - cuts
            cuts |= layer
        return sorted(tuple(sorted(cut)) for cut in cuts if cut)

    def propagate(self, cuts: Sequence[Cut], probes: Matrix) -> tuple[np.ndarray, list[int]]:
        """Run all probes (rows of edges) at once, one in each bit, on these cuts.

        Return which probes fail, and for each edge the probes that leave it available.
        """
        size = len(self.alive)
        everyone = (1 << len(probes)) - 1
        marks = np.zeros((size, len(probes)), bool)
        marks[probes, np.arange(len(probes))[:, None]] = True
        forced = from_lines(marks)
        left = [everyone] * size
        failed = 0
        fresh = {edge: bits for edge, bits in enumerate(forced) if bits}
        conflicts = [row.nonzero()[0].tolist() for row in self.adjacency & self.alive]
        while fresh:
            touched = set()
            for edge, bits in fresh.items():
                spared = everyone ^ bits
                touched.update(conflicts[edge])
                for other in conflicts[edge]:
                    left[other] &= spared
            fresh = {}
            for cut in (cut for cut in cuts if not touched.isdisjoint(cut)):
                some, several = _tally(left[edge] for edge in cut)
                if several == everyone:
                    continue
                failed |= everyone ^ some
                lone = (some ^ several) & (everyone ^ failed)
                for edge in cut:
                    if bits := (lone & left[edge] | forced[edge]) ^ forced[edge]:
                        forced[edge] |= bits
                        fresh[edge] = fresh.get(edge, 0) | bits
        for chosen, available in zip(forced, left, strict=True):
            failed |= chosen ^ (chosen & available)
        return to_lines([failed], len(probes))[0], left

    def doubtful(self, left: Sequence[int], count: int) -> np.ndarray:
        """Mark the probes that may have left a bridge.

        None did if two disjoint edge sets both span.
        """
        safe = (1 << count) - 1
        usable = np.random.default_rng(0).permutation(np.flatnonzero(self.alive))
        for half in (usable[::2], usable[1::2]):
            arcs = [(*self.edges[edge].tolist(), left[edge]) for edge in half]
            reached = [safe] + [0] * (self.graph.num_nodes() - 1)
            before = None
            while reached != before:
                before = list(reached)
                for tail, head, available in arcs:
                    both = (reached[tail] | reached[head]) & available
                    reached[tail] |= both
                    reached[head] |= both
            for bits in reached:
                safe &= bits
        return ~to_lines([safe], count)[0]


def telling_pairs(cuts: Sequence[Cut], left: Matrix) -> np.ndarray:
    """Mark the pairs of probes that leave some cut at most one edge, and fewer than either alone.

    `left` has a row for each edge and a column for each probe.
    """
    telling = np.zeros((left.shape[1],) * 2, bool)
    for cut in cuts:
        rows = left[list(cut)]
        counts = rows.sum(axis=0)
        near = np.flatnonzero((counts < len(cut)) & (counts + counts.min() <= len(cut) + 1))
        if len(near) > 1:
            rows = rows[:, near].astype(np.float32)
            fewest = np.minimum(np.minimum.outer(counts[near], counts[near]), 2)
            one, other = np.nonzero(rows.T @ rows < fewest)
            telling[near[one], near[other]] = True
    return telling


def _tally(sets: Iterable[int]) -> tuple[int, int]:
    """Return the bits that are in at least one of the sets, and in at least two."""
    some = several = 0
    for bits in sets:
        several |= some & bits
        some |= bits
    return some, several


# The rest runs the paper's three phases: bridges, single probing and pair probing.

MOST_EDGES = 6000  # Probing holds matrices over all pairs of edges.


def probed(model: StandardModel, deadline: Deadline, overtime: float = 0) -> Presolved:
    """Shrink a model by probing, and keep whatever has been proved by the deadline.

    Once it has doubled the conflicts, it gets so many seconds of `overtime`: such a graph mostly
    collapses soon after.
    """
    if model.num_variables > MOST_EDGES or not len(model.conflicts.pairs):
        return Presolved.unchanged(model)
    state = _ProbingState(model, deadline, overtime)
    state.run()
    return after_probes(model, np.array(state.steps, int).reshape(-1, 2))


def after_probes(model: StandardModel, steps: Pairs) -> Presolved:
    """Apply failed probes, then contract the bridges.

    A bridge lies on no cycle, so contracting it makes no loop and no parallel edges.
    """
    single = steps[:, 0] == steps[:, 1]
    adjacency = adjacency_matrix(
        model.num_variables, np.vstack([model.conflicts.pairs, steps[~single]])
    )
    alive = np.ones(model.num_variables, bool)
    alive[steps[single, 0]] = False
    forced = Prober(model.num_vertices, model.edges, alive, adjacency).closure([])
    if forced is None:
        return Presolved(model, None, steps=steps, cause=_cause(model))
    kept = alive & ~forced & ~adjacency[forced].any(axis=0)
    if kept.all() and not len(steps):
        return Presolved.unchanged(model)
    merged = model.trees.components(forced)
    labels = [model.labels[first] for first in np.unique(merged, return_index=True)[1].tolist()]
    smaller = replace(
        model,
        weights=model.weights[kept],
        oracle=SpanningTrees(len(labels), merged[model.edges[kept]]),
        sides=(Conflicts(int(kept.sum()), np.argwhere(np.triu(adjacency[np.ix_(kept, kept)]))),),
        labels=labels,
    )
    return Presolved(
        model, smaller, np.flatnonzero(kept), np.flatnonzero(forced), steps
    ).with_repair()


def _cause(model: StandardModel) -> str:
    """Say, as simply as possible, why there is no feasible tree."""
    bridges = model.oracle.needed(np.ones(model.num_variables, bool))
    if len(both := model.conflicts.violated(np.flatnonzero(bridges))):
        return f"the edges {model.edge_names(both[0])} are bridges, and in conflict"
    return "probing shows that every spanning tree holds a conflict"


def probing_needs(model: StandardModel) -> Needs:
    """Estimate the time and the memory that probing takes on this model."""
    size = model.num_variables
    probes = min(size**2 / 2, _SETTINGS.block_pairs)
    memory = 20 * size**2 + 2 * probes * size + 200 * len(model.conflicts.pairs)
    return Needs.measured(2e-8 * size**2, 0, memory)


class _ProbingState:
    """The state lists the failed probes in `steps`: (e, f) for a pair, and (e, e) for an edge."""

    def __init__(self, model: StandardModel, deadline: Deadline, overtime: float) -> None:
        self.model = model
        self._usual = deadline
        self._longer = replace(deadline, seconds=deadline.seconds + overtime)
        self.adjacency = model.conflicts.matrix()
        self.alive = np.ones(model.num_variables, bool)
        self.steps: list[list[int]] = []
        self.blocks = 0

    @property
    def deadline(self) -> Deadline:
        """Allow the longer time once probing has made more steps than there were conflicts."""
        return self._longer if len(self.steps) > len(self.model.conflicts.pairs) else self._usual

    def run(self) -> None:
        """Repeat the three phases, the cheapest first, until none finds anything."""
        while self.deadline.left:
            model = self.model
            prober = Prober(model.num_vertices, model.edges, self.alive, self.adjacency)
            if (forced := prober.closure([])) is None:
                return
            if (excluded := self.adjacency[forced].any(axis=0) & self.alive).any():
                self.alive = self.alive & ~excluded
                continue
            free = np.flatnonzero(self.alive & ~forced)
            if not self.adjacency[free][:, free].any():
                return
            cuts = prober.small_cuts(forced)
            failed, left = prober.propagate(cuts, free[:, None])
            if not (
                self._remove(free[failed])
                or self._probe_exactly(prober, free[prober.doubtful(left, len(free))])
                or self._probe_pairs(prober, cuts, free, to_lines(left, len(free)))
            ):
                return

    def _remove(self, edges: Indices) -> bool:
        """Remove these edges, record that for the proof, and tell whether there were any."""
        self.steps += [[edge, edge] for edge in edges.tolist()]
        self.alive = self.alive.copy()
        self.alive[edges] = False
        return len(edges) > 0

    def _probe_exactly(self, prober: Prober, edges: Indices) -> bool:
        """Remove each edge whose forcing leads to a contradiction, and tell whether any did."""
        failed = [e for e in edges.tolist() if self.deadline.left and prober.closure([e]) is None]
        return self._remove(np.array(failed, int))

    def _probe_pairs(self, prober: Prober, cuts: list[Cut], free: Indices, left: Matrix) -> bool:
        """Probe pairs against the small cuts, or exactly if they are few.

        Tell whether any failed.
        """
        open_pairs = np.triu(~self.adjacency[free][:, free], 1)
        # One edge may exclude the other through a bridge that it forces.
        telling = telling_pairs(cuts, left) | ~left[free] | ~left[free].T
        pairs = free[np.argwhere(open_pairs & telling)]
        before = len(self.steps)
        for start in range(0, len(pairs), _SETTINGS.block_pairs):
            if self.blocks >= _SETTINGS.most_blocks or not self.deadline.left:
                break
            block = pairs[start : start + _SETTINGS.block_pairs]
            self.blocks = self.blocks + 1
            self._add_conflicts(block[prober.propagate(cuts, block)[0]])
        if len(self.steps) == before and open_pairs.sum() <= _SETTINGS.most_exact_pairs:
            pairs = free[np.argwhere(open_pairs)]
            self._add_conflicts(pairs[[prober.closure(pair) is None for pair in pairs.tolist()]])
        return len(self.steps) > before

    def _add_conflicts(self, pairs: Pairs) -> None:
        self.steps += pairs.tolist()
        self.adjacency[pairs[:, 0], pairs[:, 1]] = self.adjacency[pairs[:, 1], pairs[:, 0]] = True
