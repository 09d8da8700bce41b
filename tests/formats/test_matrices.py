"""Test tables of distances: square or triangular, with names on both sides, one, or none."""

import re

import numpy as np
import pandas as pd
import pytest

import lagjax
from tests.formats.graphs import MATRIX, NAMES, expected, weighted

NUMBERS = [1, 2, 3, 4]
SQUARE = pd.DataFrame(MATRIX, NAMES, NAMES)
LOWER = np.tri(4, k=-1, dtype=bool)
FROM_R = ["V1", "V2", "V3", "V4"]


@pytest.mark.parametrize(
    ("text", "labels", "said"),
    [
        (SQUARE.to_csv(), NAMES, ""),
        (SQUARE.rename_axis("town").to_csv(sep=";"), NAMES, ""),
        (SQUARE[NAMES[::-1]].to_csv(), NAMES, ""),
        (SQUARE.to_csv(index=False), NAMES, "a matrix"),
        (SQUARE.to_csv(header=False), NAMES, "a matrix"),
        (SQUARE.to_string(), NAMES, ""),
        (SQUARE.where(LOWER).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER.T).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER, 0).to_csv(), NAMES, ""),
        (SQUARE.where(LOWER).iloc[1:, :-1].to_csv(), NAMES, "a matrix"),
        (SQUARE.replace(0, "-").to_csv(), NAMES, ""),
        (pd.DataFrame(MATRIX).to_csv(), range(4), ""),
        (pd.DataFrame(MATRIX).to_csv(index=False), range(4), "a matrix"),
        (SQUARE.set_axis(list("ABCD"), axis=1).to_csv(index=False), "ABCD", "a matrix"),
        (SQUARE.to_csv(index=False, header=False), NUMBERS, "a matrix"),
        (SQUARE.where(LOWER.T).to_csv(index=False, header=False), NUMBERS, "triangle|matrix"),
        ("4\n" + SQUARE.to_csv(index=False, header=False, sep=" "), NUMBERS, "4 × 4 matrix"),
        ("Ash\nOak 4\nElm 7 5\nFir 3 6 2\n", NAMES, "a matrix"),
        ("4\n7 5\n3 6 2\n", NUMBERS, "lower triangle"),
        ("0\n4 0\n7 5 0\n3 6 2 0\n", NUMBERS, "lower triangle"),
        ("4\n4\n7 5\n3 6 2\n", NUMBERS, "lower triangle"),
        ("4 7\n5 3 6 2\n", NUMBERS, "lower triangle"),
        ("4 3\n4 7 3\n5 6\n2\n", NUMBERS, "upper triangle.* 3 for the degree limit"),
        ("0 4 7 3\n0 5 6\n0 2\n0\n", NUMBERS, "upper triangle"),
        (pd.DataFrame(MATRIX, NUMBERS, FROM_R).to_csv(quoting=2), NUMBERS, "a matrix"),
        (pd.DataFrame(MATRIX, NAMES, FROM_R).to_csv(), NAMES, "a matrix"),
        (pd.DataFrame(MATRIX, NAMES).to_csv(), NAMES, "a matrix"),
        (pd.DataFrame(MATRIX, NAMES).to_string(), NAMES, "a matrix"),
        (pd.DataFrame(MATRIX, columns=NAMES).to_csv(), NAMES, "a matrix"),
        (SQUARE.where(LOWER.T).iloc[:-1, 1:].to_csv(), NAMES, "a matrix"),
        ("  Ash Oak Elm\nOak 4\nElm 7 5\nFir 3 6 2\n", NAMES, "a matrix"),
        ("4\nAsh\nOak 4\nElm 7 5\nFir 3 6 2\n", NAMES, "skipped 1 line"),
        ("4,7,3\n,5,6\n,,2\n", NUMBERS, "a matrix"),
        ("0 4 7 3 4 0 5 6 7 5\n0 2 3 6 2 0\n", NUMBERS, "4 × 4 matrix"),
        ("4\n0 4 7 3 4 0 5 6 7 5\n0 2 3 6 2 0\n", NUMBERS, "4 × 4 matrix"),
        ("0 4 0 7 5 0 3 6 2 0\n", NUMBERS, "lower triangle"),
        ("0 4 7 3 0 5 6 0 2 0\n", NUMBERS, "upper triangle"),
    ],
)
def test_each_layout_gives_the_same_graph(heard, text, labels, said):
    problem, warning = heard(text)
    assert weighted(problem) == expected(labels) and set(problem.limits) == {2}
    assert re.search(said, warning) if said else not warning


@pytest.mark.parametrize(
    ("text", "weights", "said"),
    [
        ("999 4 7\n4 999 5\n7 5 999\n", [4, 7, 5], "ignored the numbers on the diagonal"),
        ("0 4 -1\n4 0 5\n-1 5 0\n", [4, -1, 5], "took −1 for a cost"),
        ("0,1,2\n1,0,4\n2,4,0\n", [1, 2, 4], "leave their corner blank"),
    ],
)
def test_numbers_that_may_mean_something_else_are_pointed_out(heard, text, weights, said):
    problem, warning = heard(text)
    assert problem.weights.tolist() == weights and said in warning


def test_wrapped_numbers_that_fit_two_layouts_need_one_named(heard):
    text = "\n".join(" ".join(map(str, row)) for row in np.arange(1, 121).reshape(6, 20))
    with pytest.raises(lagjax.InputError, match=r"give --layout lower or --layout points$"):
        heard(text)
    assert [heard(text, layout=each)[0].num_vertices for each in ("lower", "points")] == [16, 60]


@pytest.mark.parametrize("diagonal", ["0", "", "-", "NaN"])
@pytest.mark.parametrize("names", [None, "N{}", "{}", "{}07"])
def test_symmetric_matrices_of_any_size_keep_their_first_row(heard, diagonal, names):
    for size in 3, 5, 9, 50:
        random = np.random.default_rng(size)
        upper = np.triu(random.permutation(size**2).reshape(size, size) + 60, 1)
        labels = names and [names.format(vertex + 1) for vertex in range(size)]
        frame = pd.DataFrame(upper + upper.T, labels, labels).astype(str).replace("0", diagonal)
        text = frame.to_csv(header=bool(names), index=bool(names))
        problem, warning = heard(text)
        if names == "{}07" and not diagonal:  # Nothing tells these names from distances.
            assert f"between {size + 1} vertices" in warning
        else:
            assert problem.weights.tolist() == upper[np.triu_indices(size, 1)].tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE.to_csv().replace("Elm", "Elms", 1), ":4: this matrix has a row 'Elm', and no such"),
        (SQUARE.assign(total=1).to_csv(), "one row and one column"),
        (SQUARE.to_csv().replace("5", "#DIV/0!", 1), ":3: expected a finite distance"),
    ],
)
def test_a_faulty_matrix_is_known_for_one(heard, text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        heard(text)
