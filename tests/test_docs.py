"""Test that the manual's examples run, and that its links lead somewhere."""

import re
import runpy
import shutil

import numpy as np
import pytest
from scipy.optimize import linprog

import lagjax
from lagjax.rules._notation import BUILT_IN
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, cli):
    for folder in "examples", "docs/farm":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name, table in zip(
        ("routes.csv", "clashes.csv", "built.csv"), blocks(page, "csv"), strict=False
    ):
        (tmp_path / name).write_text(table)
    for line in "".join(blocks(page, "console")).splitlines():
        assert cli(*line.split()[2:], cwd=tmp_path).returncode == 0, line
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_map_of_the_code_names_real_files():
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    for path in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page):
        assert (ROOT / path).exists() or (ROOT / "lagjax" / path).exists(), path


def script(name):
    return runpy.run_path(str(ROOT / "docs/examples" / f"{name}.py"))["main"]


def test_the_limits_raise_the_bounds_of_the_scenarios(tmp_path):
    plain, bounds = script("scenarios")(tmp_path / "p.png", 256)
    assert (bounds >= plain).all() and bounds.mean() > 1.05 * plain.mean()
    assert (tmp_path / "p.png").stat().st_size


def test_the_network_learns_a_better_start_than_zero(tmp_path):
    ((cold, predicted),) = script("learning")(tmp_path / "p.png", 200, (1,))
    assert 0 < predicted < 0.8 * cold


def test_training_through_the_optimum_lowers_the_regret(tmp_path):
    by_decisions, by_errors = script("decisions")(tmp_path / "p.png", 128, 15, 16)
    assert by_decisions[-1] < by_errors[-1] < by_errors[0] / 2
    assert (tmp_path / "p.png").stat().st_size


def test_both_ways_of_tuning_improve_the_rule(tmp_path):
    first, by_gradient, by_grid = script("tuning")(tmp_path / "p.png", 3, 30)
    assert first < min(by_gradient, by_grid)


def test_every_built_in_rule_is_in_the_table_of_rules():
    page = (ROOT / "docs/rules.md").read_text("utf-8")
    assert BUILT_IN.keys() <= set(re.findall(r"^\| `(\w+)` \|", page, re.M))


def test_the_covering_example_reaches_its_lp():
    page = {"__name__": __name__}
    exec(blocks(ROOT / "docs/extending.md", "python")[0], page)
    for covering, result in zip(page["batch"], page["results"], strict=True):
        lp = linprog(covering.costs, -covering.matrix, -np.ones(30), bounds=(0, 1)).fun
        assert 0.999 * lp <= result.lower_bound <= lp


def test_the_json_example_reads(tmp_path):
    (tmp_path / "p.json").write_text(blocks(ROOT / "docs/formats.md", "json")[0])
    assert lagjax.read(tmp_path / "p.json").conflicts.tolist() == [[0, 1]]
