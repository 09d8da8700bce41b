"""Pictures of results and sweeps. Each draws on `ax`, or on new axes, and returns the axes."""

from lagjax.plot._charts import convergence, heatmap, profile
from lagjax.plot._drawing import tree

__all__ = ["convergence", "heatmap", "profile", "tree"]
