"""Test sweeps over methods, which resume and reload, and end in a paper's tables and tests."""

import re
import shutil
import subprocess
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import wilcoxon

import lagjax
from tests.conftest import compilations
from tests.instances import small
from tests.oracles import degree_lp, trivial_bound
from tests.rules.test_bundle import boxed
from tests.rules.test_rules import PROBLEM
from tests.sampling import only_thorough
from tests.sweeps.test_sweeps import NAME, hamiltonian

RULES = "diminishing:size=0.001,0.03,1,power=0.5,1"
ODD = "[a]_b & 100% #1 {c} ~^ <|> -- *`"
OWN = """
import lagjax

class Plain(lagjax.rules.Rule):
    size: float = 0.1

    def step(self, state, iterate):
        return lagjax.rules.Step(iterate.multipliers + self.size * iterate.subgradient)
"""


class Steady(lagjax.rules.Rule):
    size: float = 0.1

    def step(self, state, iterate):
        return lagjax.rules.Step(iterate.multipliers + self.size * iterate.subgradient)


@pytest.fixture(scope="module")
def table():
    problems = [hamiltonian(0, NAME), hamiltonian(1, ODD), *map(hamiltonian, range(2, 9))]
    return lagjax.sweep(problems, RULES, iterations=150, seed=7)


def started(steps):
    """Return the instance's name for each run that the log shows to have started."""
    return re.findall(r"^(.*): bounding by", "\n".join(steps.messages), re.M)


def untimed(rows):
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in rows]


def test_methods_and_rules_are_crossed_and_a_method_with_no_rule_runs_once(tmp_path):
    table = lagjax.sweep(
        PROBLEM, ["default", "volume"], ["conflicts", "cuts", "lp"], iterations=300
    )
    assert table.methods == ["conflicts"] * 2 + ["cuts"] * 2 + ["lp"]
    for row in table:
        alone = lagjax.bound(PROBLEM, row["method"], row["rule"], iterations=300)
        assert row["lower_bound"] == pytest.approx(alone.lower_bound, rel=1e-3)
    table.save(tmp_path / "t.csv")
    assert lagjax.Sweep.load(tmp_path / "t.csv").ranking() == table.ranking()


def test_starts_and_upper_bounds_reach_the_runs():
    problems = [hamiltonian(0), hamiltonian(1)]
    earlier = lagjax.bound(problems, "degree", iterations=300)
    warm = lagjax.sweep(problems, "subgradient", iterations=2, warm_start=earlier)
    assert all(
        new["lower_bound"] >= old.lower_bound for new, old in zip(warm, earlier, strict=True)
    )
    options = {"iterations": 20, "heuristic": False, "upper_bound": [4000, 9000]}
    aimed = lagjax.sweep(problems, "subgradient", **options)
    for (swept,), alone in zip(
        aimed.results, lagjax.bound(problems, None, "subgradient", **options), strict=True
    ):
        assert swept.history == pytest.approx(alone.history, rel=1e-4)


def test_many_sizes_share_one_program():
    problems = [lagjax.generate("hamiltonian", size) for size in (8, 20, 30, 35, 50)]
    with compilations() as seen:
        table = lagjax.sweep(problems, Steady(), iterations=40, heuristic=False, threads=1)
    assert len(seen) == 1
    for (swept,), problem in zip(table.results, problems, strict=True):
        assert trivial_bound(problem) <= swept.lower_bound <= degree_lp(problem) + 1e-6


def test_the_dual_gap_ranks_by_what_each_run_shows():
    models = [boxed(seed)[0] for seed in range(2)]
    table = lagjax.sweep(models, ["momentum", "bundle"], rank_by="dual_gap", heuristic=False)
    doubts = [max(row["dual_gap"], row["dual_violation"] ** 2) for row in table]
    assert str(table.best) == "bundle"
    assert table.ranking()[1]["mean_dual_gap"] == pytest.approx(np.mean(doubts[::2]))


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.jsonl.gz"])
def test_a_saved_sweep_reloads_whole(table, name, tmp_path):
    table.save(tmp_path / name)
    again = lagjax.Sweep.load(tmp_path / name)
    assert list(again) == list(table) and again.ranking() == table.ranking()
    assert again.rules == table.rules and again.compare("time") == table.compare("time")
    assert (again[0]["seed"], again[0]["instance_hash"]) == (7, hamiltonian(0)._digest)
    assert "jax " in again[0]["versions"]
    for old, new in zip(table.results[0], again.results[0], strict=True):
        assert np.array_equal(old.history, new.history)
    assert lagjax.Sweep.load(tmp_path / name, tolerance=0.9).ranking()[-1]["reached"] == 9


def test_a_maximum_reloads_with_its_sense(tmp_path):
    table = lagjax.sweep(boxed(0, maximise=True)[0], "diminishing:size=1e-4,1", heuristic=False)
    table.save(tmp_path / "t.csv")
    again = lagjax.Sweep.load(tmp_path / "t.csv")
    again.save(tmp_path / "t.md")
    bounds = [row["upper_bound"] for row in again]
    assert again.ranking() == table.ranking() and again.best == again.rules[np.argmin(bounds)]
    shown = re.search(r"\*\*(.*)\*\*", (tmp_path / "t.md").read_text())[1]
    assert 0 <= Decimal(shown) - Decimal(min(bounds)) < 1e-4


@pytest.mark.parametrize("halving", [False, True])
def test_a_killed_sweep_repeats_no_finished_run(halving, tmp_path, steps):
    path, problems = tmp_path / "runs.jsonl", [hamiltonian(0), hamiltonian(1)]
    options = {"iterations": 200, "halving": halving, "checkpoint": path, "threads": 1}
    whole = lagjax.sweep(problems, RULES, **options)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:7]) + lines[7][:40])
    assert lagjax.Sweep.load(path).interrupted
    steps.clear()
    again = lagjax.sweep(problems, RULES, **options)
    assert len(started(steps)) == len(lines) - 7 and again.best == whole.best
    assert [row["lower_bound"] for row in again] == pytest.approx(
        [row["lower_bound"] for row in whole], 1e-3
    )
    order = {row["rule"]: row for row in untimed(lagjax.Sweep.load(path).ranking())}
    assert order == {row["rule"]: row for row in untimed(again.ranking())}
    steps.clear()
    lagjax.sweep(
        [problems[0], hamiltonian(2, problems[1].name)], RULES, **options | {"halving": False}
    )
    assert started(steps).count(problems[1].name) == 6


@only_thorough
def test_a_campaign_names_a_users_rule_and_opens_as_a_sweep(tmp_path, cli):
    (tmp_path / "my_steps.py").write_text(OWN + "open('imported', 'w').close()\n")
    lagjax.write(hamiltonian(0), tmp_path / "a.json")
    settings = 'rules = ["my_steps.Plain:size=0.001,0.3", "volume"]\niterations = 50'
    (tmp_path / "c.toml").write_text(f'instances = ["a.json", "absent"]\n{settings}')
    assert "4 of 4 runs" in cli("run", tmp_path / "c.toml", cwd=tmp_path).stdout
    table = lagjax.Sweep.load(tmp_path / "c.jsonl")
    assert sorted(map(str, table.rules)) == ["plain:size=0.001", "plain:size=0.3", "volume"]
    assert table.ranking()[-1]["rule"] == "plain:size=0.001" and not table.interrupted
    table.save(tmp_path / "report.html")
    words = "sweep a.json --rule my_steps.Plain:size=0.001,0.3 --iterations 50 -o t.md"
    assert cli(*words.split(), cwd=tmp_path).stdout.endswith("--rule my_steps.Plain:size=0.3\n")


def test_a_rule_that_is_defined_goes_by_its_name():
    assert lagjax.bound(PROBLEM, rule="steady:size=2", iterations=2).rule == "steady:size=2"
    for text, cause in (
        ("steady:colour=1", "size"),
        ("json.loads", "subclass"),
        ("no.Such", "import"),
    ):
        with pytest.raises(lagjax.InputError, match=cause):
            lagjax.bound(PROBLEM, rule=text)


def test_a_campaign_of_solve_keeps_its_certificates(tmp_path):
    lagjax.write(small("dcmst", 1), tmp_path / "a.json")
    settings = (
        'command = "solve"\ncertificates = "proofs"\nmethods = ["branch-and-bound", "heuristic"]'
    )
    (tmp_path / "c.toml").write_text(f'instances = ["a.json"]\n{settings}')
    proved, quick = lagjax.run(tmp_path / "c.toml")
    checked = lagjax.verify(tmp_path / "a.json", tmp_path / "proofs" / proved["certificate"])
    assert np.ceil(checked["lower_bound"]) == proved["upper_bound"] and quick["status"] != "error"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "has no"),
        ('{"status": 1}\n', "format_version"),
        ("\n", "empty"),
        ("{]\n", "record"),
    ],
)
def test_a_foreign_file_names_the_cause(text, cause, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(lagjax.InputError, match=cause):
        lagjax.Sweep.load(tmp_path / "t.csv")


def test_the_tests_are_wilcoxons_with_holms_correction(table):
    comparisons = table.compare()
    gaps = np.reshape([row["gap_to_best"] for row in table], (9, 6))
    columns = dict(zip(map(str, table.rules), np.where(gaps > 1e-3, gaps, 0).T, strict=True))
    assert len(comparisons) == 15 and len(table.compare(baseline=table.best)) == 5
    pair = next(each for each in comparisons if each["wins"] == 9)
    assert (
        pair["p_value"] == wilcoxon(columns[pair["rule"]], columns[pair["other"]]).pvalue == 2**-8
    )
    ordered = sorted((each["p_value"], each["p_adjusted"]) for each in comparisons)
    plain, adjusted = np.transpose(ordered)
    assert adjusted == pytest.approx(
        np.minimum(np.maximum.accumulate(plain * np.arange(15, 0, -1)), 1)
    )


def test_a_profile_by_time_follows_the_table(table):
    seconds = np.array([row["seconds_to_best"] or np.inf for row in table]).reshape(9, 6)
    ratios = (seconds / seconds.min(axis=1, keepdims=True))[:, table.rules.index(table.best)]
    line = lagjax.plot.profile(table, Figure().subplots(), by="time").lines[0]
    assert line.get_xdata()[1:-1] == pytest.approx(np.sort(ratios[np.isfinite(ratios)]))


def test_a_table_has_safe_bounds_and_its_reference_values(tmp_path):
    problem = hamiltonian(0)
    real = lagjax.DegreeTree(problem.edges, problem.weights / 7, 2, name="a|b")
    table = lagjax.sweep(real, RULES, iterations=30)
    (tmp_path / "known.csv").write_text("lower;Instance;upper\n1;a|b.txt;350,5\n")
    table.save(tmp_path / "t.md", reference=f"{tmp_path / 'known.csv'}#upper", top=9)
    header, _, line, _ = (
        row[2:-2].split(" | ") for row in (tmp_path / "t.md").read_text().splitlines()
    )
    assert line[:2] == ["a\\|b", "350,5"] and len(line) == 8
    bounds = {row["rule"]: Decimal(row["lower_bound"]) for row in table}
    for rule, cell in zip(header[2:], line[2:], strict=True):
        assert 0 <= bounds[rule] - Decimal(cell.strip("*")) < 1e-4
    with pytest.raises(lagjax.InputError, match="lower, upper"):
        table.save(tmp_path / "t.tex", reference=tmp_path / "known.csv")


def test_latex_escapes_every_name(table, tmp_path):
    table.save(tmp_path / "t.tex", top=2)
    text = (tmp_path / "t.tex").read_text()
    assert r"{[}a]\_b \& 100\% \#1 \{c\}" in text and r"\$\textbackslash{}frac\$" in text
    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\begin{document}\input{t}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", page], cwd=tmp_path, check=True)


def test_a_table_that_a_spreadsheet_saved_again_still_opens(table, tmp_path):
    frame = pd.DataFrame(table).assign(Remarks="checked").rename(columns=str.upper)
    (tmp_path / "t.csv").write_text(
        "My runs\n" + frame.to_csv(sep=";", decimal=",", index=False) + ";;\n"
    )
    assert lagjax.Sweep.load(tmp_path / "t.csv").ranking() == table.ranking()
