"""Test sweeps: their grids, their ranking, their files and their pictures."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lagjax
from lagjax.rules import Diminishing, Volume, grid, sample
from lagjax.rules._notation import expand
from tests.conftest import compilations, on_a_cpu
from tests.sampling import only_thorough

NAME = "=1+$\\frac$<script>alert(1)</script>"


def hamiltonian(seed=0, name=None):
    problem = lagjax.generate("hamiltonian", 30, seed=seed)
    return lagjax.DegreeTree(problem.edges, problem.weights, 2, name=name or problem.name)


@pytest.fixture(scope="module")
def table():
    problems = [hamiltonian(0, NAME), hamiltonian(1)]
    return lagjax.sweep(problems, "diminishing:size=0.001..10/5,power=0.5,1", iterations=150)


def test_grids_and_samples_from_text_and_from_python():
    assert expand("volume:alpha=0.01..1/3,reds=5,9") == grid(
        Volume(), alpha=[0.01, 0.1, 1], reds=np.array([5, 9])
    )
    drawn = expand("volume:alpha=0.001..1,reds=5,9", 200, seed=3)
    assert drawn[:9] == sample("volume", 9, seed=3, alpha=(0.001, 1), reds=[5, 9])
    assert drawn != expand("volume:alpha=0.001..1,reds=5,9", 200, seed=4)
    assert 0.015 < np.median([rule.alpha for rule in drawn]) < 0.06


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("volume:alpha=0.1..1", "number of points"),
        ("volume:alpha=1..0.1/3", "low..high"),
        ("volume:alpha=0.1,7", "at most 1"),
        ("volume:colour=1,2", "no setting"),
        ("volume:reds=1..9/999,yellows=1..9/999", "take a sample"),
    ],
)
def test_a_wrong_grid_names_the_cause(text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.sweep(hamiltonian(), text)


def test_each_row_is_what_bound_gives_for_its_printed_rule(table):
    frame = pd.DataFrame(table)
    assert len(frame) == 20 and set(frame.setting_power) == {0.5, 1}
    for row in frame[10:].itertuples():
        alone = lagjax.bound(hamiltonian(1), rule=row.rule, iterations=150)
        assert row.lower_bound == pytest.approx(alone.lower_bound, rel=1e-3)


def test_the_ranking_follows_the_table(table):
    frame, ranking = pd.DataFrame(table), table.ranking()
    best = frame.groupby("instance").lower_bound.transform("max")
    gaps = (1 - frame.lower_bound / best).groupby(frame.rule).mean()
    assert [row["mean_gap"] for row in ranking] == pytest.approx(gaps[[r["rule"] for r in ranking]])
    assert gaps[str(table.best)] <= gaps.min() + 1e-3 < ranking[-1]["mean_gap"]
    for record, result, top in zip(table, sum(table.results, []), best, strict=True):  # noqa: RUF017
        reached = np.flatnonzero(result.history >= 0.999 * top)
        assert record["iterations_to_best"] == (reached[0] + 1 if len(reached) else None)


@only_thorough
@on_a_cpu
def test_halving_compiles_once_and_shares_the_instance(chunks):
    problems = [lagjax.generate("hamiltonian", 40, seed=seed) for seed in range(2)]
    rules = grid(Diminishing(), size=np.geomspace(1e-4, 10, 32))
    with compilations() as seen:
        halved = lagjax.sweep(problems, rules, halving=True, iterations=400, threads=2)
    assert len(seen) == 1
    assert {(layout.shared, layout.width) for layout, _ in chunks} == {(True, 8)}
    assert [row["rounds"] for row in halved.ranking()] == [4] * 4 + [3] * 4 + [2] * 8 + [1] * 16
    assert halved.best.size > 0.1 and halved[0]["iterations"] == 50


def test_a_bad_file_leaves_the_rest_ranked(tmp_path):
    swept = lagjax.sweep([tmp_path / "absent", hamiltonian()], "diminishing:size=1,3", iterations=9)
    assert [row["status"] == "error" for row in swept] == [True, True, False, False]
    assert [row["instances"] for row in swept.ranking()] == [1, 1]


def test_saved_tables_read_back_and_names_stay_text(table, tmp_path):
    for name in ("t.csv", "t.jsonl", "t.html"):
        table.save(tmp_path / name)
    frame = pd.read_csv(tmp_path / "t.csv")
    assert list(frame.lower_bound) == pytest.approx([row["lower_bound"] for row in table], 1e-15)
    assert frame.instance[0] == f"'{NAME}"
    assert list(map(json.loads, (tmp_path / "t.jsonl").read_text().splitlines())) == list(table)
    parser, tags = HTMLParser(), []
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "t.html").read_text("utf-8"))
    assert "script" not in dict(tags) and sum(tag == "img" for tag, _ in tags) == 5
    assert all(a.get("src", a.get("href", "data:")).startswith("data:") for _, a in tags)


def test_pictures_show_the_data_on_the_given_axes(table):
    figure = Figure()
    curves, heat, profile, tree = figure.subplots(2, 2).ravel()
    winner = table.results[0][table.rules.index(table.best)]
    assert lagjax.plot.convergence(table, curves) is curves
    assert np.array_equal(curves.lines[0].get_ydata(), winner.history)
    cells = lagjax.plot.heatmap(table, heat).images[0].get_array()
    worst = max(row["mean_gap"] for row in table.ranking())
    assert cells.shape == (2, 5) and cells.max() == pytest.approx(100 * worst)
    ends = [line.get_ydata()[-1] for line in lagjax.plot.profile(table, profile).lines]
    assert ends == [row["reached"] / 2 for row in table.ranking()]
    lagjax.plot.tree(lagjax.bound(hamiltonian(0, NAME), iterations=20), tree)
    assert len(tree.collections[0].get_segments()) == 29
    figure.draw_without_rendering()  # This fails if the name is typeset as mathematics.


@only_thorough
def test_the_command_prints_a_winner_that_bound_accepts(cli, tmp_path):
    files = {"--output": "t.csv", "--report": "r.html", "--plot": "p.png"}
    flags = [part for flag, name in files.items() for part in (flag, tmp_path / name)]
    process = cli("sweep", "examples/degrees.txt", "--rule", "adam:learning_rate=0.01,0.1", *flags)
    assert process.returncode == 0 and all((tmp_path / n).stat().st_size for n in files.values())
    winner = process.stdout.split()[-2:]
    again = cli("bound", "examples/degrees.txt", *winner, "--json", "--plot", tmp_path / "b.svg")
    assert json.loads(again.stdout)["rule"] == winner[1] and (tmp_path / "b.svg").exists()
    refused = cli("sweep", "examples", "--plot", tmp_path / "absent" / "p.png")
    assert (refused.returncode, refused.stdout) == (2, "")


def test_the_heat_map_tells_apart_the_settings_that_reach_the_best_bound():
    table = lagjax.sweep(hamiltonian(0), "momentum:size=0.001,1,3,cycle=30,100", iterations=1000)
    reached = [row["mean_iterations_to_best"] for row in table.ranking() if row["reached"]]
    drawn = lagjax.plot.heatmap(table).images
    assert len(set(reached)) > 1
    assert sorted(drawn[-1].get_array().compressed()) == sorted(reached)
    assert sum(image.get_array().count() for image in drawn) == 6
