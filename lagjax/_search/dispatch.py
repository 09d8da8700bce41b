"""One search on a Dask cluster. The open nodes, the best trees and the proof all stay here.

A worker gets some nodes for a few seconds, and returns its steps and the nodes that it left open.
Until then the nodes count as open, so a lost worker costs only that work.
"""

import time
import uuid
from collections import Counter
from contextlib import suppress

from lagjax._search.frontier import Frontier, Node
from lagjax._search.state import Search
from lagjax._search.subtrees import Commission, Explored, Subtree
from lagjax._util.dask_client import Cluster, Remote, Roll
from lagjax._util.errors import InputError, describe

_SECONDS = 2.0  # for a subtree
_HUNGRY_SECONDS = 0.1  # while there are too few nodes to go round
_MOST_TAKEN = 32  # nodes at once
_MOST_NODES = 10_000
_QUEUED = 2  # subtrees for each thread, so that none waits for its next
_POLL_SECONDS = 0.02
_GRACE = 1.0  # seconds past the time limit, for the last subtrees to come back


def run_on_workers(search: Search, frontier: Frontier, until: float) -> None:
    assert search.cluster
    dispatch = _Dispatch(search, search.cluster, frontier)
    try:
        while search.goes_on(frontier, until):
            dispatch.submit()
            dispatch.collect()
        if not search.budget.stop.is_set():
            dispatch.drain()
            search.prove(frontier.bound)
    except OSError as error:
        raise InputError(f"the Dask scheduler was lost ({describe(error)})") from None
    finally:
        dispatch.recall()


class _Dispatch:
    def __init__(self, search: Search, cluster: Cluster, frontier: Frontier) -> None:
        self.search = search
        self.client = cluster.client
        self.roll = Roll(cluster.client)
        self.frontier = frontier
        self.flying: dict[Remote[Explored], tuple[Subtree, str]] = {}
        commission = Commission(
            uuid.uuid4().hex,
            search.problem,
            frontier.plan,
            search.wanted,
            search.gap,
            search.offset,
            search.transcript is not None,
            cluster.device,
            cluster.memory,
        )
        self.commission = Remote(self.roll, lambda: commission)

    def submit(self) -> None:
        search = self.search
        threads = self.roll.threads()
        places = _QUEUED * sum(threads.values())
        while len(self.flying) < places and self.frontier.waiting:
            unclaimed = search.nodes_left - sum(each.most_nodes for each, _ in self.flying.values())
            if unclaimed < 1:
                return
            share = min(max(self.frontier.waiting // places, 1), _MOST_TAKEN)
            subtree = Subtree(
                self.frontier.take(share, search.machine.memory),
                list(search.ranked),
                _SECONDS if self.frontier.waiting >= places else _HUNGRY_SECONDS,
                search.budget.left,
                int(max(min(unclaimed / places, _MOST_NODES), 1)),
                search.iterations,
            )
            loads = Counter(worker for _, worker in self.flying.values())
            # Left to itself, Dask would keep short tasks with the worker that has the problem.
            worker = min(threads, key=lambda each: loads[each] / threads[each])
            remote = Remote(self.roll, subtree.explore, self.commission, worker=worker)
            self.flying[remote] = subtree, worker

    def collect(self) -> None:
        time.sleep(_POLL_SECONDS)
        for remote, (subtree, _) in list(self.flying.items()):
            if (explored := remote.poll()) is not None:
                self._absorb(subtree.nodes, explored)
                del self.flying[remote]

    def drain(self) -> None:
        deadline = time.monotonic() + _GRACE
        while self.flying and time.monotonic() < deadline and not self.search.closed:
            self.collect()

    def recall(self) -> None:
        for subtree, _ in self.flying.values():
            self.frontier.replace(subtree.nodes, subtree.nodes)
        with suppress(Exception):
            self.client.cancel([self.commission.future, *(each.future for each in self.flying)])

    def _absorb(self, taken: list[Node], explored: Explored) -> None:
        search = self.search
        for solution in explored.ranked:
            search.offer_solution(solution)
        if search.transcript:
            search.transcript.append(explored.steps)
        self.frontier.replace(taken, explored.nodes)
        search.iterations += explored.bounded
