"""Use PyEPO's JAX losses with `lagjax.optimum` as their solver. It needs `pip install pyepo`."""

import jax
import numpy as np
from pyepo import EPO
from pyepo.func.jax import SPOPlus
from pyepo.model.mpax import optMpaxModel
from pyepo.model.opt import optModel

import lagjax


class ExactModel(optMpaxModel):
    """PyEPO calls this class directly and any other through a callback. It needs no MPAX."""

    def __init__(self, model: lagjax.Model) -> None:
        self.modelSense = EPO.MAXIMIZE if model.maximise else EPO.MINIMIZE
        self.sign = -1 if model.maximise else 1
        self.size = len(model.costs)
        self.optimum = jax.vmap(lagjax.optimum(model))
        optModel.__init__(self)

    def _getModel(self) -> tuple:
        return None, list(range(self.size))

    def batch_optimize(self, costs: jax.Array) -> tuple:
        """Solve a batch, whose costs PyEPO hands over as ones to minimise."""
        best = self.optimum(self.sign * costs)
        return best.solution, self.sign * best.value, best.proved


if __name__ == "__main__":
    random = np.random.default_rng(0)
    rows = random.integers(300, 800, (2, 32))
    knapsack = lagjax.Model(
        np.ones(32), lagjax.oracles.subset(), rows=rows, upper=4000, maximise=True
    )
    values, predicted = random.uniform(1, 9, (2, 64, 32)).astype(np.float32)
    solve = jax.jit(jax.vmap(lagjax.optimum(knapsack)))
    best = solve(values)

    step = jax.jit(jax.value_and_grad(SPOPlus(ExactModel(knapsack))))
    loss, slopes = step(predicted, values, best.solution, best.value)
    assert np.allclose(64 * slopes, 2 * (solve(2 * predicted - values).solution - best.solution))
    assert "callback" not in step.lower(predicted, values, best.solution, best.value).as_text()
    print(f"The SPO+ loss is {loss:.2f}.")
