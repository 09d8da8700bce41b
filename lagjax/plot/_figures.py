"""Whole figures for files and reports, made without pyplot so that they need no screen."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from lagjax._api.result import Result
from lagjax._util.extras import require
from lagjax._util.writing import write_atomically
from lagjax.plot._curves import convergence, profile
from lagjax.plot._drawing import has_tree, tree
from lagjax.plot._heatmap import heatmap, plane
from lagjax.plot._sweep_view import Ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel: TypeAlias = "partial[Axes]"  # it draws on the axes `ax`

_MOST_TREES = 3


def result_panels(results: Sequence[Result]) -> list[Panel]:
    drawable = [result for result in results if has_tree(result)]
    trees = [partial(tree, result) for result in drawable[:_MOST_TREES]]
    iterated = any(len(result.history) for result in results)
    if trees and not iterated:
        return trees
    return [partial(convergence, results), *trees]


def sweep_panels(sweep: Ranked, curves: int) -> list[Panel]:
    panels: list[Panel] = [partial(heatmap, sweep)] if plane(sweep) else []
    ran = [at for at, row in enumerate(sweep.results) if any(len(r.history) for r in row)]
    panels.append(partial(profile, sweep))
    return panels + [partial(convergence, sweep, instance=at) for at in ran[:curves]]


def save_picture(path: Path, panels: Sequence[Panel]) -> None:
    write_atomically(path, image(panels, path.suffix.lower()[1:]))


def image(panels: Sequence[Panel], kind: str) -> bytes:
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    new = require("matplotlib.figure", "plot").Figure
    figure = new(figsize=(6.4 * columns, 4.8 * rows), layout="constrained")
    data = io.BytesIO()
    for place, panel in enumerate(panels, 1):
        panel(ax=figure.add_subplot(rows, columns, place))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=kind, dpi=110)
    return data.getvalue()
