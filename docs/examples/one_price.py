"""Draw the manual's first example: four towns, and the bound as a function of one price."""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PLACES = {"Hub": (0.0, 0.0), "A": (-1.0, 1.0), "B": (0.0, 1.6), "C": (1.3, 1.0)}
LINKS = {("Hub", "A"): 2, ("Hub", "B"): 3, ("Hub", "C"): 4, ("A", "B"): 6, ("B", "C"): 9}
BEST_TREE = {("Hub", "A"), ("Hub", "C"), ("A", "B")}
CHEAPEST_BY_DEGREE = {
    3: 9,
    2: 12,
    1: 17,
}  # These are the cheapest trees, by their links at the hub.
LIMIT = 2


def draw_towns(ax: Axes) -> None:
    """Draw the possible links with their costs, and the best tree within the limit in bold."""
    for link, cost in LINKS.items():
        ends = np.array([PLACES[town] for town in link])
        is_chosen = link in BEST_TREE
        ax.plot(*ends.T, color="C0" if is_chosen else "0.75", linewidth=4 if is_chosen else 1.5)
        ax.text(*ends.mean(axis=0), str(cost), ha="center", va="center", backgroundcolor="white")
    circle = {"boxstyle": "circle", "facecolor": "white"}
    for town, place in PLACES.items():
        ax.text(*place, town, ha="center", va="center", bbox=circle)
    ax.set(title="The best tree with two links at the hub", aspect="equal")
    ax.margins(0.15)
    ax.set_axis_off()


def draw_bound(ax: Axes) -> np.ndarray:
    """Draw each tree's priced cost and their minimum, and return that minimum."""
    prices = np.linspace(0, 8, 81)
    lines = []
    for degree, cost in CHEAPEST_BY_DEGREE.items():
        lines.append(cost + prices * (degree - LIMIT))
        label = f"{degree} at the hub, cost {cost}"
        ax.plot(prices, lines[-1], "--", color=f"C{degree}", linewidth=1, label=label)
    bounds = np.min(lines, axis=0)
    ax.plot(prices, bounds, color="C0", linewidth=3, label="the lower bound")
    ax.set(title="The bound at each price", xlabel="price λ", ylabel="cost", ylim=(8, 19))
    ax.legend(loc="upper center", fontsize="small", ncols=2)
    return bounds


def main(picture: str) -> np.ndarray:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    towns, prices = figure.subplots(1, 2)
    draw_towns(towns)
    bounds = draw_bound(prices)
    figure.savefig(picture, dpi=90)
    return bounds


if __name__ == "__main__":
    main(sys.argv[1])
