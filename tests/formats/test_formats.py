"""Test the benchmark formats and JSON: whole files, damaged ones, and round trips."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagjax
from lagjax._formats import instance_text
from tests.instances import COSTS, small
from tests.sampling import sample

GCC = "# comment\ntriangle\n3\n3\n1\n0 1 0\n1 2 5\n0 2 7\n0 1 2 1\n"
CMS = "3\n3\n1\n0 1 0\n1 2 5\n0 2 7\n0 1 1 2\n1 2 0 1\n"
ANDRADE = "3 3\n1 2 0\n2 3 5\n1 3 7\n1 2\n3 2\n2 1\n"
DA_CUNHA = "1\n\n3 3\n2 1 2\n1 2 0 2 3 5\n1 3 7\n 12\n X-Y COORDINATES:\n I1 = 1 X = 3 Y = 4\n"
AMPL = (
    "param n := 3 ;\nparam m := 3 ;\nset Edges := (1,2) (2,3) (1,3) ;\n"
    "param c := [1,2] 0 [2,3] 5 [1,3] 7 ;\nparam q := [1,2,2,3] 4 [2,3,1,2] 6 ;\nend;\n"
)
MATRIX = "3 3\n1 2\n2 3\n1 3\n0 4 0\n6 5 0\n0 0 7\n"
STP = (
    "33D32945 STP File\nSECTION Graph\nNodes 3\nEdges 3\nE 1 2\nE 2 3\nE 1 3\nEND\n"
    "SECTION Terminals\nTerminals 3\nT 1 1\nT 2 -1\nT 3 6\nEND\nEOF\n"
)
TSP = "NAME: t\nDIMENSION : 3\nEDGE_WEIGHT_TYPE: EUC_2D\n"
TSP += "NODE_COORD_SECTION\n1 0 0\n2 3 4\n3 1 1\nEOF\n"
DIMACS = "c a path\np edge 3 2\nn 1 4\nn 2 1\nn 3 5\ne 1 2\ne 2 3\n"
SAMPLES = [GCC, CMS, ANDRADE, DA_CUNHA, AMPL, MATRIX, STP, DIMACS]


@pytest.fixture
def read(tmp_path):
    def read(content, name="sample.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return lagjax.read(tmp_path / name, k=2, **options)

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
        (STP, 1, {}),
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
        lambda text: f"Réseau 2026\nsecond line\n{text}\n\n".encode("cp1252"),
        lambda text: text.upper(),
        lambda text: "\n" + text.replace(" ", "\t").replace("\n", " \n\n"),
    ],
)
def test_the_way_a_file_was_saved_does_not_matter(read, text, save):
    assert arrays(read(save(text))) == arrays(read(text))


def test_ampl_costs_may_have_decimal_commas(read):
    assert read(AMPL.replace("] 5", "] 5,25")).weights.tolist() == [0, 5.25, 7]
    assert read(AMPL.replace("] 4", "]-1.004,5")).pair_costs[0, 1] == -1004.5
    assert read(AMPL.replace("] 5", "] 5,250"), decimal="point").weights[1] == 5250
    with pytest.raises(lagjax.InputError, match=r":4: 5,250 may have .* give --decimal"):
        read(AMPL.replace("] 5", "] 5,250"))


def test_json_may_have_a_title(read):
    text = instance_text(small("mstcc", 1), "p.json")
    assert arrays(read(f"Our network\n\n// saved today\n{text}")) == arrays(read(text))
    with pytest.raises(lagjax.InputError, match=":4: format_version 4"):
        read("title\n" + text.replace('version": 1', 'version": 4'))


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
        ("hello\nworld\n", "sample.txt:1: not a known instance format"),
        (GCC.replace("1 2 5", "1 2 nan"), ":7: expected a finite number"),
        (GCC.replace("1 2 5", "1 2 5,500"), ":7: 5,500 may have .* give --decimal"),
        (GCC.replace("1 2 5", "1 2 5,5").replace("2 7", "2 7.5"), ":8: .*one decimal mark"),
        (STP.replace("Edges 3", "Edges 1000000000"), ":4: the header announces 1,000,000,000"),
        (STP[:-20], "END is missing"),
        (TSP.replace("EUC_2D", "XRAY1"), ":3: expected EXPLICIT or"),
        (TSP.replace(": 3", ": 1000000000"), ":2: at most 4,000 points"),
        ('{"format": "lagjax-instance",\n"format_version": 4}', ":2: format_version 4 is not"),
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


@pytest.mark.parametrize("text", [GCC, ANDRADE, MATRIX])
@pytest.mark.parametrize(("delimiter", "number"), [(";", "7,5"), (",", "7.5"), (" ", "7,5")])
def test_a_spreadsheets_export_of_a_benchmark_file_reads_alike(read, text, delimiter, number):
    rows = [line.split() for line in text.splitlines() if not line.startswith("#")]
    saved = "\n".join(delimiter.join(row + [""] * (4 - len(row))) for row in rows)
    assert arrays(read(saved.replace("7", number))) == arrays(read(text.replace("7", "7.5")))


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        (TSP, [5, 1, 4]),
        (TSP.replace("EUC_2D", "CEIL_2D"), [5, 2, 4]),
        (TSP.replace("EUC_2D", "MAN_2D"), [7, 2, 5]),
        # The first three cities of burma14 and of att48.
        (
            TSP.replace("EUC_2D", "GEO").replace(
                "0 0\n2 3 4\n3 1 1", "16.47 96.10\n2 16.47 94.44\n3 20.09 92.54"
            ),
            [153, 510, 422],
        ),
        (
            TSP.replace("EUC_2D", "ATT").replace(
                "0 0\n2 3 4\n3 1 1", "6734 1453\n2 2233 10\n3 5530 1424"
            ),
            [1495, 381, 1135],
        ),
        *(
            (
                f"DIMENSION: 3\nEDGE_WEIGHT_TYPE: EXPLICIT\n"
                f"EDGE_WEIGHT_FORMAT: {layout}\nEDGE_WEIGHT_SECTION\n{rows}\nEOF",
                [1, 2, 3],
            )
            for layout, rows in [
                ("UPPER_ROW", "1 2\n3"),
                ("LOWER_DIAG_ROW", "0 1 0 2 3 0"),
                ("FULL_MATRIX", "0 1 2\n1 0 3\n2 3 0"),
            ]
        ),
    ],
)
def test_tsplib_distances(read, text, weights):
    problem = read(text, max_degree=2)
    assert problem.weights.tolist() == weights and problem.limits.tolist() == [2, 2, 2]


@pytest.mark.parametrize("kind", ["mstcc", "qmstp", "dcmst", "kstab", "wcm"])
@pytest.mark.filterwarnings("ignore:.*numbers the vertices")
def test_written_files_read_back(kind, tmp_path):
    for seed, costs in enumerate(COSTS):
        problem = small(kind, seed, costs)
        for name in ("p.json", "p.json.gz", "p.txt"):
            lagjax.write(problem, tmp_path / name)
            assert (
                lagjax.read(tmp_path / name, k=getattr(problem, "k", None))._digest
                == problem._digest
            )


def test_json_keeps_labels_and_its_hash_never_changes(read, tmp_path):
    problem = lagjax.DegreeTree([[0, 1], [1, 2]], [1, 2.5], 2, vertices=["Ås", (1, "a"), 7])
    lagjax.write(problem, tmp_path / "p.json")
    assert lagjax.read(tmp_path / "p.json").labels == problem.labels
    assert problem._digest == "65900e90f44f120be74d8cb660231890e7f78500abde2f8a3af2b573279197b5"
    broken = (tmp_path / "p.json").read_text("utf-8").replace("[1, 2]\n", "[1, 0]\n")
    with pytest.raises(lagjax.InputError, match=r":8: edges.1.: .* listed twice"):
        read(broken)


def test_a_gzip_file_that_expands_without_end_is_refused(read):
    with pytest.raises(lagjax.InputError, match="expands past"):
        read(gzip.compress(b"0 " * 2**20) * 100)


TABLE = "from,to,weight\na,b,1.5\nb,c,2\n"
PIECES = [
    "",
    " ",
    "\n",
    "-",
    ",",
    ";",
    '"',
    "0",
    "9",
    "1e999",
    "nan",
    "10000000000",
    "é",
    "[",
    ".5",
]


@settings(max_examples=sample(500, 1500))
@given(data=st.data())
@pytest.mark.filterwarnings("ignore")
def test_a_mutated_file_is_read_or_refused_in_one_line(tmp_path_factory, data):
    as_json = instance_text(small("mstcc", 1, vertices=3), "p.json")
    text = data.draw(st.sampled_from([*SAMPLES, TSP, TABLE, "x;y\n1;2\n3,5;4\n", as_json]))
    options = {"max_degree": 2} if text.startswith(("NAME", "from", "x;")) else {}
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(data.draw(st.integers(1, 3))):
        at, length = (
            data.draw(st.integers(0, len(tokens))),
            data.draw(st.sampled_from([0, 1, 1, 3, 999])),
        )
        tokens[at : at + length] = [data.draw(st.sampled_from(PIECES + tokens))]
    path = tmp_path_factory.getbasetemp() / "mutated"
    path.write_text("".join(tokens), "utf-8")
    try:
        assert np.isfinite(lagjax.read(path, k=2, **options).weights).all()
    except lagjax.InputError as error:
        assert str(error).startswith(f"{path}:") and "\n" not in str(error)


SPARSE = TSP.replace("EOF", "EDGE_DATA_FORMAT: {}\nEDGE_DATA_SECTION\n{}\nEOF")


@pytest.mark.parametrize(
    ("layout", "rows"),
    [("EDGE_LIST", "1 3\n2 3\n3 1\n-1"), ("ADJ_LIST", "1 3 -1\n2 3 -1\n3 1 -1\n-1")],
)
def test_tsplibs_edge_data_leaves_only_its_edges(read, layout, rows):
    problem = read(SPARSE.format(layout, rows), max_degree=2)
    assert problem.edges.tolist() == [[0, 2], [1, 2]] and problem.weights.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TSP.replace("EOF", "FIXED_EDGES_SECTION\n1 7\n-1\nEOF"), ":9: there is no vertex 7"),
        (TSP.replace("EOF", "DEMAND_SECTION\n1 0\n2 5\n3 5\nEOF"), "DEMAND_SECTION changes"),
        (TSP.replace("EOF", "EDGE_WEIGHT_SECTION\n1 2 3\nEOF"), "contradict EUC_2D"),
        (TSP.replace("EOF", "DIMENSION: 2\nEOF"), "DIMENSION is given twice"),
        (SPARSE.format("EDGE_LIST", "1 3\n2 3"), "cut short"),
        (SPARSE.format("ADJ_LIST", "1 3 -1"), "cut short"),
        (SPARSE.format("EDGE_LIST", "1 3\n2 4\n-1"), ":11: there is no vertex 4"),
        (STP.replace("EOF", "SECTION MaximumDegrees\nMD 1\nEND\nEOF"), "may change the problem"),
        (GCC.replace("1 2 5", "1 2 9007199254740993"), ":7: 9007199254740993 is too large"),
        ('from,to,cost\na,b,"9,007,199,254,740,993"\n', ":2: 9,007,199,254,740,993 is too large"),
    ],
)
def test_what_would_change_the_problem_is_refused(read, text, cause):
    with pytest.raises(lagjax.InputError, match=cause):
        read(text, max_degree=2)


@pytest.mark.parametrize("keyword", ["FIXED_EDGES_SECTION", "FIXED_EDGES :"])
def test_fixed_edges_are_required(read, keyword):
    text = TSP.replace("EOF", f"{keyword}\n3 2\n-1\nEOF")
    problem = read(text, max_degree=2)
    assert problem.kind == "tree" and problem.edges[problem.required].tolist() == [[1, 2]]
    with pytest.raises(lagjax.InputError, match="fixes edges"):
        read(text, problem="dcmst", max_degree=2)
