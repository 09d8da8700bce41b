"""The host's side of a relaxation: all that the engine knows of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lagjax._errors import InputError
from lagjax._problems.validation import numbers
from lagjax._relaxations.units import Units
from lagjax.rules import Momentum, Rule


class Snapshot(NamedTuple):
    """A run between two chunks. The multipliers are the loop's; the points are decoded."""

    multipliers: np.ndarray
    best_multipliers: np.ndarray
    primal: np.ndarray  # the average
    incumbent: np.ndarray  # the best point that the loop takes for feasible, or zeros


class Formulation(ABC):
    """Lays a problem out for the compiled loop, and certifies what comes back.

    The loop sees padded, scaled arrays; `encode` and `decode` translate to the user's. Building
    a formulation is cheap: the large arrays wait for `relaxation`. Each run works on a shallow
    copy, so `revise` must replace attributes and never change one in place.
    """

    method: ClassVar[str]
    default_rule: ClassVar[Rule | None] = Momentum()  # None: one evaluation, and no steps

    problem: Any
    units: Units
    bucket: Hashable  # equal for two formulations whose arrays have the same shapes
    numbers_per_run: int  # about how many the loop holds, to size a batch
    shape: tuple[int, ...]  # of the user's multipliers
    ceiling: float = math.inf  # a bound above it proves that there is no solution
    pool: Any = None  # the arrays that `revise` replaces: the relaxation's field of that name

    @abstractmethod
    def relaxation(self) -> Any:
        """The pytree that the loop evaluates and projects with, its `pool` left empty."""

    def start(self) -> np.ndarray:
        """The first multipliers, in the user's units."""
        return np.zeros(self.shape)

    @abstractmethod
    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        """The user's multipliers as the loop holds them."""

    @abstractmethod
    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        """The loop's multipliers in the user's units, as float64."""

    @abstractmethod
    def certify(self, multipliers: np.ndarray) -> float:
        """A lower bound, rounding included, from any multipliers that `decode` returned."""

    def decode_primal(self, primal: np.ndarray) -> np.ndarray:
        """The loop's primal point with one entry for each of the problem's edges."""
        return primal[: self.problem.num_edges].astype(np.float64)

    def select_primal(self, primal: np.ndarray) -> np.ndarray:
        """The entries of a decoded primal point that the loop holds."""
        return primal

    def solution(self, primal: np.ndarray) -> np.ndarray | None:
        """The edges of a primal point of the loop, if they are a feasible tree."""
        tree = np.flatnonzero(self.decode_primal(primal) > 0.5)
        return tree if self.problem.is_feasible(tree) else None

    def next_revision(self, iteration: int) -> float:
        """The iteration after this one at which to call `revise`."""
        return math.inf

    def revise(self, snapshot: Snapshot) -> bool:
        """Improve `pool`, and return whether it changed. Also called before a run converges."""
        return False

    def adopt(self, multipliers: np.ndarray) -> None:  # noqa: B027
        """Make `pool` fit a warm start."""

    def warm_start(self, multipliers: Any) -> np.ndarray:
        """`multipliers` from a user, checked."""
        try:
            return numbers("the multipliers", multipliers, self.shape)
        except InputError as error:
            raise InputError(f"the warm start does not fit {self.method}: {error}") from None
