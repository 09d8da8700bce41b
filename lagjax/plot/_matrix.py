"""Draw a model's matrix, sorted into its blocks."""

from typing import TYPE_CHECKING

import numpy as np

from lagjax._model import SparseRows
from lagjax._problems import Model, Problem
from lagjax._util.errors import InputError
from lagjax.plot._charts import PLAIN, axes, name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE = 300  # A side of the picture has about this many points.


def blocks(model: Problem, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the entries of a model's rows: the dualised rows on top, and below them each block.

    Args:
        model: a `Model`, such as one from an MPS file.
        ax: the axes to draw on.

    Returns:
        The axes.

    >>> bins = lagjax.oracles.knapsacks([[2, 3], [2, 3]], 4)
    >>> model = lagjax.Model([1, 2, 2, 1], bins, rows=[[1, 0, 1, 0], [0, 1, 0, 1]], lower=1)
    >>> lagjax.plot.blocks(model).get_title()
    'model: 2 blocks, 2 dualised rows'
    """
    if not isinstance(model, Model):
        raise InputError(f"only a model has rows in blocks, and this is a {type(model).__name__}")
    oracle = model._standard.model.oracle
    size = len(model.costs)
    labels = np.full(size, -1) if oracle.block_labels is None else oracle.block_labels
    count = labels.max() + 1
    columns = np.argsort(np.argsort(np.where(labels < 0, count, labels), kind="stable"))
    dualised = model.rows.tocoo()
    above = dualised.shape[0]
    kept = oracle.as_rows() or SparseRows.of(size, [])
    lines = above + np.argsort(np.argsort(kept.least_in_each(columns), kind="stable"))
    height = max(above + len(lines), 1)

    ax = axes(ax)
    dot = np.clip(_SIDE / max(size, height), 0.8, 8)
    style = {"linestyle": "", "marker": "s", "markersize": dot, "markeredgewidth": 0}
    ax.plot(columns[dualised.col], dualised.row, color="0.35", rasterized=True, **style)
    for parity in 0, 1:  # Neighbouring blocks differ in colour.
        has_parity = labels[kept.variables] % 2 == parity
        places = columns[kept.variables[has_parity]], lines[kept.owners[has_parity]]
        ax.plot(*places, color=f"C{parity}", rasterized=True, **style)
    ax.axhline(above - 0.5, color="0.7", linewidth=0.6)
    ax.set(xlim=(-0.5, size - 0.5), ylim=(height - 0.5, -0.5), xlabel="variable", ylabel="row")
    ax.set_title(f"{name(model.name)}: {count:,} blocks, {above:,} dualised rows", **PLAIN)
    return ax
