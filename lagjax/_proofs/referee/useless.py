"""Edges that were left out because every tree through one is dear."""

import math
from typing import NamedTuple

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact
from lagjax._proofs.referee.arrays import indices
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.row_duals import table_term
from subproblems.support.shapes import Indices, Multipliers


class Screening(NamedTuple):
    rest: Instance
    bound: Exact  # on every tree
    through: Exact  # on every tree that `rest` lacks


def screening(instance: Instance, table: Multipliers, edges: Indices) -> Screening:
    kept = np.ones(len(instance.weights), bool)
    kept[indices("screened edges", edges, len(kept))] = False
    if instance.edges is None or np.any(instance.forced & ~kept):
        raise Refuted("it screens what it must keep")
    rest = instance.on_edges(kept)
    if not rest.is_connected():
        raise Refuted("the edges that it screens leave no tree")
    term = table_term(instance, table)
    trees = (instance.cheapest(term.costs, through=edge) for edge in edges.tolist())
    through = min(trees, default=math.inf) - term.credit
    return Screening(rest, term.value(instance), instance.rounded_up(through))
