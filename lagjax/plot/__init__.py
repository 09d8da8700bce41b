"""Pictures of results and sweeps. Each draws on `ax`, or on new axes, and returns the axes."""

from lagjax.plot._curves import convergence, profile
from lagjax.plot._drawing import tree
from lagjax.plot._heatmap import heatmap

__all__ = ["convergence", "heatmap", "profile", "tree"]
