"""Test each step rule on the same problems, and the notation for rules."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lagjax
from lagjax.rules import Deflected, Diminishing, Iterate, Momentum, Optax, Subgradient, Volume
from lagjax.rules._notation import as_rule
from tests import oracles
from tests.instances import small
from tests.sampling import usually

PROBLEM = next(
    problem
    for problem in (small("mstcc", seed, vertices=7, edges=13) for seed in range(100))
    if (best := oracles.optimum(problem)) and oracles.tree_lp(problem) < best - 1
)
LP = oracles.tree_lp(PROBLEM)


@usually("momentum")
@pytest.mark.parametrize(
    "rule",
    [
        Momentum(),
        "bundle",
        "bundle:size=2",
        Subgradient(),
        Deflected(),
        Diminishing(),
        Volume(),
        Optax(optax.adam, learning_rate=0.01),
        "sgd:learning_rate=0.003,momentum=0.9,nesterov=true",
        "dowg",
        "cocob",
        optax.sgd(optax.cosine_decay_schedule(0.1, 2000)),
    ],
    ids=lambda rule: str(as_rule(rule)),
)
def test_every_rule_nears_the_lp(rule):
    result = lagjax.bound(PROBLEM, "conflicts", rule, iterations=3000)
    assert result.history[0] < 0.97 * LP
    assert 0.995 * LP <= result.lower_bound <= LP + 1e-6, result


def test_a_known_upper_bound_steers_polyak_steps_and_is_not_reported():
    def run(upper_bound):
        return lagjax.bound(PROBLEM, "conflicts", "subgradient", upper_bound=upper_bound)

    unknown, known, wrong = run(None), run(LP + 1), run(0)
    assert not np.array_equal(known.history, unknown.history)
    for result in (known, wrong):
        assert result.lower_bound == pytest.approx(LP, rel=1e-3)
        oracles.assert_sound(PROBLEM, result)


def test_deflected_steps_turn_back_after_an_overshoot():
    rule, here, zero = Deflected(), jnp.zeros(1), jnp.zeros(())
    state = rule.init(here)
    for slope in (1.0, -1.0):
        values = zero, jnp.array([slope]), here, zero, jnp.inf, 0, jnp.inf, 0
        step = rule.step(state, Iterate(here, *values, project=lambda point: point))
        assert np.sign(step.multipliers) == slope
        state = step.state


@pytest.mark.parametrize("rule", [Momentum(), lagjax.rules.Rounds()], ids=str)
@pytest.mark.parametrize("remaining", [0, -5])
def test_a_run_that_outlasts_its_expected_iterations_steps_as_with_no_limit(rule, remaining):
    def step(remaining):
        here, zero = jnp.zeros(1), jnp.zeros(())
        values = zero, jnp.ones(1), here, zero, jnp.inf, 9, zero + remaining, 0
        taken = rule.step(rule.init(here), Iterate(here, *values, project=lambda point: point))
        return float(taken.multipliers[0]), float(taken.weight)

    assert step(remaining) == step(jnp.inf)


def test_the_volume_average_nearly_solves_the_lp():
    result = lagjax.bound(PROBLEM, "conflicts", Volume(), iterations=5000)
    matrix, limits = oracles.side_rows(PROBLEM)
    assert result.status == "converged"
    assert np.all(matrix @ result.primal <= limits + 0.021)
    assert result.primal.sum() == pytest.approx(6, abs=1e-3)
    assert PROBLEM.weights @ result.primal == pytest.approx(LP, rel=2e-3)


def test_diverging_steps_keep_the_best_bound():
    result = lagjax.bound(PROBLEM, "conflicts", "sgd:learning_rate=1e38", iterations=100)
    assert result.status == "error" and "diverged" in result.message
    assert result.lower_bound == oracles.networkx_tree_cost(7, PROBLEM.edges, PROBLEM.weights)


@pytest.mark.parametrize(
    "rule", [Volume(), Volume(alpha=0.125, reds=20), Optax("adam", b1=0.5, patience=7)], ids=str
)
def test_a_rule_reads_back_from_its_text(rule):
    assert as_rule(str(rule)) == rule


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("newton", "unknown rule 'newton'; choose from momentum"),
        ("volume:beta=1", "no setting 'beta'; choose from factor"),
        ("volume:alpha=2", "alpha must be a finite number above 0 and at most 1"),
        ("volume:alpha=nan", "alpha must be"),
        ("volume:alpha=big", "must be a number"),
        ("volume:alpha", "write each setting once"),
        ("adam:speed=1", "adam: .*speed"),
    ],
)
def test_a_bad_rule_names_the_cause(text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.bound(PROBLEM, rule=text)
