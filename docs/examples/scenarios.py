"""Bound many cost scenarios on one network, and draw the bounds' distribution."""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import lagjax


def main(picture: str, scenarios: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    network = lagjax.generate("hamiltonian", 20)
    dual = lagjax.dual(network, "degree", iterations=100)
    factors = np.random.default_rng(0).lognormal(0, 0.3, (scenarios, network.num_edges))
    weights = network.weights * factors

    # Blocks of 64 stay in a CPU's cache. On a GPU, use `jax.vmap(dual)`.
    runs = jax.lax.map(dual, weights, batch_size=64)
    bounds = dual.certify(weights, runs.multipliers)
    plain = dual.certify(weights, np.zeros(dual.shape))  # These are the minimum spanning trees.

    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.add_subplot(xlabel="cost", ylabel="scenarios")
    ax.hist(plain, 80, color="0.75", label="with no degree limits")
    ax.hist(bounds, 80, alpha=0.8, label="certified bound with the limits")
    ax.margins(y=0.25)
    ax.legend()
    figure.savefig(picture, dpi=90)
    print("5%, 50% and 95% quantiles:", np.quantile(bounds, [0.05, 0.5, 0.95]).round(1))
    return plain, bounds


if __name__ == "__main__":
    main(sys.argv[1])
