"""Sweeps: instances × rules × settings, ranked."""

from lagjax._sweeps.runner import sweep
from lagjax._sweeps.table import Sweep

__all__ = ["Sweep", "sweep"]
