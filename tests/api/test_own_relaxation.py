"""Test a user's own relaxation, right and wrong, which takes the cheapest `wanted` items."""

import threading
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lagjax
from experiments.covers import highs, random_cover

pytestmark = pytest.mark.filterwarnings("error")
COSTS = np.array([4.0, 1, 5, 2, 3])


class Cheapest(NamedTuple):
    costs: np.ndarray
    wanted: float

    def start(self):
        return 0.0

    def project(self, price):
        return jnp.maximum(price, 0)

    def evaluate(self, price):
        chosen = (self.costs < price).astype(price.dtype)
        missing = self.wanted - chosen.sum()
        cost = self.costs @ chosen
        feasible = jnp.where(missing <= 0, cost, jnp.inf)
        return lagjax.Evaluation(cost + price * missing, missing, chosen, feasible)

    def certify(self, price):
        return self.wanted * price + np.minimum(self.costs - price, 0).sum()


class Flipped(Cheapest):
    def evaluate(self, price):
        evaluation = super().evaluate(price)
        return evaluation._replace(subgradient=-evaluation.subgradient)


class Boastful(Cheapest):
    def certify(self, price):
        return super().certify(price) + 50


class BoastfulWithNoCost(Boastful):
    def evaluate(self, price):
        return super().evaluate(price)._replace(cost=jnp.inf)


def test_each_of_a_batch_has_its_own_name_and_both_bounds():
    batch = [Cheapest(COSTS, float(wanted)) for wanted in range(4)]
    results = lagjax.bound(batch, iterations=300)
    assert [each.instance for each in results] == [f"Cheapest #{n}" for n in (1, 2, 3, 4)]
    for wanted, result in enumerate(results):
        assert result.lower_bound == pytest.approx(np.sort(COSTS)[:wanted].sum())
        assert result.upper_bound == pytest.approx(result.lower_bound) and result.gap >= 0
    assert lagjax.bound(batch[1], iterations=5).instance == "Cheapest"
    swept = lagjax.sweep(batch[:2], ["momentum", "volume"], iterations=20)
    assert {row["instance"] for row in swept} == {"Cheapest #1", "Cheapest #2"}


def test_a_cost_in_float32_is_no_upper_bound():
    assert lagjax.bound(Cheapest(COSTS, 2.0), iterations=300, dtype="float32").upper_bound is None


def test_an_unbounded_dual_is_infeasible():
    result = lagjax.bound(Cheapest(COSTS, 6.0), iterations=100_000)
    assert (result.status, result.lower_bound) == ("infeasible", None)
    dear = lagjax.bound(Cheapest(1e120 * COSTS, 2.0), iterations=100_000)
    assert dear.status != "infeasible" and dear.lower_bound <= 3.000001e120


def test_a_bound_above_its_own_solution_is_an_error():
    result = lagjax.bound(Boastful(COSTS, 2.0), iterations=300)
    assert (result.status, result.lower_bound) == ("error", None)
    assert "contradicts itself" in result.message


@pytest.mark.parametrize(
    ("kind", "text"), [(Flipped, "sign"), (BoastfulWithNoCost, "may be false")]
)
def test_answers_that_disagree_get_a_warning(kind, text):
    with pytest.warns(UserWarning, match=text):
        lagjax.bound(kind(COSTS, 2.0), iterations=300)


def test_solve_says_what_takes_a_relaxation():
    assert "use bound" in lagjax.solve(Cheapest(COSTS, 2.0)).message


class CallsBack(Cheapest):
    def evaluate(self, price):
        def choose(costs, price):
            threads.add(threading.current_thread().name)
            return (np.asarray(costs) < price).astype(price.dtype)

        shape = jax.ShapeDtypeStruct(self.costs.shape, price.dtype)
        chosen = jax.jit(partial(jax.pure_callback, choose, shape))(self.costs, price)
        missing = self.wanted - jax.nn.relu(chosen).sum()
        return lagjax.Evaluation(self.costs @ chosen + price * missing, missing, chosen)


threads = set()


def test_a_callback_runs_on_the_runs_own_thread_in_its_precision():
    batch = [CallsBack(np.arange(1.0, 50_001), wanted) for wanted in (2.0, 3.0)]
    assert [each.lower_bound for each in lagjax.bound(batch, iterations=100)] == [3, 6]
    assert all(name.startswith(("lagjax", "MainThread")) for name in threads)


class Cover(NamedTuple):
    rows: np.ndarray
    costs: np.ndarray

    def start(self):
        return np.zeros(len(self.rows))

    def project(self, prices):
        return jnp.maximum(prices, 0)

    def evaluate(self, prices):
        chosen = (self.costs < prices @ self.rows).astype(prices.dtype)
        missing = 1 - self.rows @ chosen
        return lagjax.Evaluation(self.costs @ chosen + prices @ missing, missing, chosen)

    def certify(self, prices):
        return prices.sum() + np.minimum(self.costs - prices @ self.rows, 0).sum()


def test_the_default_rule_finds_the_costs_units():
    model = random_cover(40, 120, 0.1, 0)
    units = np.array([1e-9, 1e-3, 1, 1e9])
    batch = [Cover(model.rows.toarray(), unit * model.costs) for unit in units]
    bounds = [each.lower_bound for each in lagjax.bound(batch, iterations=200)]
    assert np.all(bounds / units > 0.99 * highs(model, "highs-ds"))
