"""Test that the layout of docs/contributing.md holds."""

import ast
import graphlib
from collections import Counter
from functools import cache

import pytest

from tests.conftest import ROOT
from tests.sampling import only_thorough

# Each may import only from its own line and those above it.
LAYERS = [
    "_util",
    "_model",
    "_problems rules",
    "_core _formats _generators oracles",
    "_bounds _proofs",
    "_runtime _presolve",
    "_search",
    "_api",
    "plot",
    "_sweeps _campaigns",
    "_cli __main__ __init__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def files(*folders):
    return [path for folder in folders for path in sorted((ROOT / folder).rglob("*.py"))]


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imports(path):
    """List a file's imports. Those inside functions, and those for types alone, count too."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCE = {module_of(path): path for path in files("lagjax", "subproblems")}


def test_no_layer_imports_a_later_one():
    for path in files("lagjax"):
        home = path.relative_to(ROOT / "lagjax").parts[0].removesuffix(".py")
        for name in imports(path):
            if name.startswith("lagjax."):
                assert LEVEL[name.split(".")[1]] <= LEVEL[home], f"{path} imports {name}"


def test_imports_make_no_circle():
    def home(name):
        return name if name in SOURCE else name.rpartition(".")[0]

    graph = {name: {home(each) for each in imports(path)} for name, path in SOURCE.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= SOURCE.keys()


def test_no_two_classes_share_a_name():
    classes = [node for path in SOURCE.values() for node in nodes(path)]
    names = Counter(each.name.lstrip("_") for each in classes if isinstance(each, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_general_code_speaks_of_variables():
    general = ["_core", "_runtime", "rules"]
    paths = files(*(f"lagjax/{folder}" for folder in general))
    paths += [ROOT / "lagjax/_bounds" / f"{name}.py" for name in ("formulation", "lagrangean")]
    paths += [ROOT / "lagjax/_search" / f"{name}.py" for name in ("nodes", "dives", "state")]
    assert [path.name for path in paths if "edge" in path.read_text("utf-8").lower()] == []


def test_no_loose_helpers():
    assert {path.name for path in (ROOT / "lagjax").glob("*.py")} == {"__init__.py", "__main__.py"}


def test_lagjax_uses_only_public_names_of_subproblems():
    used = {name for path in files("lagjax") for name in imports(path)}
    assert [name for name in used if name.startswith("subproblems") and "._" in name] == []


TREES = "subproblems.spanning_tree", "subproblems.stacked_trees", "subproblems.subtours"
IMPURE = "numpy", "scipy", "threading", "time", "lagjax._problems", "subproblems.support.clock"


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("subproblems", ("lagjax",)),
        ("lagjax/_core", IMPURE),
        ("lagjax/rules", (*IMPURE, "subproblems.spanning_tree", "subproblems.host_trees")),
        (
            "lagjax/_proofs/checker",
            (
                "jax",
                "scipy",
                "subproblems.spanning_tree",
                "subproblems.host_trees",
                "lagjax._bounds",
                "lagjax._model",
                "lagjax._util.rounding",
            ),
        ),
        *((f"lagjax/{folder}", TREES) for folder in ("_bounds", "_presolve", "_search", "_api")),
        ("experiments", ("lagjax._", "subproblems._")),
    ],
)
def test_what_must_stay_apart(folder, barred):
    for path in files(folder):
        assert not [name for name in imports(path) if name.startswith(barred)], path


def is_packed(node):
    """Tell if a node is a parallel assignment but no swap, or nests conditional expressions."""
    if isinstance(node, ast.IfExp):
        return any(isinstance(inner, ast.IfExp) for inner in list(ast.walk(node))[1:])
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple):
        return False
    if not isinstance(target := node.targets[0], ast.Tuple):
        return False
    assigned = set(map(ast.unparse, target.elts))
    return not assigned & {ast.unparse(inner) for inner in ast.walk(node.value)}


def test_one_thought_a_line():
    paths = files("lagjax", "subproblems", "experiments")
    assert [
        f"{path}:{node.lineno}" for path in paths for node in nodes(path) if is_packed(node)
    ] == []


@only_thorough
def test_scip_loads_only_when_it_is_needed(python):
    code = "import lagjax, sys; lagjax.bound('examples/conflicts.gcc', 'cuts', iterations=2)"
    code += "; print(*sys.modules)"
    loaded = python("-c", code).stdout.split()
    assert "jax" in loaded and not {"pyscipopt", "matplotlib", "distributed"} & set(loaded)


@pytest.mark.parametrize("name", ["degrees.txt", "conflicts.gcc"])
def test_a_small_command_loads_little_of_scipy(python, name):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    code += "; from lagjax._cli import main; main()"
    loaded = python("-c", code, "bound", f"examples/{name}").stdout.split()
    assert "optimal" in loaded and not {"scipy.sparse", "scipy.linalg"} & set(loaded)
