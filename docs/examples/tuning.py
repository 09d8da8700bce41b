"""Tune a step rule inside `jit`: by a grid, and by the gradient through the steps."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import lagjax
from lagjax.rules import Momentum


def main(picture: str, points: int = 16, steps: int = 150) -> tuple[float, float, float]:
    problem = lagjax.generate("hamiltonian", 20)
    dual = lagjax.dual(problem, "degree", iterations=20, unroll=True)
    weights = problem.weights * np.random.default_rng(0).lognormal(0, 0.3, (64, problem.num_edges))

    def mean_value(setting: Array) -> Array:
        """Return the mean dual value, from the log of the size and the logit of the momentum."""
        rule = Momentum(size=jnp.exp(setting[0]), momentum=jax.nn.sigmoid(setting[1]))
        return jax.vmap(lambda costs: dual(costs, rule=rule).value)(weights).mean()

    sizes = np.linspace(-3, 3, points)
    momenta = np.linspace(-3, 4, points)
    grid = np.stack(np.meshgrid(sizes, momenta), axis=2)
    values = jax.jit(jax.vmap(jax.vmap(mean_value)))(grid)

    optimiser = optax.adam(0.1)

    def climb(state: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        setting, moments = state
        value, slope = jax.value_and_grad(mean_value)(setting)
        update, moments = optimiser.update(-slope, moments)
        return (setting + update, moments), (setting, value)

    first = jnp.array([-2.5, 3.0])
    with jax.numpy_dtype_promotion("standard"):  # The library optax mixes its counts with floats.
        _, (path, climbed) = jax.lax.scan(climb, (first, optimiser.init(first)), length=steps)

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.add_subplot(xlabel="log of the size", ylabel="logit of the momentum")
    top = max(values.max(), climbed.max())
    short = 100 * (1 - values / top) + 0.01
    mesh = ax.pcolormesh(sizes, momenta, short, norm="log", cmap="viridis_r")
    figure.colorbar(mesh, label="% below the best, + 0.01")
    ax.plot(*path.T, ".-", color="red", markersize=3)
    figure.savefig(picture, dpi=90)
    means = float(climbed[0]), float(climbed.max()), float(values.max())
    print("mean value at first {:.1f}, by gradient {:.1f}, by grid {:.1f}".format(*means))
    return means


if __name__ == "__main__":
    main(sys.argv[1])
