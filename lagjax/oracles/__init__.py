"""Offer the easy sets that a `Model` minimises over, which are called its oracles."""

from lagjax._problems.oracle_functions import (
    arborescence,
    assignment,
    blocks,
    knapsacks,
    one_tree,
    own,
    path,
    product,
    spanning_tree,
    subset,
)

__all__ = [
    "arborescence",
    "assignment",
    "blocks",
    "knapsacks",
    "one_tree",
    "own",
    "path",
    "product",
    "spanning_tree",
    "subset",
]
