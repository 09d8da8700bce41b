"""Make small general models with every feature, and list all their solutions' values."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import lagjax
from lagjax import oracles
from tests.easy_sets import easy_set

easy_set = cache(easy_set)


@cache
def oracle_of(kind, seed):
    """Return an oracle. A user's one lists a built-in set's members, and is compiled only once."""
    if not kind.startswith("own"):
        name, arguments, points = easy_set(kind, seed)
        return getattr(oracles, name)(*arguments), points
    points = easy_set("knapsacks", 0)[2]
    if kind == "own, plain":
        return oracles.own(lambda costs: points[(points @ costs).argmin()], traced=False), points
    return oracles.own(
        lambda costs: jnp.asarray(points)[(points.astype(costs.dtype) @ costs).argmin()]
    ), points


def small_model(kind, seed, *features):
    """Return the model, its feasible points, and their values from the best on."""
    oracle, points = oracle_of(kind, 0 if kind.startswith("own") else seed)
    random = np.random.default_rng(100 + seed)
    size = points.shape[1]
    costs = random.integers(-9, 20, size) + 0.0
    if "fractions" in features:
        costs += random.integers(1024, size=size) / 1024
    if "wide" in features:
        costs[random.integers(size, size=2)] = 1e14
    values = points @ costs
    keywords = {"maximise": seed % 3 == 2}
    fits = np.ones(len(points), bool)

    if "no rows" not in features:
        rows, lower, upper = three_rows(points, random, is_feasible=seed % 5 != 4)
        if "fractions" in features:
            units = 2.0 ** np.array([-30, -1, 40])
            rows, lower, upper = rows * units[:, None], lower * units, upper * units
        fits = np.all((lower <= points @ rows.T) & (points @ rows.T <= upper), axis=1)
        keywords |= {"rows": rows, "lower": lower, "upper": upper}
    if "separate" in features:
        stated = [keywords.pop(key) for key in ("rows", "lower", "upper")]
        keywords["separate"] = lambda point: broken(point, *stated)
    if "conflicts" in features:
        keywords["conflicts"] = np.array([random.choice(size, 2, replace=False) for _ in range(4)])
        fits &= ~points[:, keywords["conflicts"]].all(axis=2).any(axis=1)
    if "pair costs" in features:
        keywords["pair_costs"] = random.integers(-4, 6, (size, size))
        values = values + np.einsum("si,ij,sj->s", points, keywords["pair_costs"], points)

    best_first = np.sort(values[fits])[:: -1 if keywords["maximise"] else 1]
    return lagjax.Model(costs, oracle, **keywords), points[fits], best_first


def three_rows(points, random, is_feasible):
    """Draw one row with a lower limit, one with an upper limit, and an equation."""
    shape = 3, points.shape[1]
    rows = 1.0 * random.integers(-3, 4, shape) * (random.random(shape) < 0.6)
    loads = rows @ points[random.integers(len(points))]
    loads[2] += 0 if is_feasible else 0.5
    return rows, loads - [1, np.inf, 0], loads + [np.inf, 1, 0]  # noqa: RUF005


def broken(point, rows, lower, upper):
    loads = rows @ point
    wrong = (loads < lower) | (loads > upper)
    return (rows[wrong], lower[wrong], upper[wrong]) if wrong.any() else None
