"""Test `lagjax.Model` as its users meet it: their code, their mistakes, and every call."""

import pickle
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import lagjax
from experiments.covers import highs, random_cover
from lagjax import InputError, Model, oracles
from tests.conftest import compilations
from tests.models import small_model
from tests.proofs.test_certificates import forge
from tests.sampling import only_thorough, usually

ANY = oracles.subset()
ROW = {"rows": [[1, 1]]}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Model([1, np.nan], ANY), r"costs\[1\]: nan is not a finite"),
        (lambda: Model([[1, 2]], ANY), "costs must have one number for each variable"),
        (lambda: Model([], ANY), "at least one variable"),
        (lambda: Model([1, 2], oracles.subset), "oracle cannot be a function"),
        (lambda: Model([1, 2], oracles.assignment(2)), "has 4 variables, and costs has 2"),
        (lambda: Model([1, 2], ANY, rows=[[1, 2, 3]]), "rows must have shape k×2"),
        (lambda: Model([1, 2], ANY, rows=sparse.eye_array(3)), "rows must have shape k×2"),
        (lambda: Model([1, 2], ANY, rows=sparse.diags_array([1, np.nan])), r"rows\[1\]: nan"),
        (lambda: Model([1, 2], ANY, rows=[[1e-200, 0]]), "scale the row up"),
        (lambda: Model([1, 2], ANY, **ROW, lower=[1, 1]), "lower must have shape 1"),
        (lambda: Model([1, 2], ANY, **ROW, upper=np.nan), r"upper\[0\]: nan"),
        (lambda: Model([1, 2], ANY, **ROW, lower=np.inf), r"lower\[0\]: inf"),
        (lambda: Model([1, 2], ANY, **ROW, lower=2, upper=1), "2, is above its upper limit, 1"),
        (lambda: Model([1, 2], ANY, lower=1), "there are no rows"),
        (lambda: Model([1, 2], ANY, conflicts=[(0, 2)]), "there is no variable 2"),
        (lambda: Model([1, 2], ANY, pair_costs=[[1]]), "pair_costs must have shape 2×2"),
        (lambda: Model([1, 2], ANY, repair=[0]), "repair must be a function"),
        (lambda: oracles.subset(1.5), "size must be a whole number"),
        (lambda: oracles.one_tree([(0, 1), (1, 0)]), r"edge \(1, 0\) is listed twice"),
        (lambda: oracles.spanning_tree([(1, 1)]), "is a loop"),
        (lambda: oracles.arborescence([(0, 1)], 2), "the root 2 is not one of"),
        (lambda: oracles.knapsacks([[1.5]], 2), "1.5 is not a whole number"),
        (lambda: oracles.knapsacks([[1], [1]], [2]), "capacities must have shape 2"),
        (lambda: oracles.knapsacks([[10**9, 10**9 + 1]], 15 * 10**8), "coarser unit"),
        (lambda: oracles.own(3), "must be a function"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Model([1, 2], ANY, **ROW, lower=3), "row 0 cannot reach its lower limit, 3"),
        (Model([1, 2], ANY, **ROW, upper=-1), "row 0 cannot be as low"),
        (Model([1, 2], oracles.subset(3)), "has only 2 variables"),
        (Model([1, 2], oracles.one_tree([(0, 1), (1, 2)])), "fewer than two edges"),
        (Model([1, 2], oracles.arborescence([(0, 1), (2, 1)])), "to vertex 2"),
    ],
)
def test_plain_infeasibility_is_explained_and_proved(model, cause, tmp_path):
    result = lagjax.bound(model)
    assert result.status == "infeasible" and cause in result.message
    result.save_certificate(tmp_path / "c.npz")
    assert lagjax.verify(model, tmp_path / "c.npz")["status"] == "infeasible"


def three_of(choose, traced=False):
    """Return a model that takes three of eight items, with a row that the three cheapest break."""
    oracle = oracles.own(choose, traced=traced)
    return Model(np.arange(8) + 1, oracle, rows=np.arange(8), lower=9)


def cheapest_three(costs):
    return costs.argsort().argsort() < 3


def test_results_and_certificates_say_that_they_trust_an_oracle(monkeypatch, tmp_path):
    monkeypatch.delattr(jax, "pure_callback")
    model = three_of(cheapest_three)
    result = lagjax.solve(model, certificate=True)
    assert (result.status, result.upper_bound) == ("optimal", 12)
    assert result.to_dict()["trusted"] == ["oracle"] and "trusts your oracle" in result.message
    result.save_certificate(tmp_path / "c.npz")
    assert '"trusted": ["oracle"]' in str(np.load(tmp_path / "c.npz")["header"])
    assert lagjax.verify(model, tmp_path / "c.npz")["trusted"] == ["oracle"]
    assert "trusted" not in lagjax.bound(Model([1], ANY), iterations=1).to_dict()
    with pytest.raises(InputError, match="cannot hold a function"):
        lagjax.write(model, tmp_path / "m.json")
    with pytest.raises(InputError, match="plain Python"):
        lagjax.dual(model)


@pytest.mark.parametrize(
    ("choose", "traced", "cause"),
    [
        (lambda costs: cheapest_three(-costs), False, "another of its own answers beats"),
        (lambda costs: cheapest_three(-costs), True, "another of its own answers beats"),
        (lambda costs: cheapest_three(abs(costs)), False, "costs of either sign"),
        (lambda costs: costs.argsort()[:3], False, r"a 0 or a 1 for each of the 8 variables"),
        (lambda costs: cheapest_three(costs) / 2, False, "not 0.5"),
        (lambda costs: cheapest_three(np.asarray(costs)), True, "traced=False"),
    ],
)
def test_a_wrong_oracle_is_an_error_with_no_bound(choose, traced, cause):
    result = lagjax.solve(three_of(choose, traced))
    assert result.status == "error" and cause in result.message
    assert result.lower_bound is None


def test_a_warm_start_from_another_oracle_proves_nothing():
    first = lagjax.bound(three_of(lambda costs: costs.argsort().argsort() < 5), iterations=50)
    second = lagjax.bound(three_of(cheapest_three), warm_start=first, iterations=50)
    assert second.lower_bound <= 12 < first.lower_bound


def subtours(point):
    """Separate a directed tour of six cities: each part of the support must be left."""
    count, parts = connected_components(point.reshape(6, 6) > 0.2, connection="strong")
    inside = parts == np.arange(count)[:, None]
    return (
        ((inside[:, :, None] & ~inside[:, None]).reshape(count, -1), 1, np.inf)
        if count > 1
        else None
    )


def test_separated_rows_bind_and_are_named_in_the_proof(tmp_path):
    places = np.random.default_rng(1).random((6, 2)) + np.arange(6)[:, None] // 2
    lengths = np.rint(100 * np.linalg.norm(places[:, None] - places, axis=2)) + 999 * np.eye(6)
    best = min(
        lengths[order, np.roll(order, 1)].sum() for order in map(list, permutations(range(6)))
    )
    model = Model(lengths.ravel(), oracles.assignment(6), separate=subtours)
    plain = Model(lengths.ravel(), oracles.assignment(6))
    result = lagjax.bound(model, iterations=1000)
    assert 0.9 * best < result.lower_bound <= best and result.trusted == ["separate"]
    assert lagjax.solve(model).upper_bound == best

    result.save_certificate(path := tmp_path / "c.npz")
    rows = lagjax.verify(model, path)["trusted_rows"]
    assert rows and all(set(row["coefficients"]) == {row["upper"]} == {-1} for row in rows)
    assert lagjax.bound(model, warm_start=path, iterations=1).lower_bound >= result.lower_bound
    other = Model(lengths.ravel(), oracles.assignment(6), separate=lambda point: None)
    assert lagjax.bound(other, warm_start=result, iterations=1).lower_bound < 0.9 * best
    forge(path, True, instance_hash=lambda _: plain._digest)
    with pytest.raises(InputError, match="has no separate"):
        lagjax.verify(plain, path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"multipliers": lambda prices: -prices}, "prices a limit that its row lacks"),
        ({"multipliers": lambda prices: prices / 2}, "proves only"),
        ({"multipliers": lambda prices: prices[1:]}, "do not fit"),
        ({"solution": lambda prices: prices[1:]}, "not feasible"),
    ],
)
def test_false_certificates_are_refused(change, cause, tmp_path):
    model = random_cover(12, 30, 0.2, 0)
    lagjax.bound(model, iterations=300).save_certificate(tmp_path / "c.npz")
    forge(tmp_path / "c.npz", True, **change)
    with pytest.raises(InputError, match=cause):
        lagjax.verify(model, tmp_path / "c.npz")


def test_a_repair_is_used_and_is_checked():
    cover = random_cover(12, 30, 0.2, 0)

    def bound(repair):
        model = Model(cover.costs, ANY, rows=cover.rows, lower=1, repair=repair)
        return lagjax.bound(model, iterations=1)

    assert bound(lambda costs, primal: range(30)).upper_bound == cover.costs.sum()
    usual = bound(None).upper_bound
    assert bound(lambda costs, primal: [0]).upper_bound == usual < cover.costs.sum()
    for answer, cause in ([30], "no variable 30"), (np.ones(30, bool), "not a mask"), ("x", "real"):
        failed = bound(lambda costs, primal, answer=answer: answer)
        assert failed.status == "error" and cause in failed.message and failed.lower_bound > 0
    wrong = Model([-1, -1], ANY, separate=lambda point: ([[1]], 0, 1))
    assert "separate gave bad rows" in lagjax.bound(wrong).message


def test_a_core_ends_in_the_bound_of_all_the_columns():
    model = random_cover(150, 4000, 0.05, 0)
    lp = highs(model, "highs-ds")
    assert 0.997 * lp < lagjax.bound(model, iterations=3000).lower_bound <= lp + 1e-9


@only_thorough
def test_sweeps_campaigns_checkpoints_and_pickles(tmp_path):
    models = [random_cover(12, 30, 0.2, seed) for seed in range(4)]
    optima = [result.upper_bound for result in lagjax.solve(models)]
    table = lagjax.sweep(models, "momentum:size=1,2", iterations=200)
    assert all(
        0.8 * optima[at // 2] < row["lower_bound"] <= optima[at // 2]
        for at, row in enumerate(table)
    )

    for number, model in enumerate(models):
        lagjax.write(pickle.loads(pickle.dumps(model)), tmp_path / f"{number}.json")
    (tmp_path / "c.toml").write_text("instances = ['*.json']\ncommand = 'solve'")
    records = sorted(lagjax.run(tmp_path / "c.toml"), key=lambda record: record["instance"])
    assert [record["upper_bound"] for record in records] == optima

    model, _, values = small_model("subset", 0, "separate", "conflicts", "fractions")
    options = {"checkpoint": tmp_path / "search", "certificate": True, "solutions": 3}
    assert lagjax.solve(model, nodes=2, **options).status == "iteration_limit"
    result = lagjax.solve(model, **options)
    assert [each["cost"] for each in result.solutions] == values[:3].tolist()
    result.save_certificate(tmp_path / "c.npz")
    assert lagjax.verify(model, tmp_path / "c.npz")["lower_bound"] == values[0]


@only_thorough
def test_a_cluster_branches_on_a_users_own_oracle(cluster):
    model = three_of(lambda costs: costs.argsort().argsort() < 3)
    result = lagjax.solve(model, scheduler=cluster[0], solutions=4)
    assert [each["cost"] for each in result.solutions] == [12] * 4


@usually("own")
@pytest.mark.parametrize("kind", ["subset", "assignment", "own"])
def test_dual_is_a_function_of_a_models_costs(kind):
    model, points, _ = small_model(kind, 2)
    function = lagjax.dual(model, iterations=500)
    stack = model.costs + np.random.default_rng(0).integers(3, size=(4, len(model.costs)))
    outcome = jax.vmap(function)(stack)
    bounds = function.certify(stack, outcome.multipliers)
    assert np.all(bounds >= (stack @ points.T).max(axis=1))
    assert bounds == pytest.approx(np.array(outcome.value), abs=1e-3)
    assert np.all(bounds <= function.certify(stack, np.zeros(3)))


def trees(sizes, seed):
    for size in sizes:
        base = lagjax.generate("limits-conflicts-budget", size, seed=seed)
        extras = {"roots": [0, 1], "forbidden": [2], "maximise": True} if size == 9 else {}
        keywords = base._keywords() | extras
        yield lagjax.SpanningTree(base.edges, base.weights, **keywords)


@only_thorough
def test_one_program_bounds_different_graphs_limits_and_rows(unstored):
    problems = [*trees((12, 8, 9), 0), lagjax.generate("hamiltonian", 7)]
    function = lagjax.dual(problems, iterations=600)

    @jax.jit
    def run(weights, data):
        def value(line, data):
            outcome = function(line, data)
            return outcome.value, outcome

        return jax.vmap(jax.grad(value, has_aux=True))(weights, data)

    run(function.weights, function.data)
    others = list(trees((9, 11, 7, 10), 1))
    weights, data = function.pad(others)
    with compilations() as seen:
        slopes, outcome = run(weights, data)
    assert not seen and np.array_equal(slopes, outcome.primal)
    assert not np.any(np.asarray(outcome.primal)[~data.variables])
    bounds = function.certify(weights, data, outcome.multipliers)
    assert bounds == pytest.approx(np.array(outcome.value), rel=1e-4)
    for problem, bound in zip(others, bounds, strict=True):
        sign = -1 if problem.maximise else 1
        assert 0 <= sign * (lagjax.solve(problem).upper_bound / bound - 1) < 0.05
    with pytest.raises(InputError, match="there is room for"):
        function.pad(trees([30], 0))
    with pytest.raises(InputError, match="another kind"):
        function.pad([Model([1], ANY)])


def test_a_batch_of_covers_of_many_sizes_reaches_their_lps():
    models = [random_cover(size, 3 * size, 0.2, size) for size in (8, 20, 13)]
    function = lagjax.dual(models, iterations=1000)
    outcome = jax.jit(jax.vmap(function))(function.weights, function.data)
    lps = np.array([highs(model, "highs-ds") for model in models])
    last = jax.tree.map(lambda leaf: jnp.asarray(leaf)[-1], (function.weights, function.data))
    bounds = function.certify(function.weights, function.data, outcome.multipliers)
    assert np.all((0.998 * lps < bounds) & (bounds <= lps + 1e-9))
    assert function.certify(*last, outcome.multipliers[-1]) == bounds[-1]
