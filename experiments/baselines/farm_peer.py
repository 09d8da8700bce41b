"""Run OptiWindNet 0.3.2 on its own farms, for `experiments.farms` and `experiments.sites`.

It runs in that tool's environment, with one of these commands:

- `export FOLDER` writes the links and crossings that its default model sees of each farm.
- `solve NAME CAPACITY BACKEND SECONDS` prints its two bounds, from its own warm start. They leave
  out the feeders' detours, which it adds afterwards.
- `sites FOLDER` writes each farm's turbines, substations, border and obstacles.
- `draw NAME CAPACITY SECONDS` prints the lines that each of its routers draws, with the detours.
"""

import json
import sys
from pathlib import Path
from typing import Any

from optiwindnet.api import EWRouter, HGSRouter, MILPRouter
from optiwindnet.constraints import NetworkConstraints
from optiwindnet.crossings import edgeset_edgeXing_iter
from optiwindnet.importer import load_repository
from optiwindnet.mesh import make_planar_embedding

# Its genetic search starts again when its layout has crossings. So many runs share the time.
GENETIC_RUNS = 4
MODELS = ("branched", "cp_sat"), ("branched", "gscip"), ("radial", "gscip")


def export(folder: str) -> None:
    for name, site in load_repository(read_powers=False)._asdict().items():
        _, links = make_planar_embedding(site)
        size = links.graph["T"]
        roots = range(size, size + links.graph["R"])
        edges = [
            (*sorted(ends), length)
            for *ends, length in links.edges(data="length")
            if min(ends) >= 0
        ]
        places = {edge[:2]: place for place, edge in enumerate(edges)}
        lengths = links.graph["d2roots"].tolist()
        edges += [(one, root, lengths[one][root - size]) for one in range(size) for root in roots]
        cliques = edgeset_edgeXing_iter(links.graph["diagonals"])
        points = links.graph["VertexC"]
        farm = {
            "name": links.graph["name"],
            "roots": list(roots),
            "positions": [*points[:size].tolist(), *points[-len(roots) :].tolist()],
            "edges": [(int(one), int(other), float(length)) for one, other, length in edges],
            "crossings": [[places[tuple(sorted(ends))] for ends in each] for each in cliques],
        }
        Path(folder, f"{name}.json").write_text(json.dumps(farm))


def sites(folder: str) -> None:
    for name, farm in load_repository(read_powers=False)._asdict().items():
        graph = farm.graph
        points = graph["VertexC"]
        site = {
            "turbines": points[: graph["T"]].tolist(),
            "substations": points[-graph["R"] :].tolist(),
            "border": points[graph["border"]].tolist(),
            "obstacles": [points[corners].tolist() for corners in graph.get("obstacles", ())],
        }
        Path(folder, f"{name}.json").write_text(json.dumps(site))


def exact_router(backend: str, seconds: str) -> Any:
    # CP-SAT's portfolio needs several workers, even on one core.
    options = {"threads": 8 if backend == "cp_sat" else 1}
    return MILPRouter(f"ortools.{backend}", float(seconds), 1e-4, solver_options=options)


def solve(name: str, capacity: str, backend: str, seconds: str) -> None:
    mesh, links = make_planar_embedding(getattr(load_repository(read_powers=False), name))
    router = exact_router(backend, seconds)
    router.route(mesh, links, [(int(capacity), 1.0)], int(capacity), num_retries=0)
    outcome = router.solver.solution_info
    print(json.dumps([outcome.bound, outcome.objective, outcome.runtime]))


def draw(name: str, capacity: str, seconds: str) -> None:
    """Print each router's lines. The exact models start from the genetic search's strings."""
    mesh, links = make_planar_embedding(getattr(load_repository(read_powers=False), name))
    case = mesh, links, [(int(capacity), 1.0)], int(capacity)
    genetic = HGSRouter(float(seconds) / GENETIC_RUNS, max_retries=GENETIC_RUNS - 1, seed=0)
    strings, layout = genetic.route(*case, constraints=NetworkConstraints(topology="radial"))
    drawn = {"radial genetic": lines_of(layout)}
    drawn["branched savings"] = lines_of(EWRouter().route(*case)[1])
    proved = set()
    for topology, backend in MODELS:
        if topology in proved:
            continue
        router = exact_router(backend, seconds)
        constraints = NetworkConstraints(topology=topology)
        _, layout = router.route(*case, S_warm=strings, num_retries=0, constraints=constraints)
        drawn[f"{topology} {backend}"] = lines_of(layout)
        if router.solver.solution_info.relgap <= 1e-4:
            proved.add(topology)
    print(json.dumps(drawn))


def lines_of(layout: Any) -> list[list[list[float]]]:
    """List a layout's straight pieces. A bend is a copy of the point that it goes around."""
    points = layout.graph["VertexC"]
    originals = layout.graph.get("fnT")
    pieces = [list(ends) for ends in layout.edges]
    return [points[ends if originals is None else originals[ends]].tolist() for ends in pieces]


if __name__ == "__main__":
    commands: dict[str, Any] = {"export": export, "solve": solve, "sites": sites, "draw": draw}
    commands[sys.argv[1]](*sys.argv[2:])
