"""List everything public as plain data. tests/stored holds what this gave for each release."""

import importlib
import inspect
import json
import tempfile
from pathlib import Path

import typer.main
from typer.testing import CliRunner

import lagjax
from lagjax._cli import app

MODULES = [
    "lagjax",
    "lagjax.rules",
    "lagjax.plot",
    "lagjax.oracles",
    "subproblems.subset",
    "subproblems.one_tree",
    "subproblems.arborescence",
    "subproblems.assignment",
    "subproblems.knapsacks",
    "subproblems.spanning_tree",
    "subproblems.gilmore_lawler",
    "subproblems.kstab",
    "subproblems.matching",
    "subproblems.forests",
    "subproblems.psd_cone",
]


def current():
    """Return the whole surface. Call it in a new process, since the commands turn the cache on."""
    with tempfile.TemporaryDirectory() as folder:
        return {"names": names(), "commands": commands(), "keys": keys(Path(folder))}


def names():
    """Return each name's parameters in order, as `name`, `name=default` or `*, name=default`."""
    signatures = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            signatures[f"{module.__name__}.{name}"] = parameters(value)
            for member in members(value):
                signatures[f"{module.__name__}.{name}.{member}"] = parameters(
                    getattr(value, member, None)
                )
    return signatures


def members(value):
    if not inspect.isclass(value):
        return []
    classes = [
        each for each in value.__mro__ if each.__module__.startswith(("lagjax", "subproblems"))
    ]
    listed = {name for each in classes for name in (*vars(each), *inspect.get_annotations(each))}
    return sorted(name for name in listed if not name.startswith("_"))


def parameters(value):
    try:
        listed = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [described(each) for each in listed if not each.name.startswith("_")]


def described(parameter):
    if parameter.kind is parameter.VAR_KEYWORD:
        return "*, **"
    prefix = "*, " if parameter.kind is parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{prefix}{parameter.name}{default}"


def commands():
    root = typer.main.get_command(app)
    return {
        name: sorted(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        for name, command in {"": root, **root.commands}.items()
    }


def keys(folder):
    """Return the keys of every record that a command prints or a function returns or saves."""

    def printed(*arguments):
        output = CliRunner().invoke(app, [*map(str, arguments), "--json"]).stdout
        return sorted(json.loads(output.splitlines()[0]))

    records = {"info": printed("info")}
    graph = [(0, 1), (1, 2), (0, 2)], [1, 2, 3]
    for problem in (
        lagjax.ConflictTree(*graph, [(0, 1)]),
        lagjax.QuadraticTree(*graph, [[0, 1, 1]] * 3),
        lagjax.KStableSet(*graph, 1),
        lagjax.ConnectedMatching(*graph),
        lagjax.DegreeTree(*graph, 2),
    ):
        lagjax.write(problem, path := folder / f"{problem.kind}.json")
        records[f"instance {problem.kind}"] = sorted(json.loads(path.read_text()))
        records[f"info {problem.kind}"] = printed("info", path)
    (folder / "c.toml").write_text("instances = ['dcmst.json']\ncertificates = 'proofs'")
    records["bound"] = printed("bound", path, "--certificate", folder / "c.npz")
    records["solve"] = printed("solve", path, "--output", folder / "s.json")
    records["solution"] = sorted(json.loads((folder / "s.json").read_text()))
    records["verify"] = printed("verify", path, folder / "c.npz")
    records["preprocess"] = printed("preprocess", folder / "mstcc.json")
    records["sweep"] = printed("sweep", path, "--rule", "momentum")
    records["run"] = printed("run", folder / "c.toml")
    records["ranking"] = sorted(lagjax.sweep(path, "momentum").ranking()[0])
    return records


if __name__ == "__main__":
    print(json.dumps(current(), indent=1, sort_keys=True))
