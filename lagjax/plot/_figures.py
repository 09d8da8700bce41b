"""Whole figures for files and reports, made without pyplot so that they need no screen."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lagjax._extras import require
from lagjax._files import write_atomically
from lagjax._result import Result
from lagjax.plot._curves import convergence, profile
from lagjax.plot._heatmap import heatmap, plane
from lagjax.plot._tree import has_tree, tree

if TYPE_CHECKING:
    from lagjax._sweeps.table import Sweep

_MOST_TREES = 3


def result_panels(results: Sequence[Result]) -> list[partial]:
    trees = [partial(tree, result) for result in results if has_tree(result)][:_MOST_TREES]
    iterated = any(len(result.history) for result in results)
    return [partial(convergence, results)][: iterated or not trees] + trees


def sweep_panels(sweep: "Sweep", curves: int) -> list[partial]:
    panels: list[partial] = [partial(heatmap, sweep)] if plane(sweep) else []
    ran = [at for at, row in enumerate(sweep.results) if any(len(r.history) for r in row)]
    panels.append(partial(profile, sweep))
    return panels + [partial(convergence, sweep, instance=at) for at in ran[:curves]]


def save_picture(path: Path, panels: Sequence[partial]) -> None:
    write_atomically(path, image(panels, path.suffix.lower()[1:]))


def image(panels: Sequence[partial], kind: str) -> bytes:
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    new: Any = require("matplotlib.figure", "plot").Figure
    figure, data = new(figsize=(6.4 * columns, 4.8 * rows), layout="constrained"), io.BytesIO()
    for place, panel in enumerate(panels, 1):
        panel(ax=figure.add_subplot(rows, columns, place))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=kind, dpi=110)
    return data.getvalue()
