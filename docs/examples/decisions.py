"""Train a linear model to predict the values of a knapsack's items, by the decisions that follow.

It is trained once with the SPO+ loss, which calls the exact solver, and once with squared errors.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import lagjax

ITEMS = 32
FEATURES = 5
RANDOM = np.random.default_rng(0)
KNAPSACK = lagjax.Model(
    np.ones(ITEMS),
    lagjax.oracles.subset(),
    rows=RANDOM.integers(300, 800, (2, ITEMS)),
    upper=4000,
    maximise=True,
)
MIXING = RANDOM.integers(2, size=(FEATURES, ITEMS)).astype(np.float32)
solve = jax.jit(jax.vmap(lagjax.optimum(KNAPSACK)))

Loss = Callable[[Array, Array, Array], Array]


def examples(key: Array, count: int) -> tuple[Array, Array]:
    """Return features, and the items' true values, which are far from linear in them."""
    first, second = jax.random.split(key)
    features = jax.random.normal(first, (count, FEATURES))
    noise = jax.random.uniform(second, (count, ITEMS), minval=0.8, maxval=1.2)
    values = ((features @ MIXING / FEATURES**0.5 + 3) / 3.5) ** 6 + 0.05
    return jnp.hstack([features, jnp.ones((count, 1))]), values * noise


def spo_plus(predicted: Array, values: Array, best: Array) -> Array:
    """Return the loss of Elmachtoub and Grigas (2022), as it reads for a maximisation."""
    shifted = 2 * predicted - values
    return jnp.mean(solve(shifted).value - jnp.sum(shifted * best, axis=1))


def squared_error(predicted: Array, values: Array, best: Array) -> Array:
    """Return the usual loss, which knows nothing of the decision."""
    return jnp.mean((predicted - values) ** 2)


def trained(loss: Loss, batches: tuple[Array, Array, Array], epochs: int) -> list[Array]:
    """Return the model's weights before the training, and after each epoch."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, epochs * len(batches[0])))

    def step(state: tuple, batch: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        weights, moments = state
        features, values, best = batch
        slopes = jax.grad(lambda weights: loss(features @ weights, values, best))(weights)
        update, moments = optimiser.update(slopes, moments)
        return (optax.apply_updates(weights, update), moments), None

    epoch = jax.jit(lambda state: jax.lax.scan(step, state, batches)[0])
    weights = jnp.zeros((FEATURES + 1, ITEMS)).at[-1].set(0.5)
    states = [(weights, optimiser.init(weights))]
    with jax.numpy_dtype_promotion("standard"):  # The library optax mixes its counts with floats.
        for _ in range(epochs):
            states.append(epoch(states[-1]))
    return [weights for weights, _ in states]


def main(picture: str, count: int = 1024, epochs: int = 20, batch: int = 64) -> np.ndarray:
    features, values = examples(jax.random.key(0), count)
    data = features, values, solve(values).solution
    batches = jax.tree.map(lambda array: array.reshape(-1, batch, array.shape[1]), data)
    unseen_features, unseen_values = examples(jax.random.key(1), count)
    attainable = solve(unseen_values).value.sum()

    def regret(weights: Array) -> float:
        """Return the percentage of the attainable value that the predictions' decisions lose."""
        decisions = solve(unseen_features @ weights).solution
        return 100 * float(1 - jnp.sum(decisions * unseen_values) / attainable)

    losses = {"SPO+": spo_plus, "squared error": squared_error}
    table = np.array(
        [list(map(regret, trained(loss, batches, epochs))) for loss in losses.values()]
    )
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.add_subplot(xlabel="epoch", ylabel="regret on unseen examples, %", yscale="log")
    ax.plot(table.T, "o-", label=list(losses))
    ax.set_xticks(range(0, epochs + 1, 5))
    ax.set_yticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.legend()
    figure.savefig(picture, dpi=90)
    print(table[:, [0, -1]].round(2))
    return table


if __name__ == "__main__":
    main(sys.argv[1])
