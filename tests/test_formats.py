import gzip

import numpy as np
import pytest

import lagjax
from lagjax._formats import instance_text

GCC = "# comment\ntriangle\n3\n3\n1\n0 1 0\n1 2 5\n0 2 7\n0 1 2 1\n"
CMS = "3\n3\n1\n0 1 0\n1 2 5\n0 2 7\n0 1 1 2\n1 2 0 1\n"
ANDRADE = "3 3\n1 2 0\n2 3 5\n1 3 7\n1 2\n3 2\n2 1\n"
DA_CUNHA = "1\n\n3 3\n2 1 2\n1 2 0 2 3 5\n1 3 7\n 12\n X-Y COORDINATES:\n I1 = 1 X = 3 Y = 4\n"
AMPL = (
    "param n := 3 ;\nparam m := 3 ;\nset Edges := (1,2) (2,3) (1,3) ;\n"
    "param c := [1,2] 0 [2,3] 5 [1,3] 7 ;\nparam q := [1,2,2,3] 4 [2,3,1,2] 6 ;\nend;\n"
)
MATRIX = "3 3\n1 2\n2 3\n1 3\n0 4 0\n6 5 0\n0 0 7\n"
SAMPLES = [GCC, CMS, ANDRADE, DA_CUNHA, AMPL, MATRIX]


@pytest.fixture
def read(tmp_path):
    def read(content, name="sample.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lagjax.read(tmp_path / name)

    return read


def arrays(problem):
    return {key: value.tolist() for key, value in vars(problem).items() if hasattr(value, "shape")}


@pytest.mark.parametrize(
    ("text", "first_label", "side"),
    [
        (GCC, 0, {"conflicts": [[0, 1]]}),
        (CMS, 0, {"conflicts": [[0, 1]]}),
        (ANDRADE, 1, {"limits": [2, 1, 2]}),
        (DA_CUNHA, 1, {"limits": [2, 1, 2]}),
        (AMPL, 1, {"pair_costs": [[0, 4, 0], [6, 0, 0], [0, 0, 0]]}),
        (MATRIX, 1, {"pair_costs": [[0, 4, 0], [6, 0, 0], [0, 0, 0]]}),
    ],
)
def test_each_format_is_recognised_from_its_content(read, text, first_label, side):
    problem = read(text)
    assert arrays(problem) == {"edges": [[0, 1], [1, 2], [0, 2]], "weights": [0, 5, 7], **side}
    assert problem.labels[0] == first_label


@pytest.mark.parametrize("header", ["4 5", "5 4", "4 6"])
def test_oncan_punnen_matrices_drop_absent_edges(read, header):
    matrix = np.arange(36).reshape(6, 6)
    matrix[2] = matrix[:, 2] = 100_000
    wrapped = "\n".join(" ".join(map(str, row)) for row in matrix.reshape(-1, 4))
    problem = read(f"{header}\n{wrapped}\n")
    assert problem.edges.tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert problem.weights.tolist() == [0, 7, 21, 28, 35] and problem.pair_costs[1, 2] == 9


@pytest.mark.parametrize("text", SAMPLES)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: "\n" + text.replace(" ", "\t").replace("\n", " \n\n"),
    ],
)
def test_the_way_a_file_was_saved_does_not_matter(read, text, save):
    assert arrays(read(save(text))) == arrays(read(text))


def test_the_name_loses_its_extensions(read):
    assert read(gzip.compress(GCC.encode()), "net-0.5.gcc.gz").name == "net-0.5"


@pytest.mark.parametrize("family", ["zhang1", "cp2", "adjacent", "euclidean"])
def test_generated_files_read_back(read, family):
    problem = lagjax.generate(family, 9)
    assert arrays(read(instance_text(problem))) == arrays(problem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "sample.txt: the file is empty"),
        ("hello\nworld\n", "sample.txt:2: not a known instance format"),
        (GCC.replace("1 2 5", "1 2 nan"), ":7: expected a finite number"),
        (GCC.replace("1 2 5", "1 2 5,5"), ":7: .*decimals with a point"),
        (GCC.replace("1 2 5", "1 3 5"), ":7: vertex 3 is not one of 0…2"),
        (GCC.replace("0 2 7", "1 0 7"), r":8: edge \(1, 0\) is listed twice"),
        (GCC.replace("0 1 2 1", "0 1 2 2"), r":9: edge \(2, 2\) is not in the list"),
        (GCC.replace("0 1 2 1\n", ""), ":5: the header announces 1 conflicts"),
        (CMS.replace("3\n3\n", "3\n1000000000\n"), ":7: expected `u v weight`"),
        (ANDRADE[:-4], ":6: the file ends after 2 of 3 degree limits"),
        (DA_CUNHA.replace("3 3", "3 2"), ":6: more data than the header announces"),
        (AMPL[:-12], ":5: the file ends inside a statement"),
        (AMPL.replace(" [1,3] 7", ""), r":4: edge \(1, 3\) has no cost"),
        (MATRIX + "1\n", ":8: more data"),
    ],
)
def test_a_bad_file_gets_its_line_and_cause(read, text, message):
    with pytest.raises(lagjax.InputError, match=message):
        read(text)
