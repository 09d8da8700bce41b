"""Imports run one way, as docs/contributing.md draws them."""

import ast

import pytest

from tests.conftest import ROOT

# Each may import only from its own line and those above it.
LAYERS = [
    "_errors _text _files _options _rounding _extras _versions _log _forks _needs",
    "_problems _result _referee",
    "rules _formats _generators _verdict",
    "_relaxations",
    "_engine _certificates _incumbent",
    "_heuristics _matchings",
    "_methods _portfolio _search _progress",
    "_requests _plans _batch",
    "_bound _solve _preprocess plot _sweeps _campaigns",
    "_cli __main__ __init__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imports(path, *, deferred):
    """The modules that a file imports; those inside functions too, if `deferred`."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree) if deferred else tree.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def files(folder):
    return sorted((ROOT / folder).rglob("*.py"))


def test_no_layer_imports_a_later_one():
    for path in files("lagjax"):
        own = path.relative_to(ROOT / "lagjax").parts[0].removesuffix(".py")
        # A result's `save` methods are conveniences that call upwards, when used.
        for name in imports(path, deferred=own != "_result"):
            if name.startswith("lagjax."):
                assert LEVEL[name.split(".")[1]] <= LEVEL[own], f"{path} imports {name}"


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("subproblems", ("lagjax",)),
        (
            "lagjax/rules",
            (
                "lagjax._problems",
                "subproblems.spanning_tree",
                "subproblems._host",
                "subproblems.kstab",
            ),
        ),
        (
            "lagjax/_referee",
            ("jax", "scipy", "subproblems.spanning_tree", "lagjax._rel", "lagjax._round"),
        ),
        ("experiments", ("lagjax._", "subproblems._")),
    ],
)
def test_what_must_stay_apart(folder, barred):
    for path in files(folder):
        assert not [name for name in imports(path, deferred=True) if name.startswith(barred)], path


def test_scip_loads_only_when_it_is_needed(python):
    code = "import lagjax, sys; lagjax.bound('examples/conflicts.gcc', 'cuts', iterations=2)"
    code += "; print(*sys.modules)"
    loaded = python("-c", code).stdout.split()
    assert "jax" in loaded and not {"pyscipopt", "matplotlib", "distributed"} & set(loaded)
