"""Test tours, covers and both kinds of assignment from their files, and models as JSON."""

import json
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest

import lagjax
from experiments import published
from lagjax import InputError
from subproblems.tours import short_tour
from tests.easy_sets import COMPOSED, KINDS
from tests.models import small_model
from tests.sampling import sample

BY_ROWS = "3 4\n5 2 3 4\n2\n1 2\n2\n1 3\n3\n1 3 4\n"
BY_COLUMNS = "3 4\n5 3 1 2 3\n2 1 1\n3 2 2 3\n4 1 3\n"
AGENTS = "2 3\n4 1 3\n2 5 1\n2 2 3\n3 1 2\n4 3\n"
FACILITIES = "3\n\n0 5 2\n1 0 3\n2 3 1\n\n0 8 1\n7 0 4\n1 4 2\n"


@pytest.fixture
def read(tmp_path):
    def of(text, problem=None, part="", **options):
        (tmp_path / "instance.txt").write_text(text)
        return lagjax.read(tmp_path / f"instance.txt{part}", problem=problem, **options)

    return of


def test_both_layouts_of_a_cover_are_one_model(read):
    model = read(BY_ROWS, "scp")
    assert model.rows.toarray().tolist() == [[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 1, 1]]
    assert model.costs.tolist() == [5, 2, 3, 4] and model._digest == read(BY_COLUMNS, "scp")._digest


def test_generalised_assignment_means_what_its_file_says(read):
    model = read(AGENTS, "gap")
    costs, sizes = np.array(AGENTS.split()[2:14], int).reshape(2, 2, 3)
    for agents in product(range(2), repeat=3):
        held = np.arange(2)[:, None] == agents
        assert model.is_feasible(np.flatnonzero(held)) == all((sizes * held).sum(axis=1) <= [4, 3])
        assert model.cost(np.flatnonzero(held)) == costs[held].sum()


def test_quadratic_assignment_means_what_its_file_says(read):
    flows, distances = np.array(FACILITIES.split()[1:], int).reshape(2, 3, 3)
    for text in FACILITIES, FACILITIES.replace("3", "3 99", 1):  # Some have their optimum there.
        for places in permutations(range(3)):
            cost = (flows * distances[np.ix_(places, places)]).sum()
            assert read(text, "qap").cost(3 * np.arange(3) + places) == cost


def test_a_known_optimum_after_the_data_is_left_out_with_a_warning(read):
    for text, problem in (FACILITIES, "qap"), (AGENTS, "gap"):
        with pytest.warns(UserWarning, match="left out the last number, 56"):
            model = read(f"{text}\n56\n", problem)
        assert model._digest == read(text, problem)._digest


def test_one_of_several_assignments_in_a_file_is_named_by_its_number(read):
    other = AGENTS.replace("4 1 3", "9 9 9")
    assert read(f"2\n{AGENTS}{other}", "gap", "#2")._digest == read(other, "gap")._digest
    assert read(f"1\n{other}", "gap")._digest == read(other, "gap")._digest


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (BY_ROWS, "scp"),
        (AGENTS, "gap"),
        (FACILITIES, "qap"),
        ("from,to,km\na,b,1\na,c,2\na,d,4\nb,c,8\nb,d,16\nc,d,32\n", "tsp"),
    ],
)
def test_maximise_finds_the_dearest_solution(text, problem, read):
    model = read(text, problem)
    sets = map(np.flatnonzero, product((0, 1), repeat=len(model.costs)))
    dearest = max(model.cost(each) for each in sets if model.is_feasible(each))
    result = lagjax.solve(read(text, problem, maximise=True), threads=1)
    assert (result.status, result.lower_bound) == ("optimal", dearest)


@pytest.mark.parametrize(
    ("text", "problem", "cause"),
    [
        (BY_ROWS[:-5], "scp", ":8: the lists do not fit 3 rows and 4 columns"),
        (BY_ROWS.replace("1 3 4", "1 3 9"), "scp", ":8: expected a column"),
        (BY_COLUMNS.replace("2 1 1", "2 1 0"), "scp", ":3: expected a row from 1 to 3"),
        (AGENTS[:-3], "gap", "the file ends after 1 of 2 capacities"),
        (AGENTS.replace("3 1 2", "3 1.5 2"), "gap", ":5: 1.5 is not a whole number"),
        ("2\n" + AGENTS * 2, "gap", "count of instances"),
        (FACILITIES + "1 2\n", "qap", "more data than"),
        (FACILITIES[:-3], "qap", "the file ends after"),
        ("from,to,km\na,b,1\n", "tsp", "at least 3 vertices"),
        ("from,to,km\na,b,1\n", "model", "this is a graph"),
    ],
)
def test_damaged_files_are_refused(text, problem, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text, problem)


def test_a_tour_keeps_its_fixed_edges_and_works_from_the_command_line(cli, tmp_path):
    points = np.random.default_rng(0).integers(100, size=(7, 2))
    lines = "".join(f"{at} {x} {y}\n" for at, (x, y) in enumerate(points, 1))
    head = "DIMENSION: 7\nEDGE_WEIGHT_TYPE: EUC_2D\nFIXED_EDGES_SECTION\n1 3\n-1\n"
    (tmp_path / "t.tsp").write_text(f"{head}NODE_COORD_SECTION\n{lines}EOF\n")
    lengths = np.floor(np.linalg.norm(points[:, None] - points, axis=2) + 0.5)
    tours = ([0, 2, *rest] for rest in permutations([1, 3, 4, 5, 6]))
    best = min(lengths[order, np.roll(order, 1)].sum() for order in tours)
    arguments = "t.tsp", "--problem", "tsp", "--json"
    solved = cli("solve", *arguments, "-o", "s.csv", "--certificate", "c.npz", cwd=tmp_path)
    assert json.loads(solved.stdout)["upper_bound"] == best
    model = lagjax.read(tmp_path / "t.tsp", problem="tsp")
    assert best - 1 < lagjax.verify(model, tmp_path / "c.npz")["lower_bound"] <= best
    assert lagjax.verify(model, tmp_path / "s.csv")["upper_bound"] == best
    cities = pd.read_csv(tmp_path / "s.csv")[["from", "to"]].to_numpy() - 1
    assert lengths[cities[:, 0], cities[:, 1]].sum() == best


@pytest.mark.parametrize("size", [3, 4, 5, 9, 200])
def test_the_repair_of_a_tour_is_one_that_no_near_exchange_shortens(size):
    points = np.random.default_rng(size).random((size, 2))
    edges = np.column_stack(np.triu_indices(size, 1))
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    chosen = short_tour(edges, lengths, lengths, np.zeros(len(edges)))
    one_tree = lagjax.Model(lengths, lagjax.oracles.one_tree(edges))
    assert one_tree.is_feasible(chosen) and set(np.bincount(edges[chosen].ravel())) == {2}
    assert lengths[chosen].sum() < 1.3 * one_tree._standard.model.floor


@pytest.mark.parametrize("kind", [*KINDS, *COMPOSED])
def test_json_keeps_a_model(kind, tmp_path):
    model, *_ = small_model(kind, 2, "fractions", "conflicts", "pair costs")
    lagjax.write(model, tmp_path / "m.json")
    assert lagjax.read(tmp_path / "m.json")._digest == model._digest


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"subset"', '"own"', ':6: oracle must be an object whose "kind"'),
        ('"subset"', '"subset", "k": 2', "unexpected keyword"),
        ("[0, 2]", "[0, 4]", r":9: rows\[1\]: its indices must differ, and be below 4"),
        ("[0, 2]", "[0]", "coefficients must have shape 1"),
        ('"lower": 1', '"lower": "1"', "expected numbers"),
    ],
)
def test_damaged_json_is_refused(old, new, cause, read, tmp_path):
    lagjax.write(read(BY_ROWS, "scp"), tmp_path / "m.json")
    with pytest.raises(InputError, match=cause):
        read((tmp_path / "m.json").read_text().replace(old, new))


REAL = [("gap", "gap", "c05100", "best_upper"), ("scp", "scp", "scp41", "cft_best_of_10")]
REAL += [("tsp", "tsplib", name, "optimum") for name in ("st70", "eil76", "rat99")]


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("problem", "source", "name", "column"), sample(REAL[1:2], REAL))
def test_published_optima_are_proved(problem, source, name, column, instances, tmp_path):
    model = lagjax.read(published.find(instances, name), problem=problem)
    lagjax.solve(model, certificate=True).save_certificate(tmp_path / "c.npz")
    proved = lagjax.verify(model, tmp_path / "c.npz")
    assert (
        np.ceil(proved["lower_bound"])
        == proved["upper_bound"]
        == published.table(source)[name][column]
    )
