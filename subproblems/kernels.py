"""Small operations for compiled code, in forms that XLA's CPU backend runs fast."""

from subproblems._xla.lanes_last import lanes_last
from subproblems._xla.scalar import (
    INDEX,
    as_kernel,
    first_least,
    get,
    on_one_cpu,
    only_if,
    put,
    take,
)
from subproblems._xla.sums import (
    Lists,
    add_at_ends,
    add_lines,
    add_rows,
    for_each_of,
    in_blocks,
    inner,
    least,
)
from subproblems._xla.wrapping import (
    DualArray,
    EdgeArray,
    Held,
    PairArray,
    PyTree,
    Scalar,
    VertexArray,
    leaf,
    stacked,
)

__all__ = [
    "INDEX",
    "DualArray",
    "EdgeArray",
    "Held",
    "Lists",
    "PairArray",
    "PyTree",
    "Scalar",
    "VertexArray",
    "add_at_ends",
    "add_lines",
    "add_rows",
    "as_kernel",
    "first_least",
    "for_each_of",
    "get",
    "in_blocks",
    "inner",
    "lanes_last",
    "leaf",
    "least",
    "on_one_cpu",
    "only_if",
    "put",
    "stacked",
    "take",
]
