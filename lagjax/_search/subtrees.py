"""What a Dask worker does for a search: it explores some nodes for a short while."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.transcript import Transcript
from lagjax._runtime.devices import blas_threads, machine
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.expansion import Means
from lagjax._search.frontier import Frontier, Node, Plan
from lagjax._search.state import Search
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices


@dataclass(frozen=True)
class Commission:
    """What all the subtrees of one search share. A worker knows it again by its key."""

    key: str
    problem: Problem = field(compare=False)
    plan: Plan = field(compare=False)
    wanted: int
    gap: float
    offset: float
    records: bool
    device: str | None
    memory: float | None  # megabytes


class Explored(NamedTuple):
    nodes: list[Node]  # that are left open
    ranked: list[Indices]
    steps: bytes
    bounded: int  # how many nodes


@dataclass(frozen=True)
class Subtree:
    nodes: list[Node]
    ranked: list[Indices]  # the best solutions so far
    seconds: float  # after which it starts no more nodes
    time_limit: float
    most_nodes: int
    done: int  # nodes, in the whole search

    def explore(self, commission: Commission) -> Explored:
        """On one core: Dask runs one of these in each of a worker's threads."""
        means = _means(commission)
        search = Search(
            problem=commission.problem,
            transcript=Transcript() if commission.records else None,
            iterations=self.done,
            budget=Budget(self.time_limit, self.done + self.most_nodes),
            machine=machine(commission.device, 1, commission.memory),
            random=np.random.default_rng(0),
            wanted=commission.wanted,
            gap=commission.gap,
            offset=commission.offset,
            shift=self.seconds,
        )
        for solution in self.ranked:
            search.offer_solution(solution)
        frontier = Frontier(commission.plan, self.nodes)
        with blas_threads(1):
            BranchAndBound(search, frontier, means).run()
        steps = b"".join(search.transcript.chunks()) if search.transcript else b""
        return Explored(frontier.nodes(), list(search.ranked), steps, search.iterations - self.done)


@lru_cache(maxsize=4)
def _means(commission: Commission) -> Means:
    return Means.of(commission.problem, commission.plan)
