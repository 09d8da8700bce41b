"""Test the command that writes the benchmarks' tables into the manual."""

import shutil
import sys
from types import SimpleNamespace

import pytest

from experiments import chart, report
from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


@pytest.fixture
def docs(tmp_path):
    for page in report.PAGES:
        shutil.copy(ROOT / "docs" / page, tmp_path)
    return tmp_path


def test_each_table_of_the_manual_stands_under_the_command_that_makes_it():
    for name, benchmark in report.BENCHMARKS.items():
        assert report.read_block(ROOT / "docs", name).startswith(f"`{benchmark.command}`")


def test_a_run_replaces_only_its_own_table_and_draws_the_chart(docs, monkeypatch):
    """The benchmark is a stand-in, which prints a table among other lines."""
    table = "| batch | Vol, s | lagjax, s |\n| --- | --- | --- |\n| all | 6 | 2 |"
    (docs / "printed").write_text(f"a warning\n{table}\n\nthe end\n")
    monkeypatch.setitem(report.BENCHMARKS, "volume", SimpleNamespace(command="cat DIR/printed"))
    monkeypatch.setattr("sys.argv", ["report", str(docs), "volume", f"--docs={docs}", "--afresh"])
    report.main()
    assert report.read_block(docs, "volume") == f"`cat DIR/printed`\n\n{table}"
    assert "has not been run" in report.read_block(docs, "rlt")
    assert "## On a GPU" in (docs / "benchmarks.md").read_text("utf-8")
    assert (docs / "benchmarks.png").stat().st_size


def test_it_refuses_to_mix_the_figures_of_two_machines(docs):
    report.write_block(docs, "machine", "**The machine:** another one.")
    before = (docs / "benchmarks.md").read_bytes()
    with pytest.raises(SystemExit, match="--afresh"):
        report.claim_pages(docs, afresh=False)
    assert (docs / "benchmarks.md").read_bytes() == before


def test_a_benchmark_that_fails_gives_no_table():
    failing = SimpleNamespace(command="echo '| a |'; false")
    assert report.measure(failing, {"python": sys.executable}) is None


def test_the_chart_divides_the_times_and_skips_a_row_with_no_proof():
    table = "| x | a | b |\n| --- | --- | --- |\n| 1 | 1,200 s | 4 s |\n| 2 | 9 to 12 | 1 s |"
    assert chart.speed_ups(table, chart.Comparison("", "", "a", "b")) == [300]
