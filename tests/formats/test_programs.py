"""Test MPS and LP files, SCIP's models and SciPy's arguments, and the solutions that go out."""

import gzip
import json

import numpy as np
import pulp
import pyomo.environ as pyomo
import pyscipopt
import pytest
from scipy.optimize import Bounds, LinearConstraint

import lagjax
from lagjax import InputError
from tests.programs import packing_model, tiny_program
from tests.sampling import only_thorough, sample


def all_values(model):
    """List each feasible point of a small model by the user's names, with its cost."""
    size = len(model.costs)
    points = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    loads = points @ model.oracle._rows.matrix.T
    _, lower, upper = model.oracle._rows
    chosen = map(np.flatnonzero, points[np.all((lower <= loads) & (loads <= upper), axis=1)])
    return sorted((model.cost(each), sorted(model._values(each).items())) for each in chosen)


def expected(costs, constant, ranges, holds):
    points = np.stack(np.meshgrid(*ranges.values()), -1).reshape(-1, len(ranges)).tolist()
    return sorted(
        (
            np.dot(costs, point) + constant,
            sorted(each for each in zip(ranges, point, strict=True) if each[1]),
        )
        for point in points
        if holds(*point)
    )


@pytest.mark.parametrize("sense", [pulp.LpMinimize, pulp.LpMaximize])
@pytest.mark.parametrize("form", ["lp", "mps", "mps with its sense"])
def test_files_that_pulp_writes(form, sense, tmp_path):
    problem = pulp.LpProblem("plan", sense)
    x = problem.add_variable("x", 0, 5, "Integer")
    y = problem.add_variable("y", cat="Binary")
    z = problem.add_variable("z", -3, None, "Integer")  # Only a row bounds it from above.
    problem += 3 * x - y + 2 * z
    problem += x + y + z <= 3, "room"
    problem += 0.1 * x + 0.2 * y >= 0.3, "tenths"
    problem += x / 3 + y / 3 + z / 3 >= 1 / 3, "thirds"
    path = tmp_path / "plan"
    if form == "lp":
        problem.writeLP(path)
    else:
        problem.writeMPS(path, with_objsense=form != "mps")

    model = lagjax.read(path, blocks="none")
    ranges = {"x": range(6), "y": range(2), "z": range(-3, 4)}
    holds = lambda x, y, z: 1 <= x + y + z <= 3 and x + 2 * y >= 3  # noqa: E731
    assert model.maximise == (sense == pulp.LpMaximize)
    assert all_values(model) == expected([3, -1, 2], 0, ranges, holds)
    assert sorted(model.row_names[:3]) == ["room", "tenths", "thirds"]


@pytest.mark.parametrize("sense", [pyomo.minimize, pyomo.maximize])
@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_files_that_pyomo_writes(ending, sense, tmp_path):
    problem = pyomo.ConcreteModel()
    problem.a = pyomo.Var(within=pyomo.Binary)
    problem.b = pyomo.Var(within=pyomo.Integers, bounds=(-2, 4))
    problem.c = pyomo.Var(within=pyomo.NonNegativeIntegers)
    problem.value = pyomo.Objective(expr=problem.a - 2 * problem.b + problem.c + 7.5, sense=sense)
    problem.band = pyomo.Constraint(expr=(1, problem.a + problem.b + 2 * problem.c, 3))
    path = tmp_path / f"plan.{ending}"
    problem.write(str(path), io_options={"symbolic_solver_labels": True})
    packed = tmp_path / "plan.csv"  # Neither its name nor its first bytes say what it holds.
    packed.write_bytes(gzip.compress(path.read_bytes().replace(b"\n", b"\r\n")))

    model = lagjax.read(packed)
    ranges = {"a": range(2), "b": range(-2, 5), "c": range(4), "ONE_VAR_CONSTANT": [1]}
    holds = lambda a, b, c, _: 1 <= a + b + 2 * c <= 3  # noqa: E731
    assert model.maximise == (sense == pyomo.maximize)
    assert all_values(model) == expected([1, -2, 1, 7.5], 0, ranges, holds)


@pytest.mark.parametrize("route", ["scip", "lp", "mps", "milp", "json"])
def test_each_route_keeps_the_points_and_their_values(route, tmp_path):
    for seed in range(sample(8, 30)):
        program = tiny_program(seed)
        source = program.scip()
        if route in ("lp", "mps"):
            source.writeProblem(str(source := tmp_path / f"tiny.{route}"), verbose=False)
        model = lagjax.read(source, blocks="none")
        if route == "json":
            lagjax.write(model, tmp_path / "tiny.json")
            again = lagjax.read(tmp_path / "tiny.json")
            assert (again._digest, again.row_names) == (model._digest, model.row_names)
            model = again
        if route == "milp":
            program = program._replace(constant=0.0, maximise=False)
            model = lagjax.Model.from_milp(
                program.costs,
                constraints=LinearConstraint(*program[1:4]),
                integrality=np.ones(8),
                bounds=Bounds(program.lowest, program.highest),
                names=[f"v{at}" for at in range(8)],
                blocks="none",
            )
        read_points = [
            [dict(named).get(f"v{at}", 0) for at in range(8)] for _, named in all_values(model)
        ]
        assert sorted(read_points) == sorted(program.points().tolist())
        assert [cost for cost, _ in all_values(model)] == sorted(program.values())
        assert model.maximise == program.maximise


@pytest.mark.filterwarnings("ignore:.*skipped 1 line")
def test_a_table_whose_title_begins_like_an_lp_file_stays_a_table(tmp_path):
    title = "Minimum spanning tree: towns"
    (path := tmp_path / "roads.csv").write_text(f"{title}\nfrom,to,weight\nSt Ives,Land's End,3\n")
    assert lagjax.read(path, max_degree=2).weights.tolist() == [3]


def test_repeated_and_tiny_entries_count(tmp_path):
    rows = "c: x + x + y <= 2\n d: 1e-12 x - 1e-12 y >= 0"
    text = f"max\n obj: x + 2 x + y + 4\nst\n {rows}\nbin\n x y\nend"
    (path := tmp_path / "plan.lp").write_text(text)
    assert all_values(lagjax.read(path)) == [(4.0, []), (7.0, [("x", 1)])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "min\n x + flow\nst\n x + flow >= 1\nbin\n x\nend",
            "variable 'flow' is continuous.*use SCIP",
        ),
        (
            "min\n x + n\nst\n x + n >= 1\nbin\n x\ngen\n n\nend",
            "variable 'n' is unbounded.*upper bound",
        ),
        (
            "min\n x\nst\n both: [ x * y ] >= 1\nbin\n x y\nend",
            "constraint 'both' is nonlinear.*SCIP",
        ),
        (
            "min\n obj: [ 2 x * y ] / 2\nst\n x + y >= 1\nbin\n x y\nend",
            "the objective is nonlinear.*pair_costs",
        ),
        (
            "min\n x\nst\n x + y >= 1\nbin\n x y\nsos\n one: S1:: x:1 y:2\nend",
            "constraint 'one' is SOS1",
        ),
        ("min\n x\nst\n x + y >= 1\nbin\n x y\n", r"plan:\d: it is cut short"),
        ("NAME\nROWS\n N cost\nCOLUMNS\n x cost 1\n", "cut short: it lacks the word ENDATA"),
        ("min\n x\nst\n c: x + <= <= 2\nend", "plan:4: SCIP finds a syntax error"),
        ("min\n x\nst\n x >= 0\nbounds\n x = 2.5\nend", "no integer variable"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(text, message, tmp_path, capfd):
    (path := tmp_path / "plan").write_text(text)
    with pytest.raises(InputError, match=message):
        lagjax.read(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "variable 0 is continuous, as are 1 more"),
        ({"integrality": 1}, "variable 0 is unbounded"),
        ({"integrality": [1, 2]}, "integrality of variable 1 must be 1"),
        ({"integrality": [1, 1, 1]}, "one for each of the 2 variables"),
        ({"integrality": 1, "bounds": (0, np.nan)}, "NaN"),
        ({"integrality": 1, "constraints": [object()]}, "constraints must be a LinearConstraint"),
        ({"integrality": 1, "constraints": ([[1, 2, 3]], 0, 1)}, "shape"),
        ({"blocks": "some"}, "blocks must be"),
        (
            {"integrality": 1, "bounds": (0, 1), "names": ["a", "a"]},
            "two variables have the name 'a'",
        ),
    ],
)
def test_bad_arguments_of_from_milp(options, message):
    with pytest.raises(InputError, match=message):
        lagjax.Model.from_milp([1, 2], **options)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0.2, 0.8)},
        {"bounds": (0, 5), "constraints": ([[1, -2], [-2, 1]], -np.inf, -6)},
        {"bounds": (-np.inf, np.inf), "constraints": [([[1, 0]], 3, 4), ([[1, 0]], 5, 9)]},
    ],
)
def test_bounds_that_leave_no_solution_leave_none_in_digits(options):
    assert all_values(lagjax.Model.from_milp([1, 2], integrality=1, **options)) == []


def test_a_dec_file_names_the_rows_to_keep(tmp_path):
    scip = tiny_program(0).scip()
    path = tmp_path / "tiny.dec"
    head = "\\ a comment\nPRESOLVED\n0\nNBLOCKS\n2\n"
    path.write_text(f"{head}BLOCK 1\nr0\nr1\nBLOCK 2\nr3\nMASTERCONSS\nr4\nr5\n")
    model = lagjax.read(scip, blocks=path)
    assert model.row_names[:3] == ["r2", "r4", "r5"] and model._statistics()["blocks"] == 2
    assert model._digest == lagjax.read(scip, blocks="none")._digest
    for text, message in [
        (f"{head}BLOCK 1\nr9\n", "tiny.dec:7: the program has no constraint 'r9'"),
        (f"{head}BLOCK r0\n", "a number must follow BLOCK"),
        ("PRESOLVED\n1\n", "presolved program"),
        ("r0,r1\n", "not a .dec file"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            lagjax.read(scip, blocks=path)
    with pytest.raises(InputError, match="applies only to MPS and LP"):
        lagjax.read(np.ones((3, 3)) - np.eye(3), max_degree=2, blocks="none")


@only_thorough
def test_the_commands_describe_solve_and_verify_a_file_and_scip_takes_the_solution(cli, tmp_path):
    program = tiny_program(1)
    program.scip().writeProblem(str(tmp_path / "plan.mps"), verbose=False)
    (tmp_path / "plan.dec").write_text("NBLOCKS 2\nBLOCK 1\nr0\nr1\nBLOCK 2\nr2\nr3\n")
    blocks = "--blocks", "plan.dec"
    info = cli("info", "plan.mps", *blocks, "--json", "--plot", "plan.png", cwd=tmp_path)
    assert json.loads(info.stdout)["blocks"] == 2
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")

    outputs = "-o", "plan.sol", "--certificate", "proof.npz", "--json"
    record = json.loads(cli("solve", "plan.mps", *blocks, *outputs, cwd=tmp_path).stdout)
    assert (record["status"], record["lower_bound"]) == ("optimal", program.values()[0])
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "plan.mps"))
    solution = scip.readSolFile(str(tmp_path / "plan.sol"))
    assert scip.checkSol(solution, original=True)
    assert scip.getSolObjVal(solution) == program.values()[0]
    assert {each.name: solution[each] for each in scip.getVars() if solution[each]} == record[
        "values"
    ]

    # The certificate knows its blocks, so the check needs no .dec file.
    assert (
        lagjax.verify(tmp_path / "plan.mps", tmp_path / "proof.npz")["upper_bound"]
        == record["upper_bound"]
    )
    scip.writeSol(solution, str(tmp_path / "scips"))
    for name in "plan.sol", "scips":
        assert (
            lagjax.verify(tmp_path / "plan.mps", tmp_path / name)["lower_bound"]
            == program.values()[0]
        )
    name, value = next(iter(record["values"].items()))
    assert f"{name} = {value}" in cli("solve", "plan.mps", *blocks, cwd=tmp_path).stdout
    assert "plan.dec" in cli("solve", "plan.mps", *blocks, "-o", "plan.dec", cwd=tmp_path).stderr


def test_it_finds_the_bins_of_a_packing_in_any_order():
    model = packing_model([4, 5, 6, 7, 3], 10, 4)
    statistics = model._statistics()
    assert (statistics["blocks"], statistics["different_blocks"], statistics["rows"]) == (4, 1, 5)
    rows, lower, upper = model.oracle._rows
    random = np.random.default_rng(0)
    order, columns = random.permutation(9), random.permutation(24)
    shuffled = LinearConstraint(
        0.1 * rows[order][:, columns], 0.1 * lower[order], 0.1 * upper[order]
    )
    again = lagjax.Model.from_milp(
        model.costs[columns], constraints=shuffled, integrality=1, bounds=(0, 1)
    )
    assert (again._statistics()["blocks"], len(again.lower)) == (4, 5)


@only_thorough
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("name", "blocks", "optimum"),
    [("N1C1W4_M.BPP", 50, 41), ("TEST0055", 20, 11), ("strong_s_75_15_14", 75, -7158)],
)
def test_the_real_files_are_decomposed_and_proved(name, blocks, optimum, instances):
    model = lagjax.read(instances / f"programs/gcg/{name}.lp")
    result = lagjax.solve(model)
    assert model._statistics()["blocks"] == blocks
    assert (result.status, result.upper_bound) == ("optimal", optimum)


def test_the_real_files_with_real_variables_are_refused(instances):
    for name in "gcg/noswot.mps", "miplib3/egout.gz":
        with pytest.raises(InputError, match=r"variable '.*' is continuous"):
            lagjax.read(instances / "programs" / name)
