"""Run one search on a Dask cluster. The open nodes, solutions and proof stay with the client.

A worker gets some nodes for a few seconds, and returns its steps and the nodes that it left open.
Until then the nodes count as open, so a lost worker costs only that work.
"""

import math
import threading
import time
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lagjax._model import StandardModel
from lagjax._proofs.proof_log import ProofLog
from lagjax._runtime.devices import blas_threads, machine
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.compiled.engine import host_goals
from lagjax._search.compiled.walker import Walker
from lagjax._search.nodes import Bounder
from lagjax._search.state import Frontier, Node, Plan, Search
from lagjax._util.dask_client import Cluster, Remote, Roll
from lagjax._util.errors import InputError, describe
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices


@dataclass(frozen=True)
class SearchClusterSettings:
    """Hold the tuned numbers that deal subtrees out to workers."""

    # A worker searches a subtree for this long.
    subtree_seconds: float = 2.0
    # It gets only this long while there are too few nodes to go round.
    hungry_seconds: float = 0.1
    # It takes at most this many nodes at once.
    most_taken: int = 32
    # The compiled search takes more, since most of its open nodes are soon closed.
    most_taken_compiled: int = 512
    # It bounds at most this many nodes before it reports.
    most_nodes: int = 1_000_000
    # Each thread has this many subtrees, so that none waits for its next.
    queued_subtrees: int = 2
    # The search looks for finished subtrees this often.
    poll_seconds: float = 0.02
    # It waits this long past the time limit for the last of them.
    grace_seconds: float = 1.0


_SETTINGS = SearchClusterSettings()

# The first part runs on a worker, which explores some nodes for a short while.


@dataclass(frozen=True)
class Shared:
    """The subtrees of one search share this data. A worker knows it again by its key."""

    key: str
    model: StandardModel = field(compare=False)
    plan: Plan = field(compare=False)
    wanted: int
    gap: float
    offset: float
    records: bool
    device: str | None
    memory: float | None  # It is in megabytes.


class Explored(NamedTuple):
    """A worker returns this after exploring a subtree."""

    nodes: list[Node]  # These nodes are left open.
    ranked: list[Indices]
    steps: bytes
    bounded: int  # This many nodes were bounded.
    leaves: float  # This is the least bound of a leaf, as in a `Frontier`.


@dataclass(frozen=True)
class Subtree:
    """A subtree is one piece of work for a worker: some open nodes, and its limits."""

    nodes: list[Node]
    ranked: list[Indices]  # These are the best solutions so far.
    seconds: float  # After this long, it starts no more nodes.
    time_limit: float
    most_nodes: int
    done: int  # The whole search has bounded this many nodes.

    def explore(self, shared: Shared) -> Explored:
        """Search below the nodes on one core, since Dask runs a subtree in each of its threads."""
        search = Search(
            model=shared.model,
            proof_log=ProofLog() if shared.records else None,
            iterations=self.done,
            deadline=Deadline(self.time_limit, self.done + self.most_nodes),
            machine=machine(shared.device, 1, shared.memory),
            random=np.random.default_rng(0),
            wanted=shared.wanted,
            gap=shared.gap,
            offset=shared.offset,
            hand_back=self.seconds,
        )
        for solution in self.ranked:
            search.offer_solution(solution)
        frontier = Frontier(shared.plan, self.nodes)
        with blas_threads(1):
            if shared.plan.target is None:
                BranchAndBound(search, frontier, _bounder(shared)).run()
            else:
                frontier = _walked(search, frontier, shared)
        steps = b"".join(search.proof_log.chunks()) if search.proof_log else b""
        bounded = search.iterations - self.done
        return Explored(frontier.nodes(), list(search.ranked), steps, bounded, frontier.leaves)


@lru_cache(maxsize=4)
def _bounder(shared: Shared) -> Bounder:
    return Bounder.of(shared.model, shared.plan)


def _walked(search: Search, frontier: Frontier, shared: Shared) -> Frontier:
    """Return what is left of the frontier after the compiled search has had its time."""
    walker = _walker(shared, threading.get_ident())
    if not walker:
        goals = host_goals(shared.model, shared.model.weights[None], shared.gap, shared.offset)
        walker.append(Walker(search, shared.plan, goals))
    (kept_walker,) = walker
    kept_walker.search = search
    kept_walker.rounds_cutoff = False
    kept_walker.resume(frontier)
    while search.goes_on(kept_walker, -math.inf):
        kept_walker.advance()
    return kept_walker


@lru_cache(maxsize=64)
def _walker(shared: Shared, thread: int) -> list[Walker]:
    """Return the place in which one thread keeps its arrays and its pseudo-costs."""
    return []


# The second part runs on the client.


def run_on_workers(search: Search, frontier: Frontier, until: float) -> None:
    """Search on the cluster to the end, or until a solution is cheaper than `until`."""
    assert search.cluster
    dispatch = _Dispatch(search, search.cluster, frontier)
    try:
        while search.goes_on(frontier, until):
            dispatch.submit()
            dispatch.collect()
        if not search.deadline.stop.is_set():
            dispatch.drain()
            search.prove(frontier.bound)
    except OSError as error:
        raise InputError(f"the Dask scheduler was lost ({describe(error)})") from None
    finally:
        dispatch.recall()


class _Dispatch:
    """The dispatch deals subtrees out to the workers, and takes in what they return."""

    def __init__(self, search: Search, cluster: Cluster, frontier: Frontier) -> None:
        self.search = search
        self.client = cluster.client
        self.roll = Roll(cluster.client)
        self.frontier = frontier
        self.flying: dict[Remote[Explored], tuple[Subtree, str]] = {}
        shared = Shared(
            uuid.uuid4().hex,
            search.model,
            frontier.plan,
            search.wanted,
            search.gap,
            search.offset,
            search.proof_log is not None,
            cluster.device,
            cluster.memory,
        )
        self.shared = Remote(self.roll, lambda: shared)

    def submit(self) -> None:
        """Send subtrees to the least busy workers, until each thread has its queue full."""
        search = self.search
        threads = self.roll.threads()
        places = _SETTINGS.queued_subtrees * sum(threads.values())
        while len(self.flying) < places and self.frontier.waiting:
            unclaimed = search.nodes_left - sum(each.most_nodes for each, _ in self.flying.values())
            if unclaimed < 1:
                return
            is_compiled = self.frontier.plan.target is not None
            most = _SETTINGS.most_taken_compiled if is_compiled else _SETTINGS.most_taken
            share = min(max(self.frontier.waiting // places, 1), most)
            subtree = Subtree(
                self.frontier.take(share, search.machine.memory),
                list(search.ranked),
                _SETTINGS.subtree_seconds
                if self.frontier.waiting >= places
                else _SETTINGS.hungry_seconds,
                search.deadline.left,
                int(max(min(unclaimed / places, _SETTINGS.most_nodes), 1)),
                search.iterations,
            )
            loads = Counter(worker for _, worker in self.flying.values())
            # Left to itself, Dask would keep short tasks with the worker that has the problem.
            worker = min(threads, key=lambda each: loads[each] / threads[each])
            remote = Remote(self.roll, subtree.explore, self.shared, worker=worker)
            self.flying[remote] = subtree, worker

    def collect(self) -> None:
        """Wait a moment, and take in the subtrees that have come back."""
        time.sleep(_SETTINGS.poll_seconds)
        for remote, (subtree, _) in list(self.flying.items()):
            if (explored := remote.poll()) is not None:
                self._absorb(subtree.nodes, explored)
                del self.flying[remote]

    def drain(self) -> None:
        """Wait a little longer for the subtrees that are still out."""
        deadline = time.monotonic() + _SETTINGS.grace_seconds
        while self.flying and time.monotonic() < deadline and not self.search.closed:
            self.collect()

    def recall(self) -> None:
        """Put the nodes that are still out back in the frontier, and cancel their work."""
        for subtree, _ in self.flying.values():
            self.frontier.replace(subtree.nodes, subtree.nodes)
        with suppress(Exception):
            self.client.cancel([self.shared.future, *(each.future for each in self.flying)])

    def _absorb(self, taken: list[Node], explored: Explored) -> None:
        """Merge a worker's solutions, proof steps and new nodes into the search."""
        search = self.search
        for solution in explored.ranked:
            search.offer_solution(solution)
        if search.proof_log:
            search.proof_log.append(explored.steps)
        self.frontier.replace(taken, explored.nodes)
        self.frontier.leaves = min(self.frontier.leaves, explored.leaves)
        search.iterations += explored.bounded
