"""Test programs in blocks against enumeration: their bounds, solutions, symmetry and proofs."""

import io
from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pyscipopt
import pytest
from scipy import sparse
from scipy.optimize import Bounds, linprog, milp

import lagjax
from lagjax import InputError, oracles
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.instance import whole
from lagjax._proofs.checker.twins import CheckedTwins
from lagjax._proofs.proof_log import ProofStep, read_steps
from lagjax._search.compiled import engine
from lagjax._search.compiled.twins import twin_blocks
from tests.conftest import compilations
from tests.programs import bin_packing, packing_model, tiny_program
from tests.sampling import only_thorough, sample, usually


def proved(model, path, **options):
    """Solve with a certificate, which the checker must confirm to the last digit."""
    result = lagjax.solve(model, certificate=True, threads=1, **options)
    result.save_certificate(path)
    checked = lagjax.verify(model, path)
    assert [checked["lower_bound"], checked["upper_bound"]] == [
        result.lower_bound,
        result.upper_bound,
    ]
    return result


@usually("6")
@pytest.mark.parametrize("seed", [0, 1, 2, 6, *range(7, sample(7, 20))])
def test_tiny_programs_agree_with_enumeration_and_scip_takes_no_part(seed, tmp_path, monkeypatch):
    program = tiny_program(seed)
    (dec := tmp_path / "tiny.dec").write_text("BLOCK 1 r0 r1 BLOCK 2 r2 r3")
    models = [lagjax.read(program.scip(), blocks=blocks) for blocks in (dec, "auto")]
    monkeypatch.setattr(pyscipopt, "Model", None)
    for model in models[: 1 + seed % 2]:
        result = proved(model, tmp_path / "proof.npz")
        if not len(values := program.values()):
            assert result.status == "infeasible"
            continue
        point = [result.values.get(f"v{at}", 0) for at in range(8)]
        assert point in program.points().tolist() and result.status == "optimal"
        assert program.costs @ point + program.constant == values[0]
        assert (result.lower_bound if program.maximise else result.upper_bound) == values[0]


def test_the_bound_is_that_of_dantzig_and_wolfe():
    sizes = np.array([6, 6, 5, 7, 4, 3, 8])
    patterns = np.array([each for each in product((0, 1), repeat=7) if sizes @ each <= 10])
    best = linprog(np.ones(len(patterns)), A_eq=patterns.T, b_eq=np.ones(7)).fun
    bound = lagjax.bound(packing_model(sizes, 10, 6), "linear", heuristic=False).lower_bound
    assert sizes.sum() / 10 + 0.5 < 0.999 * best < bound <= best


@only_thorough
def test_a_block_that_is_too_wide_has_rows_dualised_and_says_so(tmp_path):
    random = np.random.default_rng(0)
    rows = random.integers(1, 1000, (3, 18))
    upper = rows.sum(axis=1) // 2
    costs = -1.0 * random.integers(1, 100, 18)
    model = lagjax.Model(costs, oracles.blocks(rows, upper=upper))
    points = (np.arange(2**18)[:, None] >> np.arange(18)) & 1
    result = proved(model, tmp_path / "proof.npz")
    assert result.upper_bound == (points[np.all(points @ rows.T <= upper, axis=1)] @ costs).min()
    assert (
        0 < len(model.lower) < 3
        and "dualised, since a block would have been too wide" in result.message
    )
    lagjax.write(model, tmp_path / "wide.json")
    assert (lagjax.read(tmp_path / "wide.json").rows != model.rows).nnz == 0


# These tests check equal blocks.

# Any two of these fit in a bin of 10, and no three do.
HARD = np.array([4, 4, 4, 5, 5, 5, 4])


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_a_search_tries_only_one_order_of_equal_blocks(tmp_path, monkeypatch):
    """The items cost a trifle, so that the bound of 4.5 bins cannot be rounded up to 5."""
    arguments = bin_packing(np.append(HARD, [5, 4]), 10, 9)
    arguments["c"] = arguments["c"] + (arguments["c"] == 0) / 1024
    model = lagjax.Model.from_milp(**arguments)
    result = proved(model, tmp_path / "proof.npz")
    assert (result.status, result.upper_bound) == ("optimal", 5 + 9 / 1024)
    monkeypatch.setattr(engine, "twin_blocks", lambda model: None)
    plain = lagjax.solve(model, nodes=5 * result.iterations, threads=1)
    assert plain.status == "iteration_limit"


@only_thorough
def test_a_list_of_solutions_still_has_every_order():
    listed = lagjax.solve(packing_model([6, 7], 10, 3), solutions=20).solutions
    assert [each["cost"] for each in listed] == [2] * 6 + [3] * 6


@pytest.mark.usefixtures("unaided")
def test_only_blocks_with_equal_costs_change_places(tmp_path):
    """The blocks are equal in their rows, and the scenarios make some of them differ in a cost."""
    sizes = np.array([6, 5, 4, 7, 3])
    model = packing_model(sizes, 10, 4)
    random = np.random.default_rng(0)
    many = random.integers(0, 6, (24, 2, 6))[:, [0, 0, 1, 1]].astype(float)
    many[::2, 1, 2] += 1
    holds = np.array(list(product(range(4), repeat=5)))[:, None] == np.arange(4)[:, None]
    holds = holds[np.all(holds @ sizes <= 10, axis=1)]
    points = np.concatenate([holds, holds.any(axis=2, keepdims=True)], axis=2).reshape(
        len(holds), -1
    )
    many = many.reshape(24, -1)
    best = (many @ points.T).min(axis=1).tolist()
    assert jax.vmap(lagjax.optimum(model))(many).value.tolist() == best
    results = lagjax.solve(model, costs=many, certificate=True)
    assert results.upper_bound.tolist() == best
    for costs, result in zip(many, results, strict=True):
        result.save_certificate(tmp_path / "proof.npz")
        assert (
            lagjax.verify(model, tmp_path / "proof.npz", costs=costs)["lower_bound"]
            == result.lower_bound
        )


def test_the_checker_refutes_blocks_that_are_no_twins():
    model = packing_model([6, 5, 4], 10, 2)
    variables, classes = twin_blocks(model._standard.model)
    step = ProofStep("rows", (), {"twins": variables, "classes": classes})
    instance = whole(model)
    assert len(CheckedTwins.of(instance, step).tables) == 1
    assert not CheckedTwins.of(replace(instance, weights=np.arange(8.0)), step).tables

    swapped = np.array([variables[0], variables[1][::-1]])
    lopsided = instance.rows._replace(values=np.append(2.0, instance.rows.values[1:]))
    for variant, twins in [
        (instance, swapped),
        (instance, variables[[0, 0]]),
        (instance, variables[:, :2]),
        (replace(instance, rows=lopsided), variables),
        (replace(instance, conflicts=np.array([[0, 1]])), variables),
    ]:
        with pytest.raises(Refuted):
            CheckedTwins.of(variant, step._replace(arrays={"twins": twins, "classes": classes}))


def test_a_checkpoint_and_a_warm_start_keep_their_blocks(tmp_path):
    arguments = bin_packing(HARD, 10, 4)
    model = lagjax.Model.from_milp(**arguments)
    plain = lagjax.Model.from_milp(**arguments, blocks="none")
    first = lagjax.bound(model, "linear", heuristic=False)
    first.save_certificate(tmp_path / "bound.npz")
    again = lagjax.bound(plain, "linear", iterations=1, warm_start=tmp_path / "bound.npz")
    assert again.lower_bound >= first.lower_bound > HARD.sum() / 10
    lagjax.solve(model, nodes=1, checkpoint=tmp_path / "saved", certificate=True)
    assert proved(plain, tmp_path / "proof.npz", checkpoint=tmp_path / "saved").upper_bound == 4


def test_a_campaign_runs_again_with_other_blocks(tmp_path):
    tiny_program(0).scip().writeProblem(str(tmp_path / "tiny.lp"), verbose=False)
    (tmp_path / "tiny.dec").write_text("BLOCK 1 r0 r1 BLOCK 2 r2 r3")
    for blocks in "none", "tiny.dec", "tiny.dec":
        settings = f'instances = "tiny.lp"\nmethods = "linear"\niterations = 5\nblocks = "{blocks}"'
        (tmp_path / "runs.toml").write_text(settings)
        lagjax.run(tmp_path / "runs.toml")
    assert len((tmp_path / "runs.jsonl").read_text().splitlines()) == 2


@only_thorough
@pytest.mark.usefixtures("optimised")
def test_a_narrowed_search_of_facilities_is_verified(tmp_path):
    random = np.random.default_rng(0)
    places = random.random((36, 2))
    distances = np.rint(100 * np.linalg.norm(places[:, None] - places[None], axis=2))
    demands = random.integers(1, 9, 36)
    arguments = bin_packing(demands, demands.sum() // 6 + 2, 36)
    arguments["c"] = np.column_stack([distances, np.zeros(36)]).ravel()
    arguments["constraints"].append((np.tile(np.arange(37) == 36, 36)[None] * 1.0, 6, 6))
    result = proved(lagjax.Model.from_milp(**arguments), tmp_path / "proof.npz")
    best = milp(**arguments | {"bounds": Bounds(0, 1), "options": {"mip_rel_gap": 0}}).fun
    assert (result.status, result.upper_bound) == ("optimal", round(best))
    steps = read_steps(io.BytesIO(b"".join(result._proof_log.chunks())))
    assert "narrow" in {step.kind for step in steps}


# These tests check a constant, and an oracle's data.


@usually("True")
@pytest.mark.parametrize("maximise", [False, True])
def test_a_constant_moves_every_bound_and_rounds_it_outwards(maximise, tmp_path):
    options = {"rows": [[2, 3, 4]], "lower": 4, "upper": 6, "maximise": maximise}
    plain = lagjax.Model([3, 4, 6], oracles.subset(), **options)
    model = lagjax.Model([3, 4, 6], oracles.subset(), constant=0.1, names=list("abc"), **options)
    best = 9 if maximise else 6
    result = proved(model, tmp_path / "proof.npz")
    assert result.values == ({"a": 1, "c": 1} if maximise else {"c": 1})
    assert (
        result.status == "optimal" and result.lower_bound - best <= 0.1 <= result.upper_bound - best
    )
    assert model.cost(result.solution) == pytest.approx(best + 0.1)
    assert model._digest != plain._digest

    side = "upper_bound" if maximise else "lower_bound"
    many = np.array([[3.0, 4, 6], [1, 5, 2]])
    for call in (
        lambda variant: lagjax.bound(variant, "linear", costs=many),
        lambda variant: lagjax.solve(variant, costs=many),
    ):
        moved = call(model)
        assert getattr(moved, side) == pytest.approx(getattr(call(plain), side) + 0.1)
        assert getattr(moved[1], side) == getattr(moved, side)[1]
    outcome = lagjax.optimum(model)(model.costs)
    assert (
        outcome.value == pytest.approx(best + 0.1)
        and (float(outcome.bound) - best > 0.1) == maximise
    )

    function = lagjax.dual(model)
    outcome = function(model.costs)
    bound = lagjax.dual(plain).certify(model.costs, outcome.multipliers) + 0.1
    assert function.certify(model.costs, outcome.multipliers) == pytest.approx(bound)
    assert [outcome.value, function.evaluate(model.costs, outcome.multipliers)] == pytest.approx(
        [bound] * 2, 1e-4
    )


def cheapest_point(costs, data):
    return data["points"][jnp.argmin(data["points"] @ costs)]


def listed_model(seed):
    random = np.random.default_rng(seed)
    points = 1.0 * random.integers(2, size=(12, 6))
    rows = random.integers(1, 5, (1, 6))
    limit = np.median(points @ rows.T)
    oracle = oracles.own(cheapest_point, data={"points": points})
    model = lagjax.Model(
        -1.0 * rows[0] - random.integers(3, size=6), oracle, rows=rows, upper=limit, constant=seed
    )
    return model, (points[points @ rows[0] <= limit] @ model.costs).min() + seed


@only_thorough
def test_models_that_differ_only_in_data_share_their_programs(tmp_path):
    def solved(seed):
        model, best = listed_model(seed)
        assert lagjax.bound(model, "linear", heuristic=False).lower_bound <= best
        assert lagjax.solve(model, threads=1).upper_bound == best

    for seed in range(3):
        solved(seed)
    with compilations() as seen:
        solved(3)
    assert not seen
    proved(listed_model(0)[0], tmp_path / "proof.npz")
    with pytest.raises(InputError, match="another instance"):
        other = listed_model(0)[0]
        oracle = oracles.own(cheapest_point, data={"points": np.eye(6)})
        lagjax.verify(
            lagjax.Model(other.costs, oracle, rows=other.rows, upper=other.upper),
            tmp_path / "proof.npz",
        )


def test_a_changed_global_gets_a_new_program_although_the_function_is_the_same():
    allowed = np.array([True, True, False])

    def best_allowed(costs, more):
        return jnp.arange(3) == jnp.argmin(
            jnp.where(jnp.asarray(allowed.copy()) | more, costs, jnp.inf)
        )

    def best():
        model = lagjax.Model([3, 2, 1], oracles.own(best_allowed, data=np.zeros(3, bool)))
        return lagjax.bound(model, "linear").lower_bound

    assert best() == 2
    allowed[2] = True
    assert best() == 1


def test_a_dual_of_many_takes_one_function_with_data_and_evaluates():
    models, best = zip(*map(listed_model, range(4)), strict=True)
    function = lagjax.dual(models)
    outcome = jax.vmap(function)(function.weights, function.data)
    bounds = function.certify(function.weights, function.data, outcome.multipliers)
    values = jax.vmap(function.evaluate)(function.weights, function.data, outcome.multipliers)
    assert np.all(bounds <= best) and np.allclose([values, outcome.value], bounds, atol=1e-3)

    # At any multipliers, the value and its slopes are those of the best listed point.
    model = models[1]
    data = jax.tree.map(lambda each: each[1], function.data)
    multipliers = np.pad([0.7], (0, function.shape[0] - 1))
    value, slopes = jax.value_and_grad(function.evaluate, (0, 2))(
        function.weights[1], data, multipliers
    )
    points = model.oracle.arguments["data"]["points"]
    excesses = points @ model.rows.toarray()[0] - model.upper[0]
    totals = points @ model.costs + 0.7 * excesses + 1
    assert value == pytest.approx(totals.min(), abs=1e-4)
    assert slopes[0][:6].tolist() == points[totals.argmin()].tolist()
    assert slopes[1][0] == pytest.approx(excesses[totals.argmin()], abs=1e-4)

    others = [
        lagjax.Model([1, 2], oracles.own(lambda costs: costs < 0), rows=[[1, 1]], lower=1)
        for _ in range(2)
    ]
    with pytest.raises(InputError, match=r"must share one function.*data="):
        lagjax.dual(others)


@only_thorough
def test_a_dual_of_many_takes_blocks_of_different_sizes():
    models = [packing_model(HARD[:count], 10, 4) for count in (7, 5)]
    rows = sparse.block_diag([np.ones((1, 4))] * 2)
    models.append(
        lagjax.Model(np.arange(8.0), oracles.blocks(rows, 2, 2), rows=np.eye(8)[[0]], upper=0)
    )
    function = lagjax.dual(models, iterations=1000)
    outcome = jax.vmap(function)(function.weights, function.data)
    bounds = function.certify(function.weights, function.data, outcome.multipliers)
    assert np.all(bounds <= [3.5, 2.5, 12]) and bounds == pytest.approx([3.5, 2.5, 12], 0.03)


def test_a_product_may_hold_an_oracle_of_your_own(tmp_path):
    for traced, module in (True, jnp), (False, np):
        one = oracles.own(lambda costs, module=module: module.arange(2) == costs.argmin(), traced)
        both = oracles.product(one, oracles.subset(2), sizes=[2, 3])
        model = lagjax.Model([1, 4, 1, 2, 7], both, rows=[[1, 0, 1, 1, 0]], upper=2)
        result = proved(model, tmp_path / "proof.npz")
        assert (result.upper_bound, result.trusted) == (7, ["oracle"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oracles.path([(0, 1), (1, 2), (2, 0)], 0, 2), "no cycle"),
        (lambda: oracles.path([(0, 1)], 0, 2), "the sink 2 is not one of the vertices"),
        (lambda: oracles.product(oracles.subset(), oracles.subset(1)), "sizes="),
        (lambda: oracles.product(oracles.assignment(2), sizes=[3]), "has 4 variables, not 3"),
        (lambda: oracles.product([oracles.subset()]), "one by one"),
        (lambda: oracles.blocks([[1, 1]], 2, 1), "lower limit"),
        (lambda: oracles.own(min, data=["text"]), "arrays of real numbers"),
        (lambda: lagjax.Model([1], oracles.blocks([[1, 1]])), "has 2 variables, and costs has 1"),
        (lambda: lagjax.Model([1], oracles.subset(), constant=np.nan), "constant"),
        (lambda: lagjax.Model([1], oracles.subset(), names=["a", "b"]), "2 names for 1"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_block_with_no_solution_is_named_and_verified(tmp_path):
    for oracle in oracles.blocks([[2, 2, 0]], 1, 1), oracles.path([(0, 1), (2, 1), (2, 3)], 0, 3):
        result = proved(lagjax.Model([1, 1, 1], oracle), tmp_path / "proof.npz")
        assert result.status == "infeasible" and "no 0–1 point obeys the block" in result.message
