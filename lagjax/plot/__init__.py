"""Draw models, results and sweeps. Each function draws on `ax` or new axes, and returns them."""

from lagjax.plot._charts import convergence, heatmap, profile
from lagjax.plot._drawing import tree
from lagjax.plot._matrix import blocks

__all__ = ["blocks", "convergence", "heatmap", "profile", "tree"]
