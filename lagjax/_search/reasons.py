"""The steps of a proof, from what a search has done."""

import numpy as np

from lagjax._bounds.so_far import Bounds
from lagjax._problems.fixings import Fixings
from lagjax._proofs.steps import Address, Step


def bounding(
    address: Address,
    method: str | None,
    found: Bounds,
    change: tuple[Fixings, Fixings] | None = None,
) -> list[Step]:
    """With the `change` in the fixings that its reduced costs allow."""
    if found.prices is None or found.multipliers is None:
        return []
    before, after = change or (Fixings.none(0),) * 2
    arrays = {
        "forced": np.flatnonzero(after.forced & ~before.forced),
        "forbidden": np.flatnonzero(after.forbidden & ~before.forbidden),
        **(found.prices.evidence or {"multipliers": found.multipliers}),
    }
    return [Step("bound", address, arrays, method)]


def implying(address: Address, before: Fixings, after: Fixings) -> list[Step]:
    """Propagation only forbids edges: a node has the required ones from the start."""
    edges = np.flatnonzero(after.forbidden & ~before.forbidden)
    return [Step("imply", address, {"forbidden": edges})] if len(edges) else []
