"""Test that the manual's examples run, and that its links lead somewhere."""

import inspect
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
from scipy.optimize import linprog
from typer.testing import CliRunner

import lagjax
from lagjax._bounds.methods import BOUNDS
from lagjax._campaigns.jobs import _KEYS
from lagjax._cli import app
from lagjax._search.solvers import SOLVERS
from lagjax.rules._notation import BUILT_IN
from tests.conftest import ROOT
from tests.sampling import IS_THOROUGH, only_thorough, sample, usually

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@usually("README.md", "campaigns.md", "formats.md", "relaxation.md", "rules.md", "tutorial.md")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    for folder in "examples", "docs/farm":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name, table in zip(
        ("routes.csv", "clashes.csv", "built.csv"), blocks(page, "csv"), strict=False
    ):
        (tmp_path / name).write_text(table)
    for campaign in blocks(page, "toml"):
        (tmp_path / "campaign.toml").write_text(campaign)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    # The blocks run in the order of the page, since each may read the files of those before it.
    for language, code in blocks(page, "(python|console)"):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            words = shlex.split(line)[2:]
            if words[0] == "solve" and "--cables" in words:
                words += sample(["--gap", "0.1"], [])  # A whole farm's proof takes half a minute.
            assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0, line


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


def test_the_first_picture_peaks_at_the_bound_that_the_page_states(tmp_path):
    bounds = script("one_price")(tmp_path / "p.png")
    assert (bounds[0], bounds.max()) == pytest.approx((9, 12))
    assert (tmp_path / "p.png").stat().st_size


@only_thorough
def test_the_limits_raise_the_bounds_of_the_scenarios(tmp_path):
    plain, bounds = script("scenarios")(tmp_path / "p.png", 256)
    assert (bounds >= plain).all() and bounds.mean() > 1.05 * plain.mean()
    assert (tmp_path / "p.png").stat().st_size


@only_thorough
def test_the_network_learns_a_better_start_than_zero(tmp_path):
    ((cold, predicted),) = script("learning")(tmp_path / "p.png", sample(100, 200), (1,))
    assert 0 < predicted < 0.8 * cold


@only_thorough
def test_training_through_the_optimum_lowers_the_regret(tmp_path):
    sizes = sample((32, 8, 8), (128, 15, 16))
    by_decisions, by_errors = script("decisions")(tmp_path / "p.png", *sizes)
    assert by_decisions[-1] < by_decisions[0] and by_errors[-1] < by_errors[0]
    if IS_THOROUGH:  # Only a longer training shows which loss is the better.
        assert by_decisions[-1] < by_errors[-1] < by_errors[0] / 2
    assert (tmp_path / "p.png").stat().st_size


@only_thorough
def test_both_ways_of_tuning_improve_the_rule(tmp_path):
    first, by_gradient, by_grid = script("tuning")(tmp_path / "p.png", 3, 30)
    assert first < min(by_gradient, by_grid)


def names_in_column(page, heading, column):
    """Return the words in code type that one column of a section's first table holds."""
    section = (ROOT / "docs" / page).read_text("utf-8").split(f"## {heading}\n")[1]
    table = re.search(r"(^\|.*\n)+", section, re.M)[0]
    cells = (line.split("|")[1 + column] for line in table.splitlines()[2:])
    return set(re.findall(r"`([\w-]+)", " ".join(cells)))


@pytest.mark.parametrize(("command", "methods"), [("bound", BOUNDS), ("solve", SOLVERS)])
def test_the_tables_of_methods_name_those_of_the_code(command, methods):
    listed = names_in_column("choosing.md", f"The methods of `{command}`", 1)
    assert listed == {method.name for method in methods}
    assert "model" in names_in_column("choosing.md", f"The methods of `{command}`", 0)


def test_the_table_for_dual_names_the_methods_that_it_takes():
    listed = names_in_column("jax.md", "A bound as a function", 0)
    assert listed == {method.name for method in BOUNDS if method.traced}


def test_the_table_of_options_names_those_of_bound_and_solve():
    keywords = {*inspect.signature(lagjax.bound).parameters}
    keywords |= {*inspect.signature(lagjax.solve).parameters}
    listed = names_in_column("api.md", "The options of `bound` and `solve`", 0)
    assert listed == keywords - {"problems", "reading"}


def test_the_table_of_a_campaigns_keys_names_those_of_the_code():
    assert names_in_column("campaigns.md", "The campaign's file", 0) == set(_KEYS)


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
