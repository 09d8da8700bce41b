"""`lagjax generate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lagjax._cli import options
from lagjax._cli.options import option
from lagjax._util.writing import write_atomically

_FAMILY = (
    "mstcc: zhang1, zhang2, carrabs. qmstp: cp1 to cp4, op1 to op3, adjacent. "
    "dcmst: euclidean, hamiltonian, hubs, clusters, spread. "
    "The last three also come as hubs-conflicts, hubs-quadratic and so on. "
    "tree: limits, limits-conflicts, limits-budget, two-budgets, limits-conflicts-budget, mixed."
)


def generate(
    family: Annotated[str, typer.Argument(help=_FAMILY, metavar="FAMILY")],
    vertices: Annotated[int, option("The number of vertices.", "N", "--vertices", "-n")] = 20,
    edges: Annotated[int | None, option("The number of edges.", "M", "--edges", "-m")] = None,
    density: Annotated[float | None, option("Or their share of all pairs, up to 1.", "D")] = None,
    conflicts: Annotated[int | None, option("The number of conflicts, if it has any.", "P")] = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path | None,
        option("By default, standard output. .gz compresses.", "FILE", "--output", "-o"),
    ] = None,
) -> None:
    """Write a random instance of a family from the literature, or of an awkward shape.

    By default it has 20 vertices. It is complete, or has 4 (mstcc) or 5 (tree) edges per vertex.
    """
    from lagjax._formats import instance_text
    from lagjax._generators import generate

    problem = generate(
        family, vertices, edges=edges, density=density, conflicts=conflicts, seed=seed
    )
    if output is None:
        sys.stdout.write(instance_text(problem))
    else:
        write_atomically(output, instance_text(problem, output))
