"""Make small integer programs, and find their optima by enumeration."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pyscipopt
from scipy import sparse

import lagjax


class TinyProgram(NamedTuple):
    costs: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    constant: float = 0.0
    maximise: bool = False

    def points(self):
        """List the feasible points. All the numbers of the rows are whole, or whole tenths."""
        points = np.array(list(product(*map(range, self.lowest, self.highest + 1))))
        loads = points @ np.round(10 * self.rows).T
        fits = (loads >= np.round(10 * self.lower)) & (loads <= np.round(10 * self.upper))
        return points[fits.all(axis=1)]

    def values(self):
        """List the values of the feasible points, the best first."""
        return np.sort(self.points() @ self.costs + self.constant)[:: -1 if self.maximise else 1]

    def scip(self):
        scip = pyscipopt.Model("tiny")
        scip.hideOutput()
        each = enumerate(zip(self.lowest, self.highest, self.costs, strict=True))
        variables = [scip.addVar(f"v{at}", "I", *map(float, entry)) for at, entry in each]
        for at, row in enumerate(self.rows):
            load = pyscipopt.quicksum(
                float(row[entry]) * variables[entry] for entry in row.nonzero()[0]
            )
            limits = (float(side[at]) if np.isfinite(side[at]) else None for side in self[2:4])
            scip.addCons(pyscipopt.ExprCons(load, *limits), f"r{at}")
        scip.addObjoffset(self.constant)
        if self.maximise:
            scip.setMaximize()
        return scip


def tiny_program(seed):
    """Draw two blocks of two rows and two others, with ranges, tenths and general integers."""
    random = np.random.default_rng(seed)
    lowest = random.choice([0, 0, 0, 0, -2, 1], 8)
    highest = lowest + random.choice([1, 1, 1, 1, 2, 4, 0], 8)
    entries = random.choice([-3, -1, 1, 1, 2, 4], (6, 8))
    rows = entries * np.vstack([np.kron(np.eye(2), np.ones((2, 4))), random.random((2, 8)) < 0.7])
    loads = rows @ random.integers(lowest, highest + 1) + (seed % 7 == 6) * 9
    lower = loads - random.choice([0, 2, np.inf], 6)
    upper = loads + np.where(np.isinf(lower), 1, random.choice([0, 3, np.inf], 6))
    units = random.choice([1, 10], 6)
    limits = lower / units, upper / units
    costs = 1.0 * random.integers(-9, 10, 8)
    return TinyProgram(
        costs, rows / units[:, None], *limits, lowest, highest, seed % 3 * 2.5, seed % 2 == 1
    )


def bin_packing(sizes, room, bins, bin_costs=1):
    """Return the arguments of `from_milp`. Each bin has its items' variables, and then its own."""
    items = len(sizes)
    costs = np.zeros((bins, items + 1))
    costs[:, -1] = bin_costs
    capacities = sparse.block_diag([np.append(sizes, -room)[None]] * bins)
    placings = sparse.hstack([sparse.eye(items, items + 1)] * bins)
    constraints = [(capacities, -np.inf, 0), (placings, 1, 1)]
    return {"c": costs.ravel(), "constraints": constraints, "integrality": 1, "bounds": (0, 1)}


def packing_model(*arguments, **options):
    return lagjax.Model.from_milp(**bin_packing(*arguments), **options)
