"""Save and restore the checkpoint of a search: its best solutions, bound and open nodes.

The steps of a certificate only grow, so they go to a second file. The checkpoint says how many of
its bytes count.
"""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lagjax._model import Fixings
from lagjax._model.standard import Exponents
from lagjax._problems import Problem
from lagjax._proofs.archive import (
    Arrays,
    Format,
    Stream,
    load_archive,
    open_stream,
    reading,
    split_header,
    write_archive,
)
from lagjax._proofs.proof_log import ProofLog, ProofStep, read_steps
from lagjax._search.state import Frontier, Node, Plan, Search
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.writing import check_unread, check_writable, write_with
from subproblems.support.ragged import padded_lines


@dataclass(frozen=True)
class CheckpointSettings:
    """Hold the tuned numbers that keep checkpoints cheap."""

    # These are the least and the most seconds between two saves.
    intervals: tuple[float, float] = (10.0, 600.0)
    # Saving takes about this share of the time.
    saving_share: float = 0.02
    # Past this many bytes, a node is saved without its multipliers.
    most_start_bytes: int = 2**28


_SETTINGS = CheckpointSettings()

# Version 2 added `exponents`, and is written only with those. Version 3 is for capacities,
# crossings and models. A model's solutions may differ in size: −1 pads them. Version 4 is for the
# compiled search, and adds the `target` of its pass and the least bound of that pass's `leaves`.
# It is also for a model with blocks, a product or a constant.
CHECKPOINT = Format(
    "checkpoint",
    4,
    {
        "target": "<f8",
        "leaves": "<f8",
        "bound": "<f8",
        "ranked": "<i8",
        "steps": "<i8",
        "fixed": "<i8",
        "root": "<f8",
        "kept": "<i8",
    },
)


class Saved(NamedTuple):
    header: Record
    arrays: Arrays


class Checkpoint:
    """A checkpoint keeps one search in a file. The saved nodes depend on its `settings`."""

    def __init__(self, path: Path, problem: Problem, settings: Record, certificate: bool) -> None:
        check_writable(path)
        check_unread([path, f"{path}.steps"], problem._inputs)
        self.path = path
        self.problem_as_read = problem
        self.settings = settings
        self.saved = self._loaded(certificate) if path.exists() else None
        self.records = bool(self.saved.header["proof"]) if self.saved else certificate
        self.presolve: Mapping[str, np.ndarray | None] = {}
        self.exponents = Exponents()
        self._due = -math.inf

    @contextmanager
    def keeping(self, search: Search) -> Iterator[None]:
        """Give the search what was saved, and save it as it runs and however it ends."""
        with ExitStack() as stack:
            if self.records:
                search.proof_log = self._proof_log(stack)
            if self.saved:
                with reading(self.path, CHECKPOINT):
                    self._restore(search, self.saved)
            else:
                self._save(search)
            search.between_rounds = self._save_if_due
            try:
                yield
            finally:
                self._save(search)

    def _version(self, search: Search) -> int:
        """Return the oldest version of the format that can hold this search."""
        is_compiled = search.frontier is not None and search.frontier.plan.target is not None
        if (
            is_compiled
            or self.problem_as_read._is_recent
            or (search.proof_log and search.proof_log.has_batches)
        ):
            return 4
        if self.problem_as_read.kind == "model" or self.problem_as_read._is_network:
            return 3
        return 2 if self.exponents.header else 1

    def _loaded(self, certificate: bool) -> Saved:
        """Load the file, and refuse it if its search had other settings or kept no needed proof."""
        header, arrays = load_archive(self.path, CHECKPOINT, self.problem_as_read)
        remedy = "or delete the checkpoint to start again"
        for name, value in self.settings.items():
            if (earlier := header["settings"][name]) != value:
                cause = f"its search has the {name} {earlier!r}, not {value!r}"
                raise InputError(f"{self.path}: {cause}; give the same, {remedy}")
        if certificate and not header["proof"]:
            raise InputError(f"{self.path}: its search kept no certificate; ask for none, {remedy}")
        return Saved(header, arrays)

    def _proof_log(self, stack: ExitStack) -> ProofLog:
        """Open and lock the file of the proof's steps, and check that it is as it was saved."""
        path = self.path.resolve().with_name(f"{self.path.name}.steps")
        check_writable(path)
        proof_log = ProofLog(path, **self.saved.header["proof"] if self.saved else {})
        stack.enter_context(proof_log.locked())
        if not proof_log.is_whole():
            raise InputError(f"{path}: the checkpoint's certificate is missing or was changed")
        return proof_log

    def _restore(self, search: Search, saved: Saved) -> None:
        """Give a search the solutions, the bound and the open nodes that were saved."""
        header, arrays = saved
        for solution in arrays["ranked"]:
            search.offer_solution(solution[solution >= 0])
        search.prove_for_all(arrays["bound"].item())
        search.iterations = header["nodes"]
        search.deadline = replace(search.deadline, steps=search.deadline.steps + search.iterations)
        if search.proof_log:
            search.proof_log.has_batches = header["format_version"] >= 4
        if header["bound_method"]:
            target = arrays["target"].item() if "target" in arrays else None
            leaves = arrays["leaves"].item() if "target" in arrays else math.inf
            plan = Plan(header["bound_method"], arrays.get("root"), arrays.get("kept"), target)
            with open_stream(self.path) as stream:
                nodes = list(map(_node, read_steps(stream)))
            search.frontier = Frontier(plan, reversed(nodes), leaves)

    def _save_if_due(self, search: Search) -> None:
        """Save if the interval has passed, and set the next one so that saving stays cheap."""
        if (started := time.monotonic()) >= self._due:
            self._save(search)
            interval = np.clip(
                (time.monotonic() - started) / _SETTINGS.saving_share, *_SETTINGS.intervals
            )
            self._due = time.monotonic() + interval

    def _save(self, search: Search) -> None:
        """Write the search's bound, solutions and open nodes, after its proof's steps."""
        proof_log = search.proof_log
        frontier = search.frontier
        if proof_log:
            proof_log.flush(durably=True)
        header = {
            "format_version": self._version(search),
            **self.exponents.header,
            **split_header(self.problem_as_read),
            "instance": self.problem_as_read.name,
            "instance_hash": self.problem_as_read._digest,
            "settings": self.settings,
            "nodes": search.iterations,
            "bound_method": frontier and frontier.plan.method,
            "proof": proof_log and {"size": proof_log.size, "checksum": proof_log.checksum},
        }
        arrays = {
            "bound": np.array(search.lower_bound),
            "ranked": padded_lines(search.ranked, -1) if search.ranked else np.empty(0),
            "root": frontier.plan.root if frontier else None,
            "kept": frontier.plan.kept if frontier else None,
            **self.presolve,
        }
        if frontier and frontier.plan.target is not None:
            arrays |= {
                "target": np.array(frontier.plan.target),
                "leaves": np.array(frontier.leaves),
            }
        records = list(node_records(frontier.nodes() if frontier else []))
        stream = Stream(sum(map(len, records)), records)
        write = partial(write_archive, form=CHECKPOINT, header=header, arrays=arrays, stream=stream)
        write_with(self.path, write)


def node_records(nodes: list[Node], room: int = _SETTINGS.most_start_bytes) -> Iterator[bytes]:
    """Yield each node as bytes, with its multipliers for as long as the `room` lasts."""
    for node in nodes:
        arrays = {"bound": np.array(node.bound), "size": np.array(len(node.fixings.forced))}
        arrays["fixings"] = np.packbits(node.fixings, axis=1)
        if node.start is not None and (room := room - node.start.nbytes) >= 0:
            arrays["start"] = node.start
        yield ProofStep("open", node.address, arrays).to_bytes()


def _node(step: ProofStep) -> Node:
    """Rebuild an open node from its record in a checkpoint."""
    arrays = step.arrays
    masks = np.unpackbits(arrays["fixings"], axis=1, count=arrays["size"].item()).astype(bool)
    return Node(arrays["bound"].item(), step.node, Fixings(*masks), arrays.get("start"))
