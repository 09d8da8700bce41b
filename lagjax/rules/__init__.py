"""Step rules choose the next multipliers, in order to maximise a dual function.

They know nothing of graphs, so each rule serves every problem.
"""

from lagjax.rules._bundle import Bundle
from lagjax.rules._fixed_point import FixedPoint
from lagjax.rules._momentum import Momentum, Rounds
from lagjax.rules._notation import grid, sample
from lagjax.rules._optax import Optax
from lagjax.rules._protocol import Iterate, Rule, Step
from lagjax.rules._subgradient import Deflected, Diminishing, Subgradient
from lagjax.rules._volume import Volume

__all__ = [
    "Bundle",
    "Deflected",
    "Diminishing",
    "FixedPoint",
    "Iterate",
    "Momentum",
    "Optax",
    "Rounds",
    "Rule",
    "Step",
    "Subgradient",
    "Volume",
    "grid",
    "sample",
]
