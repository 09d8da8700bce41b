"""OptiWindNet 0.3.2 on its own farms, for `experiments.farms`. It runs in that tool's environment.

`export FOLDER` writes what its default model sees of each farm. `solve NAME CAPACITY BACKEND
SECONDS` prints its two bounds, from its own warm start. They leave out the feeders' detours, which
it adds afterwards.
"""

import json
import sys
from pathlib import Path

from optiwindnet.api import MILPRouter
from optiwindnet.crossings import edgeset_edgeXing_iter
from optiwindnet.importer import load_repository
from optiwindnet.mesh import make_planar_embedding


def export(folder: str) -> None:
    for name, site in load_repository(read_powers=False)._asdict().items():
        _, links = make_planar_embedding(site)
        size = links.graph["T"]
        roots = range(size, size + links.graph["R"])
        edges = [
            (*sorted(ends), own) for *ends, own in links.edges(data="length") if min(ends) >= 0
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
            "edges": [(int(one), int(other), float(own)) for one, other, own in edges],
            "crossings": [[places[tuple(sorted(ends))] for ends in each] for each in cliques],
        }
        Path(folder, f"{name}.json").write_text(json.dumps(farm))


def solve(name: str, capacity: str, backend: str, seconds: str) -> None:
    mesh, links = make_planar_embedding(getattr(load_repository(read_powers=False), name))
    # CP-SAT's portfolio needs several workers, even on one core.
    options = {"threads": 8 if backend == "cp_sat" else 1}
    router = MILPRouter(f"ortools.{backend}", float(seconds), 1e-4, solver_options=options)
    router.route(mesh, links, [(int(capacity), 1.0)], int(capacity), num_retries=0)
    found = router.solver.solution_info
    print(json.dumps([found.bound, found.objective, found.runtime]))


if __name__ == "__main__":
    if sys.argv[1] == "export":
        export(sys.argv[2])
    else:
        solve(*sys.argv[2:])
