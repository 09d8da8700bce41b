"""Test what goes into a paper: reference values, the table's footer, and tests between rules."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wilcoxon

import lagjax
from lagjax import InputError, Result, Sweep
from lagjax.rules import Momentum, Volume


def made_up(bounds, iterations=None, whole=True, maximise=False):
    """Return a sweep of two rules with these bounds, as if it had been loaded from a file."""
    iterations = np.ones(np.shape(bounds), int) if iterations is None else iterations
    facts = {"whole_costs": whole, "maximise": maximise}

    def run(row, column):
        bound = float(bounds[row][column])
        return Result(
            instance=f"h{row}",
            status="converged",
            iterations=int(iterations[row][column]),
            _proved=-bound if maximise else bound,
            _stored=facts,
            **{"upper_bound" if maximise else "lower_bound": bound},
        )

    results = [[run(row, 0), run(row, 1)] for row in range(len(bounds))]
    return Sweep([Momentum(size=2), Volume()], results, [1, 1], 1e-3)


@pytest.fixture
def saved(tmp_path):
    """Save a table, and give its cells and any warnings."""

    def save(table, reference=None, name="t.md"):
        if isinstance(reference, str | bytes) and not str(reference).startswith(str(tmp_path)):
            data = reference.encode() if isinstance(reference, str) else reference
            (reference := tmp_path / "known.csv").write_bytes(data)
        with warnings.catch_warnings(record=True, action="always") as caught:
            table.save(tmp_path / name, reference=reference)
        text = (tmp_path / name).read_text("utf-8")
        cells = [line[2:-2].split(" | ") for line in text.splitlines()]
        return SimpleNamespace(text=text, cells=cells, said=[str(each.message) for each in caught])

    return save


TWO = made_up([[5, 5], [7, 7]])


@pytest.mark.parametrize(
    ("text", "column", "warns"),
    [
        ("instance,UB\nh0,100\nh1,200\n", ["UB", "100", "200"], False),
        ("h0,100\nh1,200\n", ["Reference", "100", "200"], True),
        ("other,5\nh0,100\n", ["Reference", "100", ""], True),
        ("h0,open\nh1,200\n", ["Reference", "open", "200"], True),
        ("instance,2015\nh1,2\nh0,1\nh1,2\n", ["2015", "1", "2"], False),
        ('instance,UB\nh0,"1,234"\nh1,200\n', ["UB", "1,234", "200"], False),
        ("instance;UB\nh0;1\xa0234,5\n", ["UB", "1\xa0234,5", ""], False),
        ("sep=;\nname;UB\na/h0.txt;1,5\n".encode("utf-16"), ["UB", "1,5", ""], False),
        (",instance,UB\n0,h0,1\n1,h1,2\n", ["UB", "1", "2"], False),
        (",UB\nh0,1\nh1,2\n", ["UB", "1", "2"], False),
        ("Known values\n\ninstance,UB,by\nh0,1,us\nh1,2,them\n", ["UB", "1", "2"], True),
    ],
)
def test_reference_values_are_copied_as_written(text, column, warns, saved):
    table = saved(TWO, text)
    assert [table.cells[line][1] for line in (0, 2, 3)] == column and bool(table.said) == warns


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("instance,UB\nh0,100\nh1,200\nh0,90\n", ":4: 'h0' is listed twice"),
        ("instance,UB\na/h0.txt,100\nb/h0.txt,90\n", "listed twice"),
        ("instance,UB\nh0,1,234\nh1,200\n", "quote"),
        ("instance,UB\nh0,1,234\nh1,2,345\n", "quote"),
        ("h0,1,234\nh1,2,345\n", "quote"),
        ("instance\nh0\n", "a column of values"),
    ],
)
def test_doubtful_reference_values_are_refused(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        saved(TWO, text)


def test_a_reference_may_be_a_workbook(saved, tmp_path):
    frame = pd.DataFrame({"instance": ["h0", "h1"], "LB": [1, 2], "UB": [3, 4.5]})
    frame.to_excel(tmp_path / "known.xlsx", sheet_name="Paper", index=False)
    for part in "UB", "Paper#UB":
        cells = saved(TWO, f"{tmp_path}/known.xlsx#{part}").cells
        assert [cells[2][1], cells[3][1]] == ["3", "4.5"]


def test_latex_gets_its_own_spaces(saved):
    text = saved(TWO, "instance;UB\nh0;1\xa0234\nh1;−5\u202f678\n", "t.tex").text
    assert "1~234" in text and r"$-$5\,678" in text and text.isascii()


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("maximise", [True, False])
def test_the_footer_follows_from_the_cells(whole, maximise, saved):
    bounds = np.random.default_rng(0).uniform(20, 22, (6, 2)) * [[1], [-1], [1], [1], [1], [9]]
    _, _, *body, footer = saved(made_up(bounds, whole=whole, maximise=maximise)).cells
    printed = np.array([[float(cell.strip("*")) for cell in line[1:]] for line in body])
    best = (printed.min if maximise else printed.max)(axis=1, keepdims=True)
    assert footer[1:] == [f"{gap:.4f}" for gap in 100 * np.mean(abs(printed / best - 1), axis=0)]
    assert [["*" in cell for cell in line[1:]] for line in body] == (printed == best).tolist()


def test_equal_ratios_tie_in_wilcoxons_test():
    quick = np.array([3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59])
    signs = np.where(np.arange(16) % 4, 1, -1)
    efforts = np.where(signs[:, None] > 0, np.c_[quick, 3 * quick], np.c_[3 * quick, quick])
    (pair,) = made_up(np.ones((16, 2)), efforts).compare("evaluations")
    assert pair["p_value"] == pytest.approx(wilcoxon(signs).pvalue)


def test_a_baseline_may_be_spelt_in_any_way():
    problem = lagjax.generate("hamiltonian", 8)
    table = lagjax.sweep(problem, ["momentum:size=1,2", "volume"], iterations=5)
    for baseline in "momentum:size=1", "momentum:size=1.0", Momentum(size=1), "momentum:size=2e0":
        assert len(table.compare(baseline=baseline)) == 2
    with pytest.raises(InputError, match="no rule"):
        table.compare(baseline="momentum:size=7")
