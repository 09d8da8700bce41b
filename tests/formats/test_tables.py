"""Test users' own tables, as people save them."""

import json

import pytest

import lagjax
from tests.sampling import only_thorough

ROADS = "from,to,weight\nOslo,Bø,1.5\nBø,New York,2\nOslo,New York,-3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        for key in options.keys() & {"conflicts", "pair_costs", "limits"}:
            (tmp_path / key).write_text(options[key], "utf-8")
            options[key] = tmp_path / key
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return lagjax.read(tmp_path / "t.csv", **(options or {"max_degree": 2}))

    return read


@pytest.mark.filterwarnings("ignore:.*(not Unicode|read as|skipped)")
@pytest.mark.parametrize(
    "saved",
    [
        ROADS,
        ROADS.encode("utf-8-sig"),
        ROADS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ROADS.encode("cp1252"),
        ROADS.replace(",", ";").replace(".", ","),
        "sep=;\n" + ROADS.replace(",", ";"),
        ROADS.replace("1.5", '"1,5"').replace("-", "−"),
        ROADS.replace("from,to,weight", " Source , TARGET,Cost (kr) "),
        ROADS.replace("from,to,weight", "Fra,Til,Pris"),
        ROADS.replace("from,to,weight\n", ""),
        "Roads of 2026\n\n" + ROADS + "\n,,\n\n",
        "Roads, all of them,,\n,,\n" + ROADS.replace("\n", ",,\n"),
        "# a remark\n" + ROADS.replace(",", " ").replace("New York", '"New York"'),
        "id,weight,note,to,from\nr1,1.5,,Bø,Oslo\nr2,2,old,New York,Bø\nr3,-3,,New York,Oslo",
    ],
)
def test_the_way_a_table_was_saved_does_not_matter(read, saved):
    problem = read(saved)
    assert problem.labels == ("Oslo", "Bø", "New York") and problem.weights.tolist() == [1.5, 2, -3]
    assert problem.edges.tolist() == [[0, 1], [1, 2], [0, 2]]


def test_a_guessed_code_page_is_announced_and_can_be_given(read):
    polish = "from,to,weight\nŁódź,Opole,1\n".encode("cp1250")
    with pytest.warns(UserWarning, match="t.csv:2: .*--encoding"):
        read(polish)
    assert read(polish, encoding="cp1250", max_degree=2).labels[0] == "Łódź"


def test_second_tables(read):
    twice = "a,b,c,d\nOslo,Bø,Bø,New York\nNew York,Bø,Bø,Oslo\n"
    assert read(ROADS, conflicts=twice).conflicts.tolist() == [[0, 1]]
    named = "id,from,to,cost\nr1,a,b,1\nr2,b,c,1\nr3,c,a,1\n"
    assert read(named, conflicts="edge 1;edge 2\nr3;r2\n").conflicts.tolist() == [[1, 2]]
    pairs = read(ROADS, pair_costs="Oslo;Bø;Oslo;New York;2,5\n").pair_costs
    assert pairs[0, 2] == pairs.sum() == 2.5
    assert read(ROADS, limits="Vertex,Limit\nBø,1\n", max_degree=3).limits.tolist() == [3, 1, 3]
    assert read(ROADS, limits="limit,note,node\n1,new,Bø\n", max_degree=3).limits[1] == 1
    shuffled = "cost,from 2,from 1,to 1,to 2\n4,Bø,Oslo,Bø,New York\n"
    assert read(ROADS, pair_costs=shuffled).pair_costs[0, 1] == 4
    with pytest.warns(UserWarning, match="t.csv:5: 'Oslo' and 'OSLO' count as two"):
        read(ROADS + "OSLO,Bø,1\n")
    assert read(ROADS, problem="wcm").kind == "wcm"


def test_coordinates(read):
    flat = read("Town;X;Y;limit\na;0;0;1\nb;3;4;2\nc;0;0,5;1\n", decimal="comma")
    assert flat.weights.tolist()[:2] == [5, 0.5] and flat.limits.tolist() == [1, 2, 1]
    assert read("name,lat,lon\np,0,0\nq,0,90\n").weights[0] == pytest.approx(10007.6, abs=0.1)
    assert read("p 0 0\nq 3 4\n", columns="name,x,y", max_degree=1).weights.tolist() == [5]


def test_options_settle_what_is_ambiguous(read):
    text = "from;to;cost;length\na;b;1,234;7\n"
    options = {"max_degree": 1, "columns": "from=From,to=2,weight=cost"}
    assert [read(text, **options, decimal=d).weights[0] for d in ("comma", "point")] == [
        1.234,
        1234,
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "from;to;cost\na;b;1,234\n",
            {},
            "t.csv:2: 1,234 may have decimals or thousands; give --dec",
        ),
        ("from;to;cost\na;b;1.234\n", {}, "t.csv:2: 1.234 may have"),
        ("from,to,cost,length\na,b,1,2\n", {}, ":1: 'cost' and 'length' could both .* --columns"),
        ("p,0,0\nq,3,4\nr,5,6\n", {}, ":1: these rows could be edges or points"),
        (ROADS.replace("1.5", "NaN"), {}, ":2: expected a finite weight, not 'NaN'"),
        (ROADS.replace("1.5", "1,5"), {}, ":2: more cells than the 3"),
        (ROADS.replace(",2\n", "\n"), {}, ":3: the weight in column 3 is missing"),
        ("a,b,x\nb,c,1\nc,a,2\n", {}, ":1: expected a finite weight"),
        ("a,b\nb,c,1\nc,a,2\n", {}, ":2: more cells than the 2"),
        (ROADS + "Bø,Oslo,9\n", {}, ":5: edge .'Bø', 'Oslo'. is listed twice"),
        (ROADS, {"decimal": "point"}, "say what to solve with --max-degree"),
        (ROADS, {"conflicts": "Oslo,Bø,Bø,Rom\n"}, "conflicts:1: the edge .'Bø', 'Rom'. is not in"),
        (
            ROADS,
            {"conflicts": "Rom,Oslo,Bari,Pisa\nOslo,Bø,Bø,New York\n"},
            "conflicts:1: the edge",
        ),
        (ROADS, {"limits": "Oslo,2\n"}, "vertex 'Bø' has no degree limit"),
        (ROADS, {"limits": "Oslo,2.5\n"}, "limits:1: 2.5 is not a whole number"),
        (ROADS, {"problem": "mstcc", "max_degree": 2}, "both dcmst and mstcc"),
    ],
)
def test_a_bad_or_ambiguous_table_names_its_line_and_remedy(read, text, options, message):
    with pytest.raises(lagjax.InputError, match=message):
        read(text, **options)


@only_thorough
def test_names_stay_text_from_the_file_to_the_terminal(cli, tmp_path):
    (tmp_path / "t.csv").write_text(ROADS.replace("Oslo", "[red]\x1b[2J$x$"), "utf-8")
    assert (
        cli("convert", tmp_path / "t.csv", tmp_path / "t.json", "--max-degree", 2).returncode == 0
    )
    assert json.loads((tmp_path / "t.json").read_text("utf-8"))["vertices"][1] == "Bø"
    printed = cli("solve", tmp_path / "t.json", "--plot", tmp_path / "t.png").stdout
    assert "[red]\\x1b[2J$x$ – Bø" in printed and (tmp_path / "t.png").exists()


def test_a_method_past_its_size_limit_names_one_that_fits():
    result = lagjax.bound(lagjax.generate("zhang1", 110, edges=5001, conflicts=1), "sdp")
    assert "sdp takes at most 5,000 edges, not 5,001; use cuts" in result.message


@pytest.mark.parametrize(
    "odd",
    [
        "",
        "\n",
        "# a remark\n",
        '"a,""b",v0,2\n',
        '"a\nb",v0,2\n',
        ",,\n",
        " Bø , v0 , 2\n",
        "v1,v9,x\n",
        "v1,v9\n",
    ],
)
def test_a_long_table_reads_as_a_short_one_does(read, odd):
    def table(padding):
        rows = [f"v{at},v{at + 1},{at % 7}.5{'0' * padding}\n" for at in range(90)]
        return "".join(["from,to,cost\n", *rows[:80], odd, *rows[80:]])

    def outcome(text):
        try:
            return (problem := read(text))._digest, problem.labels
        except lagjax.InputError as error:
            return str(error)

    short = outcome(table(0))
    assert outcome(table(10_000)) == short and ("t.csv:82: " in short) == odd.startswith("v1")
