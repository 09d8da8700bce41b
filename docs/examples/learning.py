"""Train a small network to predict multipliers, with the dual function itself as its reward."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import lagjax

SIZE = 20
NEAREST = 6
PROBLEM = lagjax.generate("hamiltonian", SIZE)  # It is a complete graph with all limits 2.
DUAL = lagjax.dual(PROBLEM, "degree")
TAILS, HEADS = PROBLEM.edges.T

Layers = list[Array]


def instances(key: Array, count: int) -> Array:
    """Return the distances between random points in a square."""
    points = jax.random.uniform(key, (count, SIZE, 2))
    return jnp.linalg.norm(points[:, TAILS] - points[:, HEADS], axis=2)


def predict(layers: Layers, weights: Array) -> Array:
    """Predict each vertex's multiplier from its shortest edges, and its nearest neighbours'."""
    matrix = jnp.full((SIZE, SIZE), 9.0).at[TAILS, HEADS].set(weights).at[HEADS, TAILS].set(weights)
    nearness, neighbours = jax.lax.top_k(-matrix, NEAREST)
    local = 10 * (nearness + 0.25)
    features = jnp.hstack([local, local[neighbours[:, :4]].reshape(SIZE, -1), jnp.ones((SIZE, 1))])
    for layer in layers[:-1]:
        features = jnp.tanh(features @ layer)
    prices = features @ layers[-1] / 10
    return prices - prices.min()


def trained(steps: int) -> Layers:
    shapes = (5 * NEAREST + 1, 32), (32, 32), (32,)
    keys = jax.random.split(jax.random.key(0), len(shapes))
    layers = [0.1 * jax.random.normal(key, shape) for key, shape in zip(keys, shapes, strict=True)]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    def loss(layers: Layers, batch: Array) -> Array:
        return -jax.vmap(lambda weights: DUAL.evaluate(weights, predict(layers, weights)))(
            batch
        ).mean()

    def step(state: tuple, key: Array) -> tuple[tuple, None]:
        layers, moments = state
        update, moments = optimiser.update(jax.grad(loss)(layers, instances(key, 32)), moments)
        return (optax.apply_updates(layers, update), moments), None

    keys = jax.random.split(jax.random.key(1), steps)
    with jax.numpy_dtype_promotion("standard"):  # The library optax mixes its counts with floats.
        return jax.lax.scan(step, (layers, optimiser.init(layers)), keys)[0][0]


def main(picture: str, steps: int = 3000, budgets: tuple = (1, 3, 5, 10, 20, 40)) -> np.ndarray:
    unseen = instances(jax.random.key(2), 256)
    guesses = jax.vmap(partial(predict, trained(steps)))(unseen)
    converged = jax.vmap(lagjax.dual(PROBLEM, iterations=1000))(unseen)
    best = DUAL.certify(unseen, converged.multipliers)

    def gaps(iterations: int) -> list[float]:
        """Return the gaps from zero and from the prediction, each with the best of a few sizes."""
        dual = lagjax.dual(PROBLEM, iterations=iterations)
        run = jax.jit(jax.vmap(lambda w, s, rule: dual(w, start=s, rule=rule), (0, 0, None)))
        rules = [lagjax.rules.Momentum(size, 0.9) for size in (0.3, 0.6, 1.2, 2.5, 5.0)]

        def gap(starts: Array, rule: lagjax.rules.Rule) -> float:
            bounds = dual.certify(unseen, run(unseen, starts, rule).multipliers)
            return 100 * np.mean(1 - bounds / best)

        return [min(gap(starts, rule) for rule in rules) for starts in (0 * guesses, guesses)]

    table = np.array([gaps(iterations) for iterations in budgets])
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.add_subplot(xlabel="iterations", ylabel="% below the converged bound", yscale="log")
    ax.plot(budgets, table, "o-", label=["from zero", "from the prediction"])
    ax.legend()
    figure.savefig(picture, dpi=90)
    print(np.column_stack([budgets, table]).round(3))
    return table


if __name__ == "__main__":
    main(sys.argv[1])
