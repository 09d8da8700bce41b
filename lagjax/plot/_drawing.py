"""Draw a tree, and put whole figures together for files and reports."""

import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import networkx as nx
import numpy as np

from lagjax._api.result import Result
from lagjax._formats.places import distances, unwrapped
from lagjax._model import Conflicts
from lagjax._model.network import allow_only_strings
from lagjax._problems import Problem, SpanningTree
from lagjax._problems.labels import Places
from lagjax._proofs.solution_maps import routes
from lagjax._util.display import Record
from lagjax._util.errors import InputError, require
from lagjax._util.writing import write_atomically
from lagjax.plot._charts import (
    PLAIN,
    Ranked,
    axes,
    convergence,
    heatmap,
    legend,
    name,
    plane,
    profile,
)
from lagjax.plot._site import draw_site
from subproblems.support.shapes import Indices, PerEdge

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _DrawingSettings:
    """The settings keep a drawing readable."""

    # Vertices are labelled up to this many.
    most_labels: int = 60
    # The title names at most this many budgets.
    most_budgets: int = 3
    # Loads are drawn in this many widths.
    load_classes: int = 4
    # With more vertices, the lines get thinner.
    many_vertices: int = 200
    # More unused edges than this would hide the tree.
    most_background: int = 400
    # The spring layout takes quadratic time, so it stops at this many vertices.
    most_springs: int = 400
    # One figure shows at most this many trees.
    most_trees: int = 3


_SETTINGS = _DrawingSettings()

# These functions draw a tree, with what constrains it.

# The keys are the vertices' labels.
Positions: TypeAlias = Mapping[Any, Sequence[float] | np.ndarray]


def tree(result: Result, ax: "Axes | None" = None, *, positions: Positions | None = None) -> "Axes":
    """Draw the best tree or, with none, the tree nearest to the average primal point.

    Args:
        result: of a spanning tree problem.
        ax: the axes to draw on; by default new ones.
        positions: (x, y) for each vertex's label; by default, any that it was read with.

    Returns:
        The axes.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> lagjax.plot.tree(lagjax.solve(star)).get_title()
    'instance: cost 7'
    """
    if not has_tree(result):
        raise InputError(f"{result.instance} has no tree to draw (status {result.status})")
    ax = axes(ax)
    problem = result._source
    assert problem
    chosen = result._chosen
    if chosen is None:
        chosen = _nearest_tree(problem, np.asarray(result.primal))
    points = _points(problem, chosen) if positions is None else _from_positions(problem, positions)
    segments = points[problem.edges]
    marks: Record = {}
    if positions is None and problem._places and problem._places.site:
        marks |= draw_site(ax, problem._places)
    is_complete = 2 * problem.num_edges == problem.num_vertices * (problem.num_vertices - 1)
    if problem.num_edges <= _SETTINGS.most_background and not (is_complete and problem._places):
        _lines(ax, segments, color="0.9", linewidth=0.6)
    use = problem._cable_use(chosen) if result._chosen is not None else {}
    places = problem._places if positions is None else None
    drawn = list(segments[np.sort(chosen)])
    if places:
        drawn = _routes(problem, np.sort(chosen), points)
    thinning = min(1, (_SETTINGS.many_vertices / problem.num_vertices) ** 0.4)
    marks |= _edges(ax, drawn, use, thinning)
    size = min(60, 3000 / problem.num_vertices)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=size,
        color="white",
        edgecolor="C0",
        linewidth=thinning,
        zorder=3,
    )
    if (conflicts := getattr(problem, "_conflicts", None)) and not use:
        marks |= _conflicts(ax, conflicts, chosen, segments)
    if limits := getattr(problem, "_limits", None):
        excess = -limits.room(chosen)
        if isinstance(problem, SpanningTree):  # A root has a mark of its own.
            excess[problem.roots] -= excess[problem.roots] == 0
            if use and allow_only_strings(problem.limits, problem.roots):
                excess[excess == 0] = -1  # Nearly all the vertices of a string are full.
        for label, at, colour in (("full", excess == 0, "C1"), ("over its limit", excess > 0, "r")):
            if at.any():
                marks[label] = ax.scatter(
                    points[at, 0], points[at, 1], s=size, color=colour, zorder=4
                )
    if isinstance(problem, SpanningTree):
        marks |= _fixed_parts(ax, problem, points, size, is_map=places is not None)
    if problem.num_vertices <= _SETTINGS.most_labels:
        for vertex, point in zip(problem.labels, points, strict=True):
            ax.annotate(
                name(vertex),
                point,
                fontsize=8,
                zorder=5,
                xytext=(4, 4),
                textcoords="offset points",
                **PLAIN,
            )
    what = "cost" if problem.is_feasible(chosen) else "not feasible, cost"
    title = [f"{name(result.instance)}: {what} {problem.cost(chosen):.10g}"]
    for budget in problem._budget_use(chosen)[: _SETTINGS.most_budgets]:
        title.append(f"{name(budget['name'])} {budget['used']:.10g} of {budget['limit']:.10g}")
    ax.set_title(", ".join(title), **PLAIN)
    ax.set_axis_off()
    ax.set_aspect("equal", "datalim")
    if places:
        _scale(ax, places._replace(points=points))
    legend(
        ax,
        list(marks.values()),
        list(marks),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3,
        frameon=False,
    )
    return ax


def _routes(problem: Problem, chosen: Indices, points: np.ndarray) -> list[np.ndarray]:
    """Return the lines of these edges on the map, where the vertices are at these `points`."""
    assert problem._places
    lines = [line[:, :2] for line in routes(problem, chosen, in_degrees=True)]
    if not problem._places.is_on_earth:
        return lines
    return [unwrapped(line, points[0, 0]) for line in lines]


def has_tree(result: Result) -> bool:
    """Tell whether a result has a tree, or an average of trees, that can be drawn."""
    known = result._chosen is not None or result.primal is not None
    return known and result._source is not None and result._source._spans


def _nearest_tree(problem: Problem, point: PerEdge) -> Indices:
    """Return the tree that has the most in common with a fractional point."""
    standard = problem._without_loads if isinstance(problem, SpanningTree) else problem._standard
    costs = np.zeros(standard.model.num_variables)
    kept_point = point if standard.kept is None else point[standard.kept]
    costs[: len(kept_point)] = -kept_point
    return standard.solution_for(standard.model.oracle.cheapest(costs))


def _scale(ax: "Axes", places: Places) -> None:
    """Give the map true proportions in its middle, and a bar of a round length."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    low, high = np.sort(places.points, axis=0)[[0, -1]]
    middle = (low + high) / 2
    step = places._replace(points=middle + 1e-3 * np.array([[0, 0], [1, 0], [0, -1]]))
    across, up = (1e3 * distances(step, [0, 0], [1, 2])).tolist() if places.is_on_earth else (1, 1)
    ax.set_aspect(up / across, "datalim")
    quarter = float(np.max((high - low) * [across, up])) / 4 or 1.0
    power = 10 ** np.floor(np.log10(quarter))
    length = power * max(each for each in (1, 2, 5) if each * power <= quarter * 1.001)
    label = f"{length:,.10g}" + " km" * places.is_on_earth
    corner = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes}
    ax.add_artist(
        AnchoredSizeBar(ax.transData, length / across, label, "upper left", frameon=False, **corner)
    )


def _edges(ax: "Axes", segments: list[np.ndarray], use: Record, thinning: float) -> Record:
    """Draw the edges, by their cables or their loads if they have those.

    Thicker ones carry more.
    """
    if "cables" in use:
        ranked = sorted(use["cable_lengths"], key=lambda each: each["capacity"])
        groups = {
            f"cable {name(each['cable'])}": np.equal(use["cables"], each["cable"])
            for each in ranked
        }
    elif use.get("loads"):
        groups = _load_classes(np.array(use["loads"]))
    else:
        return {"tree": _lines(ax, segments, color="C0", linewidth=2 * thinning)}
    colours = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0.75, 0, len(groups)))
    styles = zip(groups.items(), colours, np.linspace(1.2, 3.2, len(groups)), strict=True)
    return {
        label: _lines(
            ax, list(compress(segments, members)), color=colour, linewidth=width * thinning
        )
        for (label, members), colour, width in styles
        if members.any()
    }


def _load_classes(loads: np.ndarray) -> dict[str, np.ndarray]:
    """Group the edges by their loads, in a few ranges of equal width."""
    limits = np.linspace(0, loads.max(), _SETTINGS.load_classes + 1)
    if loads.dtype.kind == "f":
        ranges = pairwise(limits.tolist())
        return {f"load up to {high:.4g}": (low < loads) & (loads <= high) for low, high in ranges}
    return {
        f"load {low + 1}" + f"–{high}" * (high > low + 1): (low < loads) & (loads <= high)
        for low, high in pairwise(np.unique(np.ceil(limits).astype(int)).tolist())
    }


def _fixed_parts(
    ax: "Axes", problem: SpanningTree, points: np.ndarray, size: float, *, is_map: bool
) -> Record:
    """Draw the required edges, the forbidden ones and the roots, and return their legend."""
    marks: Record = {}
    segments = points[problem.edges]
    if len(required := problem.required):
        lines = _routes(problem, required, points) if is_map else list(segments[required])
        marks["required"] = _lines(ax, lines, color="black", linewidth=3)
    # On a map, one small obstacle forbids a fan of long links, which would hide the tree.
    most = problem.num_vertices // 2 if problem._places else _SETTINGS.most_background
    if 0 < len(problem.forbidden) <= min(most, _SETTINGS.most_background):
        style: Record = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
        marks["forbidden"] = _lines(ax, segments[problem.forbidden], **style)
    if len(problem.roots):
        across, up = points[problem.roots].T
        square: Record = {"s": max(2 * size, 50), "marker": "s", "color": "C3"}
        marks["root"] = ax.scatter(across, up, zorder=4.5, **square)
    return marks


def _conflicts(ax: "Axes", conflicts: Conflicts, chosen: Indices, segments: np.ndarray) -> Record:
    """Draw the edges that the solution excludes and its conflicts, and return their legend."""
    marks = {}
    inside = np.isin(conflicts.pairs, chosen)
    excluded = np.setdiff1d(conflicts.pairs[inside.any(axis=1)], chosen)
    if 0 < len(excluded) <= _SETTINGS.most_background:
        marks["excluded by a conflict"] = _lines(
            ax, segments[excluded], color="C1", linewidth=0.7, alpha=0.45
        )
    if len(violated := conflicts.violated(chosen)):
        _lines(ax, segments[violated.ravel()], color="red", linewidth=2)
        links = segments.mean(axis=1)[violated]
        marks["in conflict"] = _lines(ax, links, color="red", linestyle=":", linewidth=1)
    return marks


def _lines(ax: "Axes", segments: Iterable[np.ndarray], **style: Any) -> "Artist":
    """Draw many lines in one style."""
    from matplotlib.collections import LineCollection

    return ax.add_collection(LineCollection(list(segments), zorder=1, **style))


def _points(problem: Problem, chosen: Indices) -> np.ndarray:
    """Return where to draw each vertex: at its coordinates, or else by a computed layout."""
    if (places := problem._places) is None:
        return _layout(problem, chosen)
    return (
        unwrapped(places.points, places.points[0, 0])
        if places.is_on_earth
        else places.points[:, :2]
    )


def _layout(problem: Problem, chosen: Indices) -> np.ndarray:
    """Place the vertices so that the chosen edges are easy to see."""
    graph = nx.empty_graph(problem.num_vertices)
    graph.add_edges_from(problem.edges[chosen].tolist())
    # The trees of a forest are laid out as if their first vertices were joined.
    nx.add_path(graph, [min(part) for part in nx.connected_components(graph)])
    placed = _radial(graph)
    if 2 < len(graph) <= _SETTINGS.most_springs:
        placed = nx.kamada_kawai_layout(graph, pos=placed)
    if len(graph) > 2 and max(degree for _, degree in graph.degree) == 2:
        placed = nx.circular_layout(
            list(nx.dfs_preorder_nodes(graph, min(graph, key=graph.degree)))
        )
    return np.array([placed[vertex] for vertex in graph])


def _radial(graph: nx.Graph) -> dict[int, np.ndarray]:
    """Lay a tree out with depth as the radius, and depth-first order as the angle."""
    depth = nx.shortest_path_length(graph, 0)
    order = nx.dfs_preorder_nodes(graph, 0)
    angles = {vertex: 2 * np.pi * rank / len(graph) for rank, vertex in enumerate(order)}
    return {v: depth[v] * np.array([np.cos(a), np.sin(a)]) for v, a in angles.items()}


def _from_positions(problem: Problem, positions: Positions) -> np.ndarray:
    """Return the user's positions in the order of the vertices."""
    try:
        return np.array([positions[label] for label in problem.labels], float).reshape(-1, 2)
    except (KeyError, IndexError) as error:
        raise InputError(f"positions has no entry for vertex {error}") from None


Panel: TypeAlias = "partial[Axes]"  # A panel draws on the axes `ax`.


def result_panels(results: Sequence[Result]) -> list[Panel]:
    """Choose the panels for some results: their convergence, and the first few trees."""
    drawable = [result for result in results if has_tree(result)]
    trees = [partial(tree, result) for result in drawable[: _SETTINGS.most_trees]]
    iterated = any(len(result.history) for result in results)
    if trees and not iterated:
        return trees
    return [partial(convergence, results), *trees]


def sweep_panels(sweep: Ranked, curves: int) -> list[Panel]:
    """Choose a sweep's panels: a heat map if it has one, two profiles and some curves."""
    panels: list[Panel] = [partial(heatmap, sweep)] if plane(sweep) else []
    ran = [at for at, row in enumerate(sweep.results) if any(len(r.history) for r in row)]
    panels += [partial(profile, sweep, by=by) for by in ("evaluations", "time")]
    return panels + [partial(convergence, sweep, instance=at) for at in ran[:curves]]


def save_picture(path: Path, panels: Sequence[Panel]) -> None:
    write_atomically(path, image(panels, path.suffix.lower()[1:]))


def image(panels: Sequence[Panel], kind: str) -> bytes:
    """Draw the panels in two columns, and return the bytes of an image of this kind."""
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
