"""A user's own relaxation, as a formulation."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.entry import Needs
from lagjax._bounds.formulation import Formulation, Units
from lagjax._bounds.so_far import Proof
from lagjax._core.relaxation import Relaxation
from lagjax._util.errors import InputError
from subproblems.kernels import leaf
from subproblems.support.shapes import Multipliers, PerEdge


class Custom(Formulation):
    """Neither padded nor scaled, and in float64 unless asked: nothing is known of its costs."""

    def __init__(self, relaxation: Relaxation, dtype: np.dtype | None) -> None:
        self.own = relaxation
        self.units = Units(1.0, 0.0, np.dtype(np.float64) if dtype is None else dtype)
        leaves, structure = jax.tree.flatten(relaxation)
        if any(np.asarray(leaf).dtype.kind not in "biuf" for leaf in leaves):
            raise InputError("a relaxation must be a pytree of arrays, such as a NamedTuple")
        self.shape = self.start().shape
        layout = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        self.bucket = structure, layout, self.shape
        self.numbers_per_run = 8 * int(np.prod(self.shape)) + 2 * sum(map(np.size, leaves))
        self.needs = Needs(0, 0, self.numbers_per_run * self.units.dtype.itemsize)

    def relaxation(self) -> Relaxation:
        def cast(leaf: ArrayLike) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(self.units.dtype) if array.dtype.kind == "f" else array

        return jax.tree.map(cast, self.own)

    def start(self) -> np.ndarray:
        return np.asarray(self.own.start(), np.float64)

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return self.decode(multipliers).astype(self.units.dtype)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.own.project(leaf(multipliers.astype(np.float64))), np.float64)

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return self.decode(multipliers)

    def certify(self, multipliers: Multipliers) -> Proof:
        with jax.enable_x64(True):
            return Proof(float(self.own.certify(multipliers)), multipliers)

    def decode_primal(self, primal: PerEdge) -> np.ndarray:
        return primal.astype(np.float64)

    def solution(self, primal: PerEdge) -> None:
        return None  # its cost would rest on float arithmetic that nobody checks
