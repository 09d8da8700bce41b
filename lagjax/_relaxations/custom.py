"""A user's own relaxation, as a formulation."""

from typing import Any

import jax
import numpy as np

from lagjax._errors import InputError
from lagjax._needs import Needs
from lagjax._relaxations.formulation import Formulation, Proof
from lagjax._relaxations.protocol import Relaxation
from lagjax._relaxations.units import Units


class Custom(Formulation):
    """Neither padded nor scaled, and in float64 unless asked: nothing is known of its costs."""

    method = "custom"

    def __init__(self, relaxation: Relaxation, dtype: np.dtype | None) -> None:
        self.problem = relaxation
        self.units = Units(1.0, 0.0, np.dtype(np.float64) if dtype is None else dtype)
        leaves, structure = jax.tree.flatten(relaxation)
        if any(np.asarray(leaf).dtype.kind not in "biuf" for leaf in leaves):
            raise InputError("a relaxation must be a pytree of arrays, such as a NamedTuple")
        self.shape = self.start().shape
        layout = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        self.bucket = structure, layout, self.shape
        self.numbers_per_run = 8 * int(np.prod(self.shape)) + 2 * sum(map(np.size, leaves))
        self.needs = Needs(0, 0, self.numbers_per_run * self.units.dtype.itemsize)

    def relaxation(self) -> Any:
        def cast(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(self.units.dtype) if array.dtype.kind == "f" else array

        return jax.tree.map(cast, self.problem)

    def start(self) -> np.ndarray:
        return np.asarray(self.problem.start(), np.float64)

    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        return self.decode(multipliers).astype(self.units.dtype)

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.problem.project(multipliers.astype(np.float64)), np.float64)

    def admitted(self, multipliers: np.ndarray) -> np.ndarray:
        return self.decode(multipliers)

    def certify(self, multipliers: np.ndarray) -> Proof:
        with jax.enable_x64(True):
            return Proof(float(self.problem.certify(multipliers)), multipliers)

    def decode_primal(self, primal: np.ndarray) -> np.ndarray:
        return primal.astype(np.float64)

    def solution(self, primal: np.ndarray) -> None:
        return None  # its cost would rest on float arithmetic that nobody checks
