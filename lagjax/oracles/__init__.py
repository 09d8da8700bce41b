"""The easy sets that a `Model` minimises over."""

from lagjax._problems.easy_sets import (
    arborescence,
    assignment,
    knapsacks,
    one_tree,
    own,
    spanning_tree,
    subset,
)

__all__ = ["arborescence", "assignment", "knapsacks", "one_tree", "own", "spanning_tree", "subset"]
