"""Sweeps: instances × rules × settings, ranked."""

from lagjax._sweeps.comparison import Sweep
from lagjax._sweeps.halving import sweep

__all__ = ["Sweep", "sweep"]
